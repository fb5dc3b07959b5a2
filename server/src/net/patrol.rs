//! Visits each of a worker's connections about once a second, so that none needs a timer.

use std::cell::{Cell, RefCell};

use super::worker::Worker;

const TICKS_PER_ROUND: usize = 10;
const MIN_PER_TICK: usize = 128;
const MAX_PER_TICK: usize = 2048;

#[derive(Default)]
pub struct Patrol {
    /// The clients that this round has yet to visit.
    due: RefCell<Vec<u64>>,
    per_tick: Cell<usize>,
}

impl Patrol {
    pub fn tick(&self, worker: &Worker) {
        let (mut due, outlets) = (self.due.borrow_mut(), worker.outlets.borrow());
        if due.is_empty() {
            *due = outlets.keys().copied().collect();
            let share = due.len().div_ceil(TICKS_PER_ROUND);
            self.per_tick.set(share.clamp(MIN_PER_TICK, MAX_PER_TICK));
        }
        let uptime = worker.core.server.started.elapsed();
        let left = due.len().saturating_sub(self.per_tick.get());
        for outlet in due.drain(left..).filter_map(|id| outlets.get(&id)) {
            outlet.visit(worker, uptime);
        }
    }
}
