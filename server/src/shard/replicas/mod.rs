//! Answering reads of other shards' keys at this core. docs/consistency.md has the argument.
//!
//! ```text
//! cover ──▶ the post takes its locks and announces its writes ──▶ confirm ──▶ answer
//!   │ a key is unknown here                                         │ a proof has failed
//!   └────────────────────────▶ the part goes to its owner ◀─────────┘
//! ```
//!
//! A part is answered here whole or not at all. Once a message goes to the owner, a further hot key
//! costs no more there than here.

mod copies;
mod heat;
mod sharing;

use std::sync::Arc;

use copies::{Copies, Replica};
use heat::{Heat, Warmth};
use shale_engine::internal::{
    Db, Entry, FilterView, Key, KeyHasher, Millis, Need, Record, Shard, Value,
};
use shale_sync::Stamp;
pub use sharing::Sharing;

use super::ShardId;

use super::part::Part;
use crate::server::Server;
use crate::stats::Stats;

/// A replica's reads go to the owner once each time that this share of `maxmemory` has been
/// allocated, which is a few times while a key passes through the small queue.
const LEASE_SHARE: usize = 32;
/// The most copies that one part asks for.
const MAX_ORDERS: usize = 64;
/// How many replicas, and how many sections of all filters, a tick looks at.
const SWEEP: usize = 512;
/// How many replicas a tick drops after `maxmemory` has fallen.
const HASTY_SWEEP: usize = 4096;

/// Why a key can be read here.
#[derive(Clone, Copy)]
pub enum Proof {
    Copy { hash: u64, stamp: Stamp, expires: bool },
    Absence { hash: u64 },
}

/// A request for a copy, which travels with a part that reads the key anyway.
pub struct Order {
    db: Db,
    key: Box<[u8]>,
    hash: u64,
    stamp: Stamp,
    /// The owner's answer, unless the value is too large or on the SSD. The key may be absent.
    copy: Option<Option<Record>>,
}

impl Order {
    fn key(&self) -> Key<'_> {
        Key { bytes: &self.key, hash: self.hash }
    }

    /// The owner's side. It counts as a use, which the read itself may not.
    pub fn fill(&mut self, shard: &mut Shard, sharing: &Sharing) {
        if !shard.is_at_hand(&[Need { db: self.db, key: self.key(), wants_value: true }]) {
            return;
        }
        let entry = shard.get(self.db, self.key());
        let value = entry.map_or(Value::Packed(&[]), |entry| entry.value);
        let is_small = !matches!(value, Value::Collection(_))
            && self.key.len() + value.bytes().len() <= sharing.largest_copy();
        self.copy = is_small.then(|| entry.map(Entry::to_record));
    }
}

pub struct Replicas {
    core: ShardId,
    server: Arc<Server>,
    copies: Copies,
    heat: Heat,
    /// By shard, if there are miss filters.
    filters: Vec<FilterView>,
    /// What the budget was last told of `copies`.
    charged: usize,
    /// When the parts of this turn were covered, by the wall's clock and by the budget's.
    now: Millis,
    clock: u64,
}

impl Replicas {
    pub fn new(core: ShardId, server: Arc<Server>) -> Self {
        let Sharing { replica_memory, filters, .. } = &server.sharing;
        let heat = Heat::new(*replica_memory);
        server.budget.change_overhead(0, heat.size());
        Self {
            core,
            copies: Copies::new(*replica_memory),
            heat,
            filters: filters.iter().cloned().map(FilterView::new).collect(),
            charged: 0,
            now: 0,
            clock: 0,
            server,
        }
    }

    fn stats(&self) -> &Stats {
        &self.server.stats[self.core]
    }

    /// Starts a turn. Until its parts are answered, no replica that they rely on is removed.
    pub fn set_time(&mut self, now: Millis) {
        (self.now, self.clock) = (now, self.server.budget.clock());
    }

    /// Gives a part proofs for all its keys if it can. If not, it may get orders for copies.
    #[inline]
    pub fn cover(&mut self, part: &mut Part, hasher: &KeyHasher) {
        let (mut proofs, mut orders) = (std::mem::take(&mut part.proofs), Vec::new());
        let mut is_covered = true;
        let is_read = part.visit_reads(hasher, |db, key| {
            if let Some(proof) = self.prove(part.shard, db, key) {
                proofs.push(proof);
                return true;
            }
            let is_first = std::mem::take(&mut is_covered);
            let is_warm = self.warm(part.shard, db, key, &mut orders);
            // Cold keys are the common case, and must cost next to nothing.
            (is_warm || !is_first) && orders.len() < MAX_ORDERS
        });
        if !(is_read && is_covered) {
            proofs.clear();
        }
        (part.proofs, part.orders) = (proofs, orders);
    }

    #[inline]
    fn prove(&mut self, shard: ShardId, db: Db, key: Key<'_>) -> Option<Proof> {
        let hash = key.hash;
        if let Some(replica) = self.copies.get_mut(db, key) {
            if replica.is_current(&self.server.sharing, self.now) {
                return (self.clock < replica.lease).then(|| replica.proof());
            }
            self.invalidate(db, key);
        }
        self.filters.get_mut(shard)?.refresh(hash);
        self.is_absent(shard, hash).then_some(Proof::Absence { hash })
    }

