//! What all cores see of each shard, and how a write shows there before it has run.

use std::sync::Arc;

use shale_engine::internal::{Budget, MissFilter, Shard};
use shale_sync::{Locked, Stamps};

use crate::config::Config;
use crate::shard::part::Part;
use crate::shard::{Message, ShardId};

/// A shard has a stamp slot for this much of a core's replica memory.
const BYTES_PER_SLOT: usize = 512;
/// With more, the slots would fall out of the writers' caches.
const MAX_SLOTS: usize = 4096;
const MAX_COPY: usize = 256 << 10;

#[derive(Default)]
pub struct Sharing {
    /// For each core.
    pub(super) replica_memory: usize,
    /// By shard, unless replicas are off.
    pub(super) stamps: Vec<Arc<Stamps>>,
    /// By shard, unless miss filters are off.
    pub(super) filters: Vec<Arc<MissFilter>>,
}

impl Sharing {
    pub fn new(config: &Config, shards: usize, budget: &Arc<Budget>) -> Self {
        let mut sharing = Self::default();
        if shards > 1 && config.replica_memory() > 0 {
            sharing.replica_memory = config.replica_memory() / shards;
            let slots = (sharing.replica_memory / BYTES_PER_SLOT).min(MAX_SLOTS);
            sharing.stamps.resize_with(shards, || Stamps::new(slots.next_power_of_two()).into());
            budget.change_overhead(0, sharing.stamps[0].size() * shards);
        }
        if shards > 1 && config.miss_filter_bits > 0 {
            let (memory, bits) = (config.maxmemory / shards, config.miss_filter_bits.into());
            sharing.filters.resize_with(shards, || MissFilter::new(budget.clone(), memory, bits));
        }
        sharing
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        !self.stamps.is_empty() || !self.filters.is_empty()
    }

    #[inline]
    pub fn has_filters(&self) -> bool {
        !self.filters.is_empty()
    }

    pub fn filter_bytes(&self) -> usize {
        self.filters.iter().map(|filter| filter.size()).sum()
    }

    /// The most bytes of key and value in one replica.
    pub(super) fn largest_copy(&self) -> usize {
        MAX_COPY.min(self.replica_memory / 8)
    }

    /// Has a new shard keep its stamps and its filter up to date.
    pub fn attach(&self, id: ShardId, shard: &mut Shard) {
        self.stamps.get(id).cloned().into_iter().for_each(|stamps| shard.revoke_in(stamps));
        self.filters.get(id).cloned().into_iter().for_each(|filter| shard.enter_keys_in(filter));
    }

    /// Ends all answers away from the owner for the keys that `part` writes.
    #[inline]
    pub fn announce(&self, part: &Part, inbox: &Locked<'_, Message>) {
        let stamps = self.stamps.get(part.shard);
        if part.may_write_any {
            stamps.inspect(|stamps| stamps.revoke_all());
            inbox.announce_all();
        } else if !part.written.is_empty() {
            stamps.inspect(|stamps| part.written.iter().for_each(|&hash| stamps.revoke(hash)));
            inbox.announce(&part.written);
        }
    }
}
