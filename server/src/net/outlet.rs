//! The side of a connection that the rest of its worker sees. It puts the client's mail into its
//! output, and closes a client that is too slow or too idle.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use monoio::io::{CancelHandle, Canceller};

use super::output::{OUTPUT_LIMIT, Output};
use super::tls::Channel;
use super::worker::Worker;
use crate::clients::{Client, Mail, SMALL_OUTPUT};
use crate::config::Tunable::{self, *};
use crate::sys;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// How long a client that was killed has to take its last replies, and how long it may take none.
const FAREWELL_LIMIT: Duration = Duration::from_secs(10);
const FAREWELL_STALL: Duration = Duration::from_millis(1500);
/// After this long without traffic, a connection gives back the buffers that it has grown.
const REST_AFTER: Duration = Duration::from_secs(1);

pub struct Outlet {
    pub output: Output,
    pub tls: Option<Box<Channel>>,
    client: Arc<Client>,
    /// While requests run. An invalidation must not overtake the value that it is about.
    pub is_held: Cell<bool>,
    /// While requests wait behind a blocked one, or for the end of a pause.
    pub is_parked: Cell<bool>,
    /// The requests that have arrived are the last.
    pub is_ending: Cell<bool>,
    /// Not even those are run.
    pub is_cut_off: Cell<bool>,
    /// Wakes the task that reads and runs the requests.
    reader: Waker,
    /// For the crowd's count.
    pub last_tick: Cell<u64>,
    /// Those who wait for the running requests to end count the references.
    pub awaited_by: RefCell<Vec<Arc<()>>>,
    /// For a read into a buffer that has grown.
    canceller: Cell<Option<Canceller>>,
    is_rested: Cell<bool>,
    killed_since: Cell<Option<Instant>>,
    over_soft_limit_since: Cell<Option<Instant>>,
}

impl Outlet {
    pub fn new(client: Arc<Client>, tls: Option<Box<Channel>>, reader: Waker) -> Self {
        Self {
            output: Output::new(client.clone()),
            tls,
            client,
            is_held: Cell::new(false),
            is_parked: Cell::new(false),
            is_ending: Cell::new(false),
            is_cut_off: Cell::new(false),
            reader,
            last_tick: Cell::new(0),
            awaited_by: RefCell::default(),
            canceller: Cell::new(None),
            is_rested: Cell::new(false),
            killed_since: Cell::new(None),
            over_soft_limit_since: Cell::new(None),
        }
    }

    /// Ends the read and the write in flight, and with them the connection.
    pub fn shut_down(&self) {
        sys::shut_down(self.client.peer.descriptor, Shutdown::Both);
    }

    /// Has the connection end after the requests that have arrived. Shutting down the socket's
    /// reading side would not do: TCP goes on taking input, and then resets the connection.
    pub fn end_input(&self) {
        self.is_ending.set(true);
        self.output.progress.notify();
        self.reader.wake_by_ref();
    }

    /// Has it end after the batch that is running, as by CLIENT KILL.
    pub fn kill(&self, worker: &Worker) {
        if !self.client.is_killed() {
            self.client.kill(worker.sender());
        }
    }

    pub fn unread_bytes(&self) -> usize {
        sys::unread_bytes(self.client.peer.descriptor)
    }

    pub fn undelivered_bytes(&self) -> usize {
        sys::undelivered_bytes(self.client.peer.descriptor)
    }