    /// Notes a read that goes to the owner. Says whether the key was read here lately.
    fn warm(&mut self, shard: ShardId, db: Db, key: Key<'_>, orders: &mut Vec<Order>) -> bool {
        let Some(stamps) = self.server.sharing.stamps.get(shard) else { return false };
        let lease = self.new_lease();
        let is_renewal =
            self.copies.get_mut(db, key).map(|replica| replica.lease = lease).is_some();
        let warmth = if is_renewal { Warmth::Hot } else { self.heat.note_read(key.hash) };
        if warmth == Warmth::Hot && key.bytes.len() <= self.server.sharing.largest_copy() {
            let (hash, stamp) = (key.hash, stamps.watch(key.hash));
            orders.push(Order { db, key: key.bytes.into(), hash, stamp, copy: None });
        }
        warmth != Warmth::Cold
    }

    fn new_lease(&self) -> u64 {
        self.clock + (self.server.budget.limit() / LEASE_SHARE) as u64
    }

    #[inline]
    fn is_absent(&self, shard: ShardId, hash: u64) -> bool {
        // The filter goes second, so that it has all the writes that were found to have run.
        !self.server.inboxes[shard].may_have_write(hash) && self.filters[shard].denies(hash)
    }

    /// Whether a covered part's proofs still hold, now that its batch has its place in the order.
    #[inline]
    pub fn confirm(&self, part: &Part, now: Millis) -> bool {
        part.proofs.iter().all(|&proof| match proof {
            Proof::Copy { hash, stamp, expires } => {
                self.server.sharing.stamps[part.shard].holds(hash, stamp)
                    && (!expires || now == self.now)
            }
            Proof::Absence { hash } => self.is_absent(part.shard, hash),
        })
    }

    /// Reads a key of a part that was confirmed.
    #[inline(never)]
    pub fn read(&self, db: Db, key: Key<'_>) -> Option<&Record> {
        let record = self.copies.get(db, key).and_then(Replica::read);
        if record.is_none() {
            self.server.budget.note_miss(key.hash);
        }
        record
    }

    /// Counts a part as answered, and takes its proofs.
    #[inline]
    pub fn note_answered(&self, part: &mut Part) {
        let copies = part.proofs.iter().filter(|it| matches!(it, Proof::Copy { .. })).count();
        self.stats().replica_hits.add(copies);
        self.stats().miss_filter_hits.add(part.proofs.len() - copies);
        part.proofs.clear();
    }

    /// Takes in the copies that a part has brought back.
    pub fn accept(&mut self, part: &mut Part) {
        for order in std::mem::take(&mut part.orders) {
            let (db, key, stamp) = (order.db, order.key(), order.stamp);
            let copy = order.copy.as_ref().filter(|_| {
                self.server.sharing.stamps[part.shard].holds(key.hash, stamp) && self.has_room()
            });
            let Some(record) = copy else {
                self.heat.note_outcome(key.hash, 0);
                continue;
            };
            if self.copies.get(db, key).is_none() {
                let entry = record.as_ref().map(Record::entry);
                let replica = Replica::new(part.shard, db, key, entry, stamp, self.new_lease());
                let is_kept = self
                    .copies
                    .insert(replica, |old| self.heat.note_outcome(old.hash, old.reads()));
                self.stats().replica_fills.add(is_kept.into());
            }
        }
        self.charge();
    }

    /// Where little can be evicted, the last of the memory is better spent on clients' writes.
    fn has_room(&self) -> bool {
        self.server.budget.could_hold(self.server.budget.limit() / 8)
    }

    #[cold]
    fn invalidate(&mut self, db: Db, key: Key<'_>) {
        if let Some(replica) = self.copies.remove(db, key) {
            self.heat.note_outcome(key.hash, replica.reads());
            self.stats().replica_invalidations.add(1);
            self.charge();
        }
    }

    /// Frees some of the replicas and filter sections that are out of date.
    pub fn tick(&mut self, now: Millis) {
        let Server { config, budget, .. } = &*self.server;
        self.copies.capacity = config.replica_memory_under(budget.limit()) / self.server.shards();
        let is_over = self.copies.size() > self.copies.capacity;
        let must_yield = is_over || !self.has_room();
        let invalidations = &self.server.stats[self.core].replica_invalidations;
        self.copies.sweep(if is_over { HASTY_SWEEP } else { SWEEP }, |replica| {
            let is_current = replica.is_current(&self.server.sharing, now);
            if !is_current {
                self.heat.note_outcome(replica.hash, replica.reads());
                invalidations.add(1);
            }
            is_current && !must_yield
        });
        self.charge();
        let share = SWEEP.div_ceil(self.server.shards());
        self.filters.iter_mut().for_each(|filter| filter.sweep(share));
    }

    fn charge(&mut self) {
        let size = self.copies.size();
        if size != self.charged {
            self.server.budget.change_overhead(std::mem::replace(&mut self.charged, size), size);
            self.stats().replica_bytes.set(size);
        }
    }
}
