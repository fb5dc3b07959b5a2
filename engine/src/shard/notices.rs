//! What a shard tells other cores of its keys: which have come, and which went without a write.

use std::sync::Arc;

use shale_sync::Stamps;
use smallvec::SmallVec;

use super::walk::Effort;
use super::{Database, Db, Shard, hash_of};
use crate::item::Item;
use crate::miss_filter::{FilterKeeper, MissFilter};

/// The buckets that one step of a filter's pass covers, with about six keys each.
const BUCKETS_PER_STEP: usize = 8;
const STEP_EFFORT: Effort = 96;

/// A key that went without a write.
pub struct Loss {
    pub db: Db,
    pub key: Box<[u8]>,
    /// If not, it was evicted.
    pub is_expired: bool,
}

impl Shard {
    /// Whether [`Shard::take_losses`] is to have any. An expired key on the SSD then takes a read.
    #[inline]
    pub fn name_losses(&mut self, names_losses: bool) {
        if self.names_losses != names_losses {
            self.names_losses = names_losses;
            self.tier.iter_mut().for_each(|tier| tier.names_losses = names_losses);
        }
    }

    #[inline]
    pub fn has_losses(&self) -> bool {
        !self.losses.is_empty() || self.tier.as_ref().is_some_and(|tier| !tier.losses.is_empty())
    }

    pub fn take_losses(&mut self) -> Vec<Loss> {
        let mut losses = std::mem::take(&mut self.losses);
        self.tier.iter_mut().for_each(|tier| losses.extend(std::mem::take(&mut tier.losses)));
        for loss in &mut losses {
            loss.db = self.numbering.name(loss.db);
        }
        losses
    }
    /// From now on, expiry and eviction revoke their keys' stamps.
    pub fn revoke_in(&mut self, stamps: Arc<Stamps>) {
        self.tier.iter_mut().for_each(|tier| tier.stamps = Some(stamps.clone()));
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
    pub(super) fn note_loss(&mut self, item: &Item, hash: u64, is_expired: bool) {
        if self.names_losses {
            self.losses.push(Loss { db: item.db(), key: self.key_of(item).into(), is_expired });
        }
        self.stamps.iter().for_each(|stamps| stamps.revoke(hash));
    }

    /// Builds the filter anew, after the tier has got keys that never came through RAM.
    pub(super) fn enter_stored_keys(&mut self) {
        self.advance_filter();
        while self.filter.as_ref().is_some_and(FilterKeeper::is_pressed) {
            self.advance_filter();
        }
    }

    /// Takes a step towards a fresh filter, if one is due.
    pub(super) fn renew_filter(&mut self) -> Option<Effort> {
        self.filter.as_ref().filter(|it| it.is_pressed() || it.is_stale(self.keys()))?;
        self.advance_filter();
        Some(STEP_EFFORT)
    }

    fn advance_filter(&mut self) {
        let (keys, mut numbers) = (self.keys(), self.numbers_used());
        let Self { filter: Some(filter), databases, pool, heap, hasher, tier, .. } = self else {
            return;
        };
        filter.advance(keys, |source, cursor, visit| {
            // Each database is two sources. The tier goes second, so that a key which is demoted
            // meanwhile is not missed.
            let number = numbers.nth(source / 2)?;
            if source % 2 == 1 {
                return Some(tier.as_ref().map_or(0, |it| it.scan_hashes(number, cursor, visit)));
            }
            let Some(Database { index, .. }) = databases.get(usize::from(number)) else {
                return Some(0);
            };
            let (mut next, mut addresses) = (cursor, SmallVec::<[_; 96]>::new());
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
