//! Parts that have begun and must wait. They keep their keys, and sleep until their wait may be over.
//!
//! | It waits for | It is woken by |
//! | --- | --- |
//! | The disk | The end of a transfer |
//! | A snapshot | That, or the thread that writes the snapshot |
//! | Memory, or its turn | Any core that finds the budget's outlook changed |
//!
//! Each tick tries them all again too.

use super::Executor;
use crate::locks::lock;
use crate::shard::claims::Ticket;
use crate::shard::message::Message;
use crate::shard::part::Part;
use crate::stats::Wait;

pub(super) struct Stalled {
    pub part: Box<Part>,
    wait: Wait,
}

/// Tells at each tick whether the shard has got any further.
#[derive(Default)]
pub(super) struct Progress {
    /// Whether a wait or a loan has ended since the last tick, or a transfer.
    pub has_moved: bool,
    used_at_tick: usize,
}

impl Executor {
    #[cold]
    pub(super) fn stall(&mut self, part: Box<Part>, ticket: Option<Ticket>, wait: Wait) {
        let hasher = &self.server.hasher;
        let ticket = ticket.unwrap_or_else(|| self.claims.enqueue(part.keys(hasher), false));
        // What it waits for may need this store at home, or others may wait for its turn.
        if !part.can_give_way() || wait.is_for_room() || part.hold.is_in_line() {
            self.claims.make_firm(ticket);
        }
        if wait == Wait::Snapshot || part.hold.is_in_line() {
            self.slow_up_to = self.slow_up_to.max(ticket);
        }
        self.stalled.insert(ticket, Stalled { part, wait });
    }

    /// Why a part that has just tried to run must wait.
    #[cold]
    pub(super) fn wait_of(&self, part: &mut Part) -> Wait {
        match &self.store {
            Some(store) if store.engine.is_loading(&mut part.hold) => Wait::Disk,
            _ if part.hold.awaits_turn() => Wait::Turn,
            _ => Wait::Memory,
        }
    }

    pub(super) fn retry_stalled(&mut self) {
        let Some(store) = &mut self.store else { return };
        // Parts that still lack memory afterwards will have asked again.
        store.engine.stop_waiting();
        if !self.stalled.is_empty() {
            let ready = self.stalled.iter_mut().filter_map(|(&ticket, Stalled { part, .. })| {
                (!store.engine.is_loading(&mut part.hold)).then_some(ticket)
            });
            let tickets: Vec<_> = ready.collect();
            self.retry(tickets);
        }
        self.advance();
    }

    fn retry(&mut self, tickets: Vec<Ticket>) {
        let (outlook, mut lacks_room) = (self.server.budget.outlook(), false);
        for ticket in tickets {
            if let Some(Stalled { part, .. }) = self.stalled.remove(&ticket) {
                let wait = self.attempt(part, Some(ticket));
                self.progress.has_moved |= wait.is_none();
                lacks_room |= wait.is_some_and(Wait::is_for_room);
            }
        }
        if lacks_room {
            self.has_chores |= !self.server.budget.sleep(self.id, outlook);
        }
    }

    /// Wakes the cores for which there may now be memory.
    #[cold]
    pub fn wake_sleepers(&mut self) {
        self.sent.extend(self.server.budget.wake().map(|core| (core, Message::Chores)));
    }

    /// Takes in what the SSD tier's transfers have brought, and runs the parts that waited for it.
    pub fn absorb_transfers(&mut self) {
        self.has_transfers = false;
        if let Some(store) = self.store.as_mut().filter(|store| store.engine.has_tier()) {
            self.has_chores |= store.engine.absorb_io() || store.engine.is_capturing();
            store.is_dirty = true;
            self.settle();
            self.retry_stalled();
        }
    }

    /// Follows the end of a transfer.
    pub fn note_transfer(&mut self) {
        (self.has_transfers, self.progress.has_moved) = (true, true);
        self.call_on_borrower();
    }

    /// Tells the watchdog of this tick, and of what has held the shard up since the last one.
    pub(super) fn report_progress(&mut self) {
        let used = self.server.budget.used();
        let is_freeing = used < std::mem::replace(&mut self.progress.used_at_tick, used);
        let waits = self.stalled.values().map(|stalled| stalled.wait);
        let wait = match self.store {
            None => Some(Wait::Loan),
            Some(_) => waits.filter(|&wait| !(is_freeing && wait.is_for_room())).min(),
        };
        let has_moved = std::mem::take(&mut self.progress.has_moved);
        lock(&self.server.stats[self.id].pulse).beat(wait.filter(|_| !has_moved));
    }
}
