//! Keeps a worker with many active clients from cutting in on its core for each request.
//!
//! Where it shares the core, with its clients for instance, each such wake-up costs two context
//! switches for one request. Waiting its turn, it finds many. With few clients latency comes first.

use std::cell::Cell;

use crate::sys;

/// How many clients, and how many of their reads and deliveries, make a tick crowded.
const CLIENTS: usize = 8;
const EVENTS: usize = 500;

#[derive(Default)]
pub struct Crowd {
    tick: Cell<u64>,
    clients: Cell<usize>,
    events: Cell<usize>,
    is_patient: Cell<bool>,
}

impl Crowd {
    /// Counts a read or a delivery of mail. `last_tick` is the client's own record.
    #[inline]
    pub fn note(&self, last_tick: &Cell<u64>) {
        let is_new = last_tick.replace(self.tick.get()) != self.tick.get();
        self.clients.set(self.clients.get() + usize::from(is_new));
        self.events.set(self.events.get() + 1);
    }

    pub fn tick(&self) {
        self.tick.set(self.tick.get() + 1);
        let is_crowded = (self.clients.take() >= CLIENTS) & (self.events.take() >= EVENTS);
        if is_crowded != self.is_patient.get() {
            self.is_patient.set(sys::set_patient(is_crowded));
        }
    }
}
