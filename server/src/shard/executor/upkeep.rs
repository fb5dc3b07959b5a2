//! What a shard does between parts: reclaiming, and telling others of what it has lost or needs.

use std::sync::atomic::Ordering::Relaxed;

use shale_engine::internal::{Millis, Pace};
use tracing::warn;

use super::Executor;
use crate::config::spelling;
use crate::locks::lock;
use crate::server::Server;
use crate::shard::keyspace::{Audience, Context, Keyspace, Shortage};
use crate::shard::message::{Control, Message};
use crate::shard::store::Store;
use crate::stats::Inventory;

impl Executor {
    /// Does a slice of upkeep, also on the stores of `loans`: a write elsewhere may need their
    /// memory before its own shard can be lent. Every part stamped before `now` must be here.
    pub fn maintain<'a>(
        &mut self,
        now: Millis,
        pace: Pace,
        loans: impl Iterator<Item = &'a mut Store>,
    ) {
        self.set_horizon(None);
        let mut has_more = false;
        for loan in loans.filter(|_| !self.server.is_loading()) {
            loan.engine.set_horizon(Some(now));
            // Its owner cannot see what it asks for.
            has_more |= loan.engine.maintain(Pace::Turn) | loan.engine.perform_io();
            self.sent.extend(loan.engine.take_plea().map(|shard| (shard, Message::Plea)));
        }
        self.store.iter_mut().for_each(|store| store.engine.set_time(now));
        has_more |= self.maintain_store(pace);
        if pace == Pace::Tick {
            self.age_claims();
            self.report_progress();
        }
        self.has_chores = has_more;
        self.settle();
        self.retry_stalled();
    }

    /// Says whether there is more to do.
    pub(super) fn maintain_store(&mut self, pace: Pace) -> bool {
        let Some(store) = &mut self.store else {
            self.owed = self.owed.filter(|&owed| owed == Pace::Tick).or(Some(pace));
            return false;
        };
        store.engine.name_losses(Audience::of(&self.server).wants_losses(&self.server));
        if pace == Pace::Tick {
            store.watches.forget_abandoned();
            *lock(&self.server.stats[self.id].inventory) = Inventory::of(&store.engine);
        }
        // It is empty, and its reports to the budget would replace those of the one being filled.
        if self.server.is_loading() {
            return false;
        }
        // Under CLIENT PAUSE keys stay, unless a command that is under way needs their room.
        let budget = &self.server.budget;
        if self.server.clients.pause.is_on() && !budget.has_waiters() {
            store.engine.set_horizon(Some(0));
            if budget.is_short(0) && !store.engine.has_tier() {
                return store.engine.advance_capture();
            }
        }
        let has_more =
            store.engine.maintain(pace) || self.server.defrag.advance(self.id, &mut store.engine);
        log_first_eviction(&self.server, store);
        store.engine.advance_capture() || has_more
    }

    /// Takes up another shard's plea to reclaim memory, or passes it on to where the store is.
    pub fn plead(&mut self) {
        self.has_chores = true;
        self.call_on_borrower();
    }

    /// Asks for upkeep where the store is, if it is away and a write waits for memory.
    pub(super) fn call_on_borrower(&mut self) {
        if self.store.is_none() && self.server.budget.has_waiters() {
            self.sent.push((self.borrower, Message::Chores));
        }
    }

    /// Passes on what the last writes mean for other shards and for upkeep.
    #[inline]
    pub(super) fn settle(&mut self) {
        let Some(store) = &mut self.store else { return };
        if std::mem::take(&mut store.is_dirty) {
            self.has_chores |= store.engine.settle();
            self.server.snapshots.note_writes(self.id, store.writes);
            log_first_eviction(&self.server, store);
        }
        self.sent.extend(store.engine.take_plea().map(|shard| (shard, Message::Plea)));
        self.io.extend(std::iter::from_fn(|| store.engine.take_io()));
        if store.engine.has_losses() {
            self.report_losses();
        }
    }

    #[cold]
    fn report_losses(&mut self) {
        let Some(store) = &mut self.store else { return };
        let context = Context {
            server: &self.server,
            core: self.runner,
            now: store.engine.now(),
            shortage: Shortage::Wait,
        };
        let mut db = Keyspace::new(std::slice::from_mut(store), context);
        db.report_losses();
        if db.has_ready() && self.server.clients.blocked.wants_losses() {
            let serve = Control::Serve(std::mem::take(&mut db.ready));
            self.sent.push((self.id, Message::Control(serve)));
        }
    }
}

#[inline]
fn log_first_eviction(server: &Server, store: &Store) {
    if store.engine.has_evicted() && !server.has_evicted.load(Relaxed) {
        log_eviction_once(server);
    }
}

#[cold]
fn log_eviction_once(server: &Server) {
    if !server.has_evicted.swap(true, Relaxed) {
        warn!(
            "keys are being evicted under maxmemory-policy {}, with maxmemory {} MiB; to refuse \
            writes instead, set maxmemory-policy noeviction. This is logged once",
            spelling(server.policy.get()),
            server.budget.limit() >> 20,
        );
    }
}
