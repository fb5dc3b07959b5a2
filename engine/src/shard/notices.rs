//! What a shard tells other cores of its keys: which have come, and which went without a write.

use std::sync::Arc;

use shale_sync::Stamps;
use smallvec::SmallVec;

use super::walk::Effort;
use super::{Shard, hash_of};
use crate::item::Item;
use crate::miss_filter::{FilterKeeper, MissFilter};

/// The buckets that one step of a filter's pass covers, with about six keys each.
const BUCKETS_PER_STEP: usize = 8;
const STEP_EFFORT: Effort = 96;

impl Shard {
    /// From now on, expiry and eviction revoke their keys' stamps.
    pub fn revoke_in(&mut self, stamps: Arc<Stamps>) {
        self.stamps = Some(stamps);
    }

    /// From now on, keys are entered in `filter`. The shard must be empty.
    pub fn enter_keys_in(&mut self, filter: Arc<MissFilter>) {
        self.filter = Some(FilterKeeper::new(filter));
    }

    #[inline]
    pub(super) fn note_arrival(&mut self, hash: u64) {
        let Some(filter) = &mut self.filter else { return };
        filter.add(hash);
        if filter.is_pressed() {
            self.advance_filter();
        }
    }

    #[inline]
    pub(super) fn note_loss(&self, hash: u64) {
        self.stamps.iter().for_each(|stamps| stamps.revoke(hash));
    }

    /// Takes a step towards a fresh filter, if one is due.
    pub(super) fn renew_filter(&mut self) -> Option<Effort> {
        self.filter.as_ref().filter(|it| it.is_pressed() || it.is_stale(self.keys()))?;
        self.advance_filter();
        Some(STEP_EFFORT)
    }

    fn advance_filter(&mut self) {
        let keys = self.keys();
        let Self { filter: Some(filter), databases, pool, heap, hasher, .. } = self else { return };
        filter.advance(keys, |source, cursor, visit| {
            let (index, mut next, mut addresses) =
                (&databases.get(source)?.index, cursor, SmallVec::<[_; 96]>::new());
            for _ in 0..BUCKETS_PER_STEP {
                next = index.scan(pool, next, |address| {
                    pool.prefetch(address);
                    addresses.push(address);
                });
                if next == 0 {
                    break;
                }
            }
            let items = addresses.into_iter().map(|address| Item::read(pool.bytes(), address));
            items.for_each(|item| visit(hash_of(&item, pool, heap, hasher)));
            Some(next)
        });
    }
}
