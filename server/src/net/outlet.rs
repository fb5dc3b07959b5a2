//! Puts a client's mail into its output, and closes a client that does not keep up with it.

use std::cell::Cell;
use std::net::Shutdown;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Instant;

use super::output::{OUTPUT_LIMIT, Output};
use super::worker::Worker;
use crate::clients::{Client, Mail};
use crate::config::Tunable;
use crate::sys;

pub struct Outlet {
    pub output: Output,
    client: Arc<Client>,
    socket: RawFd,
    /// While requests run. An invalidation must not overtake the value that it is about.
    pub is_held: Cell<bool>,
    pub is_cut_off: Cell<bool>,
    /// For the crowd's count.
    pub last_tick: Cell<u64>,
    over_soft_limit_since: Cell<Option<Instant>>,
}

impl Outlet {
    pub fn new(client: Arc<Client>, socket: RawFd) -> Self {
        Self {
            output: Output::default(),
            client,
            socket,
            is_held: Cell::new(false),
            is_cut_off: Cell::new(false),
            last_tick: Cell::new(0),
            over_soft_limit_since: Cell::new(None),
        }
    }

    pub fn shut_down(&self, how: Shutdown) {
        sys::shut_down(self.socket, how);
    }

    #[inline]
    pub fn forward_mail(&self, worker: &Worker) {
        if self.client.has_mail() && !self.is_held.get() {
            self.forward(worker);
        }
    }

    fn forward(&self, worker: &Worker) {
        worker.crowd.note(&self.last_tick);
        let (mut reply, backlog) = (worker.buffers.take(), self.output.backlog());
        match self.client.take_mail(&mut reply) {
            Mail::Abandoned => {
                self.is_cut_off.set(true);
                self.shut_down(Shutdown::Read);
            }
            Mail::Overflowed => self.close_at_limit(worker),
            _ if reply.has_overflowed() => self.close_at_limit(worker),
            Mail::Pushes { is_subscriber }
                if self.is_too_slow(worker, is_subscriber, backlog + reply.len()) =>
            {
                self.close_at_limit(worker);
            }
            _ => self.output.push(reply, &worker.buffers),
        }
        self.output.progress.notify();
    }

    fn is_too_slow(&self, worker: &Worker, is_subscriber: bool, backlog: usize) -> bool {
        let get = |tunable| worker.core.server.tunables.get(tunable) as usize;
        let is_over = |tunable| is_subscriber && (1..backlog).contains(&get(tunable));
        let since = is_over(Tunable::SubscriberSoftLimit)
            .then(|| self.over_soft_limit_since.get().unwrap_or_else(Instant::now));
        self.over_soft_limit_since.set(since);
        backlog > 2 * OUTPUT_LIMIT
            || is_over(Tunable::SubscriberHardLimit)
            || since.is_some_and(|it| {
                it.elapsed().as_secs() as usize > get(Tunable::SubscriberSoftSeconds)
            })
    }

    pub fn close_at_limit(&self, worker: &Worker) {
        if !self.is_cut_off.replace(true) {
            tracing::warn!("closed client {}, which reached the output limit", self.client.id);
            worker.stats().closed_at_output_limit.add(1);
            self.shut_down(Shutdown::Both);
        }
    }
}