    /// Waits for a read, unless the connection is ending and has nothing left to read.
    #[inline]
    pub fn unless_ended<T>(
        &self,
        mut read: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |context| match read.as_mut().poll(context) {
            Poll::Pending if self.is_ending.get() && self.has_read_all() => Poll::Ready(None),
            poll => poll.map(Some),
        })
    }

    #[cold]
    fn has_read_all(&self) -> bool {
        self.is_cut_off.get() || self.unread_bytes() == 0
    }

    /// For a read that is to be cancelled once the connection is idle.
    #[inline]
    pub fn until_idle(&self) -> CancelHandle {
        let canceller = self.canceller.take().unwrap_or_default();
        let handle = canceller.handle();
        self.canceller.set(Some(canceller));
        handle
    }

    #[inline(always)]
    pub fn forward_mail(&self, worker: &Worker) {
        if self.client.has_mail() && !self.is_held.get() && !self.output.is_finished() {
            self.forward(worker);
        }
    }

    /// Follows an alert.
    pub fn attend(&self, worker: &Worker) {
        self.drop_if_evicted(worker);
        self.forward_mail(worker);
    }

    /// An evicted client does not wait for its batch or for its last replies.
    pub fn drop_if_evicted(&self, worker: &Worker) {
        if self.client.is_evicted() && !self.output.is_broken() {
            self.output.note_broken();
            self.close_at_limit(worker);
        }
    }

    /// Charges the client's memory, and evicts whoever must go for it. Says whether it stays.
    #[inline(never)]
    pub fn charge_memory(&self, worker: &Worker) -> bool {
        let memory = &worker.server().clients.memory;
        if !self.is_held.get() {
            memory.settle_batch(&self.client);
        }
        memory.charge(&self.client);
        worker.enforce_client_memory();
        !self.client.is_evicted()
    }

    #[inline(never)]
    fn forward(&self, worker: &Worker) {
        worker.crowd.note(&self.last_tick);
        let (mut reply, backlog) = (worker.buffers.take(), self.output.backlog());
        match self.client.take_mail(&mut reply) {
            Mail::Abandoned => {
                self.output.push(reply, &worker.buffers);
                if !self.is_cut_off.replace(true) {
                    self.end_input();
                }
            }
            Mail::Overflowed => self.close_at_limit(worker),
            _ if reply.has_overflowed() => self.close_at_limit(worker),
            Mail::Pushes if backlog + reply.len() > 2 * OUTPUT_LIMIT => {
                self.close_at_limit(worker);
            }
            _ if self.is_over_limit(worker, backlog + reply.len()) => self.close_at_limit(worker),
            _ => self.output.push(reply, &worker.buffers),
        }
        self.output.progress.notify();
        if worker.server().limits_client_memory() {
            self.charge_memory(worker);
        }
    }

    /// Whether that many unsent bytes break `client-output-buffer-limit`.
    #[inline]
    pub fn is_over_limit(&self, worker: &Worker, backlog: usize) -> bool {
        (backlog > SMALL_OUTPUT || self.over_soft_limit_since.get().is_some())
            && self.is_over_limit_of_class(worker, backlog)
    }

    fn is_over_limit_of_class(&self, worker: &Worker, backlog: usize) -> bool {
        let limits = match self.client.is_subscriber() {
            true => [SubscriberHardLimit, SubscriberSoftLimit, SubscriberSoftSeconds],
            false => [NormalHardLimit, NormalSoftLimit, NormalSoftSeconds],
        };
        let [hard, soft, seconds] = limits.map(|it| setting(worker, it));
        let is_over = |limit| backlog > SMALL_OUTPUT && (1..=backlog as u64).contains(&limit);
        let since =
            is_over(soft).then(|| self.over_soft_limit_since.get().unwrap_or_else(Instant::now));
        self.over_soft_limit_since.set(since);
        is_over(hard) || since.is_some_and(|it| it.elapsed().as_secs() > seconds)
    }

    pub fn close_at_limit(&self, worker: &Worker) {
        if !self.is_cut_off.replace(true) && !self.client.is_evicted() {
            tracing::warn!("closed client {}, which reached the output limit", self.client.id);
            worker.stats().closed_at_output_limit.add(1);
        }
        self.shut_down();
    }

    /// The patrol's look at it.
    pub fn visit(&self, worker: &Worker, uptime: Duration) {
        let client = &self.client;
        if client.is_killed() {
            return self.see_off(worker, uptime);
        }
        if self.output.is_finished() {
            // It has ended but does not take its last replies, so CLIENT KILL must find it again.
            worker.server().clients.add(client);
        }
        if self.is_over_limit(worker, self.output.backlog()) {
            return self.close_at_limit(worker);
        }
        if worker.server().limits_client_memory() && !self.charge_memory(worker) {
            return;
        }
        let idle = client.activity.stamp(uptime);
        if self.has_overstayed(worker, idle) {
            tracing::debug!("client {} timed out", client.id);
            client.kill(worker.sender());
        }
        let was_rested = self.is_rested.replace(idle >= REST_AFTER);
        if self.is_rested.get() && !was_rested {
            self.rest();
        }
    }

    /// Closes a client that was killed, once its time for the last replies is up.
    fn see_off(&self, worker: &Worker, uptime: Duration) {
        // A stop waits for the running batch anyway, so its client may as well have the replies.
        if worker.is_draining() && self.is_held.get() {
            return;
        }
        let since = self.killed_since.get().unwrap_or_else(Instant::now);
        self.killed_since.set(Some(since));
        let stalled = self.client.activity.stamp(uptime).min(since.elapsed());
        if stalled >= FAREWELL_STALL || since.elapsed() >= FAREWELL_LIMIT {
            self.shut_down();
        }
    }

    fn has_overstayed(&self, worker: &Worker, idle: Duration) -> bool {
        let client = &self.client;
        if self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
            && client.connected.elapsed() > HANDSHAKE_LIMIT
        {
            return true;
        }
        let timeout = Duration::from_secs(setting(worker, Timeout));
        // In this order, since the end of a wait leaves its reply as mail.
        let is_expecting = || {
            self.is_held.get()
                || self.is_parked.get()
                || client.is_waiting()
                || client.has_mail() && !self.output.is_finished()
                || client.is_subscriber()
                || worker.core.server.clients.monitors.contains(client)
        };
        !timeout.is_zero() && idle > timeout && !is_expecting()
    }

    fn rest(&self) {
        drop(self.canceller.take().map(Canceller::cancel));
        self.output.trim();
        self.client.trim_mailbox();
        self.tls.iter().for_each(|tls| tls.trim());
    }
}

fn setting(worker: &Worker, tunable: Tunable) -> u64 {
    worker.core.server.tunables.get(tunable) as u64
}
