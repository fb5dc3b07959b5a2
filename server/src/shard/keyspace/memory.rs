//! How commands ask for memory. They do so before they change anything, since after
//! [`Error::Wait`] they are run again.

use shale_engine::internal::{Room, Value};

use super::{Keyspace, Store};
use crate::commands::{Error, OUT_OF_MEMORY, Result};
use crate::config::MaxmemoryPolicy;

/// A smaller write is not worth a look at what it replaces.
const SMALL_WRITE: usize = 16 << 10;

/// From this size on, a write that was granted its memory keeps other shards from counting on it.
const PROMISE_FROM: usize = 256 << 10;

/// What a write does when memory is short.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    /// Reclaims, and returns [`Error::Wait`] if that was not enough yet.
    Wait,
    /// Goes ahead if enough can be reclaimed afterwards, or on lent stores within the overdraft.
    Trust {
        /// The memory that the stores had when the job began.
        baseline: usize,
    },
}

impl Shortage {
    pub fn trust(stores: &[Box<Store>]) -> Self {
        Self::Trust { baseline: stores.iter().map(|store| store.engine.memory()).sum() }
    }
}

impl Drop for Keyspace<'_> {
    #[inline]
    fn drop(&mut self) {
        self.end_promise();
    }
}

impl Keyspace<'_> {
    #[inline(always)]
    pub fn reserve(&mut self, bytes: usize) -> Result {
        let is_plain = self.shortage == Shortage::Wait && bytes < PROMISE_FROM;
        if is_plain && !self.server.budget.is_short(bytes) {
            Ok(())
        } else {
            self.reserve_with_care(bytes)
        }
    }

    #[inline(never)]
    fn reserve_with_care(&mut self, bytes: usize) -> Result {
        if self.shortage != Shortage::Wait {
            return self.trust(bytes);
        }
        match self.stores[0].engine.make_room(bytes) {
            Room::Ready if bytes < PROMISE_FROM || self.promise(bytes) => Ok(()),
            Room::Ready | Room::Busy => Err(Error::Wait),
            Room::Full => Err(OUT_OF_MEMORY),
        }
    }

    #[cold]
    fn promise(&mut self, bytes: usize) -> bool {
        self.end_promise();
        self.promised = if self.server.budget.try_promise(bytes) { bytes } else { 0 };
        self.promised > 0
    }

    /// What was promised to the last command has been charged by now, or will not be.
    #[inline]
    pub(super) fn end_promise(&mut self) {
        if self.promised > 0 {
            self.server.budget.end_promise(std::mem::take(&mut self.promised));
        }
    }

    /// Grants memory that is reclaimed afterwards.
    fn trust(&mut self, bytes: usize) -> Result {
        let is_granted = match self.shortage {
            Shortage::Wait => self.might_hold(bytes),
            Shortage::Trust { baseline } if self.stores[0].is_scratch() => {
                self.could_write_back(bytes, baseline) || {
                    // What the job itself has removed is still counted.
                    drop(self.stores[0].engine.take_garbage());
                    self.could_write_back(bytes, baseline)
                }
            }
            Shortage::Trust { .. } => self.stays_within_overdraft(bytes) && self.might_hold(bytes),
        };
        if is_granted { Ok(()) } else { Err(OUT_OF_MEMORY) }
    }

    /// The budget takes what these stores have not yet reported for memory that cannot be evicted.
    fn might_hold(&mut self, bytes: usize) -> bool {
        self.server.budget.might_hold(bytes) || {
            self.stores.iter().for_each(|store| store.engine.publish());
            self.server.budget.might_hold(bytes)
        }
    }

    /// A scratch store evicts nothing, so all that a job adds to it must fit at once.
    fn could_write_back(&self, bytes: usize, baseline: usize) -> bool {
        let total = bytes + self.stores[0].engine.memory().saturating_sub(baseline);
        total <= self.server.budget.limit() && self.server.budget.might_hold(total)
    }

    /// Makes sure of that on lent stores, as far as they can.
    fn stays_within_overdraft(&mut self, bytes: usize) -> bool {
        let budget = &self.server.budget;
        // A blocked client is served under its lock, and moves no more than an element.
        if self.served.is_some() || self.is_thrashing() {
            return self.served.is_some();
        }
        budget.could_overdraw(bytes) || {
            self.reclaim(bytes, 0);
            budget.could_overdraw(bytes)
        }
    }

    /// Asks for no more than the size of the request. If that was admitted beforehand, the command
    /// may have to wait, and is refused only if a job on lent stores has used up the overdraft.
    #[inline(always)]
    pub fn reserve_request(&mut self, bytes: usize) -> Result {
        match self.reserve(bytes) {
            Err(Error::Fixed(_)) if self.is_admitted && !self.is_overdrawn(bytes) => Ok(()),
            result => result,
        }
    }

    /// Elsewhere all that is admitted is one request, whose size was known.
    #[cold]
    fn is_overdrawn(&self, bytes: usize) -> bool {
        self.shortage != Shortage::Wait
            && !self.stores[0].is_scratch()
            && (self.is_thrashing() || !self.server.budget.could_overdraw(bytes))
    }

    /// Asks for what a value from the request needs beyond the one that it replaces.
    #[inline]
    pub fn reserve_replacement(&mut self, key: &[u8], bytes: usize) -> Result {
        let freed = if bytes > SMALL_WRITE { self.size_of(key) } else { 0 };
        self.reserve_request(bytes.saturating_sub(freed))
    }

    /// Asks for what a request adds to a collection, which may not grow into its own eviction.
    #[inline]
    pub fn reserve_extension(&mut self, key: &[u8], bytes: usize) -> Result {
        let budget = &self.server.budget;
        if budget.used() + bytes > budget.largest_evictable()
            && !self.is_thrashing()
            && let evictable = self.server.policy.get().evictable()
            && let Some(entry) = self.peek(key).filter(|entry| evictable.covers(entry.deadline))
            && let Value::Collection(collection) = entry.value
            && collection.size() + bytes > budget.largest_evictable()
        {
            return Err(OUT_OF_MEMORY);
        }
        self.reserve_request(bytes)
    }

    /// Asks whether a result that has been built already may stay. Waiting would build it again.
    pub fn reserve_result(&mut self, key: &[u8], bytes: usize) -> Result {
        let bytes = bytes.saturating_sub(self.size_of(key));
        self.trust(bytes)
    }

    /// Asks on behalf of a command that a full server still runs, such as EXPIRE.
    pub fn overdraw(&mut self, bytes: usize) -> Result {
        match self.reserve(bytes) {
            Err(Error::Fixed(_)) if self.server.budget.could_overdraw(bytes) => Ok(()),
            result => result,
        }
    }

    /// Changes `maxmemory` and its policy. The keyspace must have all the stores.
    pub fn set_memory(&mut self, limit: usize, policy: MaxmemoryPolicy) {
        self.server.budget.set_limit(limit);
        self.server.policy.set(policy);
        for store in self.stores.iter_mut() {
            store.engine.retune(policy.evictable());
            store.is_dirty = true;
        }
    }

    pub fn size_of(&mut self, key: &[u8]) -> usize {
        let (store, db, key) = self.locate(key);
        store.engine.resident_value(db, key).map_or(0, Value::size)
    }
}
