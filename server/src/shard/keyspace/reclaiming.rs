//! Making room on lent stores. Their owners cannot, and a job cannot be run again.
//!
//! A script or transaction evicts nothing while it stays within the overdraft, so an ordinary one
//! finds its keys as it left them. Beyond that it evicts as it goes.

use shale_engine::Evictable;
use shale_engine::internal::{Pace, Room};

use super::Keyspace;
use crate::shard::message::Message;

/// How long a job stands back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suspend {
    Turn,
    /// Until its core has upkeep for another reason.
    Sleep,
}

impl Keyspace<'_> {
    /// Whether a job's later writes can have the room of its earlier ones.
    pub(in crate::shard) fn can_evict_any(&self) -> bool {
        self.pause.is_some() && self.server.policy.get().evictable() == Evictable::All
    }

    /// Goes before each script or transaction.
    #[inline]
    pub(in crate::shard) fn begin_job(&mut self) {
        if self.stores[0].engine.has_tier() {
            self.stores.iter_mut().for_each(|store| store.engine.begin_job());
        }
    }

    /// Whether evicting for this job has only made it load the same values again and again.
    pub(super) fn is_thrashing(&self) -> bool {
        self.pause.is_some()
            && self.stores[0].engine.has_tier()
            && self.stores.iter().any(|store| store.engine.is_thrashing())
    }

    /// Keeps what the jobs before have added from piling up.
    #[inline]
    pub(in crate::shard) fn reclaim_between_jobs(&mut self) {
        let budget = &self.server.budget;
        if budget.is_short(0) && budget.might_hold(0) {
            self.reclaim_slice();
            self.reclaim(0, budget.overdraft());
        }
    }

    /// Reclaims until `bytes` leave `spare` of the overdraft, or until that is seen to be in vain.
    #[cold]
    pub(super) fn reclaim(&mut self, bytes: usize, spare: usize) {
        let budget = &*self.server.budget;
        let is_done = || budget.could_overdraw(bytes + spare);
        while !is_done() {
            let outlook = budget.outlook();
            let has_more = self.reclaim_slice();
            if is_done() || self.own_engine().make_room(bytes) != Room::Busy {
                break;
            }
            self.pass_on_pleas();
            // The commands that hold keys in RAM may be waiting for these stores.
            let is_stuck = !has_more && outlook == budget.outlook();
            match self.pause {
                _ if is_stuck && !budget.might_hold(bytes + budget.held()) => break,
                Some(pause) if is_stuck && budget.sleep(self.core, outlook) => {
                    pause(Suspend::Sleep)
                }
                Some(pause) => pause(Suspend::Turn),
                None if is_stuck => break,
                None => {}
            }
        }
        self.own_engine().give_up_waiting();
    }

    /// Says whether there is more to do.
    pub(super) fn reclaim_slice(&mut self) -> bool {
        let mut has_more = false;
        for store in self.stores.iter_mut() {
            store.is_dirty = true;
            // The owner cannot see the transfers that it asks for.
            has_more |= store.engine.maintain(Pace::Turn) | store.engine.perform_io();
        }
        self.pass_on_pleas();
        self.report_losses();
        has_more
    }

    /// It may be the turn of a shard that is not here.
    fn pass_on_pleas(&mut self) {
        for index in 0..self.stores.len() {
            if let Some(asked) = self.stores[index].engine.take_plea()
                && self.stores.iter().all(|store| store.engine.number_in_budget() != asked)
            {
                self.server.inboxes[asked].send([Message::Plea]);
            }
        }
    }
}
