//! Parts that need a whole shard: loans, and exact counts of its keys.
//!
//! Such a part waits for earlier claims, and all later parts wait for it. Two rules keep one slow
//! key from stopping every client that way.
//!
//! - A waiting part that is all of its batch, and in the middle of nothing atomic, gives way. It
//!   takes a place just after the whole-shard part, which no client can tell from a later arrival.
//! - Behind any other claim that is slow, the whole-shard part is *deferred*. Its sender waits at a
//!   barrier, which holds nobody up, and then posts it anew with more patience.

use super::Executor;
use crate::shard::part::Part;

impl Executor {
    /// The first of the backlog, if it can start. Those that are deferred go back on the way.
    #[inline]
    pub(super) fn next_of_backlog(&mut self) -> Option<Box<Part>> {
        self.store.as_ref()?;
        loop {
            let first = self.backlog.front()?;
            if !first.needs_whole_shard() {
                return self.backlog.pop_front();
            }
            if !self.claims.has_firm() {
                self.overtaken_at = first.now;
                return self.backlog.pop_front();
            }
            if first.patience > 0 || !self.claims.has_up_to(self.slow_up_to) {
                return None;
            }
            let mut part = self.backlog.pop_front()?;
            part.is_deferred = true;
            self.send_back(part);
        }
    }

    /// A claim that lasts until a tick counts as slow.
    pub(super) fn age_claims(&mut self) {
        self.slow_up_to = self.claims.last();
        if let Some(first) = self.backlog.front_mut() {
            first.patience = first.patience.saturating_sub(1);
        }
    }

    /// Keeps a barrier until the claims that are here now have ended.
    pub(super) fn raise_barrier(&mut self, part: Box<Part>) {
        self.barriers.push_back((self.claims.last(), part));
        self.lift_barriers();
    }

    #[inline]
    pub(super) fn lift_barriers(&mut self) {
        while self.barriers.front().is_some_and(|&(last, _)| !self.claims.has_up_to(last))
            && let Some((_, part)) = self.barriers.pop_front()
        {
            self.send_back(part);
        }
    }
}
