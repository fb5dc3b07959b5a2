//! What the clients of one round share.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::Options;
use crate::fault::{Fault, Outcome};
use crate::link::Link;
use crate::plan::Room;
use crate::tally::Tally;

/// The longest sleep of a client, so that a round ends promptly.
const NAP: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Flag(AtomicBool);

impl Flag {
    pub fn raise(&self) {
        self.0.store(true, SeqCst);
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(SeqCst)
    }
}

pub struct Round<'a> {
    pub options: &'a Options,
    pub tally: &'a Tally,
    pub port: u16,
    pub memcached_port: u16,
    pub room: Room,
    /// Whether keys may be missing from the start, after evictions or a kill.
    pub follows_loss: bool,
    /// Whether the owners begin by reading all their keys back.
    pub audits: bool,
    /// Raised before the server is stopped or killed.
    pub may_break: Flag,
    pub fault: Mutex<Option<Fault>>,
}

impl<'a> Round<'a> {
    pub fn link(&self) -> Outcome<Link<'a>> {
        Link::open(self.port, self.tally)
    }

    pub fn links(&self, count: usize) -> Outcome<Vec<Link<'a>>> {
        (0..count).map(|_| self.link()).collect()
    }

    /// Runs a client on a thread until `end` is raised, with a share of the rate.
    pub fn start<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        mut shift: Shift<'scope>,
        client: impl FnOnce(&Self, &mut Shift) -> Outcome + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, ()> {
        scope.spawn(move || match client(self, &mut shift) {
            Err(Fault::Broken(_)) if self.may_break.is_raised() => {}
            Err(fault) => _ = self.fault.lock().unwrap().get_or_insert(fault),
            Ok(()) => {}
        })
    }

    pub fn has_failed(&self) -> bool {
        self.fault.lock().unwrap().is_some()
    }
}

/// One client's time in a round.
pub struct Shift<'a> {
    pub rng: Rng,
    /// Requests a second.
    pub rate: f64,
    pub end: &'a Flag,
}

impl Shift<'_> {
    /// Takes steps until the end. Each says how many requests it has made.
    pub fn repeat(&mut self, mut step: impl FnMut(&mut Rng) -> Outcome<usize>) -> Outcome {
        let mut due = Instant::now();
        while !self.end.is_raised() {
            let now = Instant::now();
            if now < due {
                thread::sleep(NAP.min(due - now));
                continue;
            }
            // Time that was lost is not made up for with a long burst.
            due = due.max(now - NAP);
            due += Duration::from_secs_f64(step(&mut self.rng)? as f64 / self.rate);
        }
        Ok(())
    }
}
