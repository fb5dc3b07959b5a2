//! One core's replicas, bounded in bytes and evicted by SIEVE.
//!
//! They are allocated by the core that reads them, so their pages come from its node.

use std::cell::Cell;
use std::collections::BTreeMap;

use hashbrown::HashTable;
use shale_engine::internal::{Db, Entry, Key, Millis, Record};
use shale_sync::Stamp;

use super::{Proof, Sharing};
use crate::shard::ShardId;

/// A replica's record in a table that may be half empty, and its place in the queue.
const OVERHEAD: usize = 2 * size_of::<Replica>() + 48;

/// How many replicas one insertion looks at.
const MAX_HAND_STEPS: usize = 128;

pub struct Replica {
    pub hash: u64,
    /// Its reads go to the owner once the budget's clock has come this far.
    pub lease: u64,
    owner: u16,
    db: Db,
    stamp: Stamp,
    key: Box<[u8]>,
    /// `None` if the key is absent.
    record: Option<Record>,
    reads: Cell<u32>,
    is_visited: Cell<bool>,
    serial: u64,
}

impl Replica {
    pub fn new(
        owner: ShardId,
        db: Db,
        key: Key<'_>,
        entry: Option<Entry<'_>>,
        stamp: Stamp,
        lease: u64,
    ) -> Self {
        Self {
            hash: key.hash,
            lease,
            owner: owner as u16,
            db,
            stamp,
            key: key.bytes.into(),
            record: entry.map(Entry::to_private_record),
            reads: Cell::new(0),
            is_visited: Cell::new(false),
            serial: 0,
        }
    }

    #[inline]
    pub fn is_current(&self, sharing: &Sharing, now: Millis) -> bool {
        sharing.stamps[usize::from(self.owner)].holds(self.hash, self.stamp)
            && self.deadline().is_none_or(|deadline| now <= deadline)
    }

    #[inline]
    pub fn proof(&self) -> Proof {
        Proof::Copy { hash: self.hash, stamp: self.stamp, expires: self.deadline().is_some() }
    }

    #[inline]
    fn deadline(&self) -> Option<Millis> {
        self.record.as_ref()?.entry().deadline
    }

    #[inline]
    pub fn read(&self) -> Option<&Record> {
        self.reads.set(self.reads.get().saturating_add(1));
        self.is_visited.set(true);
        self.record.as_ref()
    }

    pub fn reads(&self) -> u32 {
        self.reads.get()
    }

    #[inline]
    fn is(&self, db: Db, key: Key<'_>) -> bool {
        self.hash == key.hash && self.db == db && *self.key == *key.bytes
    }

    /// The allocator rounds up by a quarter at most.
    fn size(&self) -> usize {
        let bytes = self.key.len() + self.record.as_ref().map_or(0, |it| it.entry().value.size());
        OVERHEAD + bytes + bytes / 4
    }
}

#[derive(Default)]
pub struct Copies {
    table: HashTable<Replica>,
    /// Their hashes by serial number, so oldest first.
    queue: BTreeMap<u64, u64>,
    issued: u64,
    /// The serial numbers from which eviction and the sweep go on.
    hand: u64,
    broom: u64,
    size: usize,
    pub capacity: usize,
}

impl Copies {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    #[inline]
    pub fn get(&self, db: Db, key: Key<'_>) -> Option<&Replica> {
        self.table.find(key.hash, |replica| replica.is(db, key))
    }

    #[inline]
    pub fn get_mut(&mut self, db: Db, key: Key<'_>) -> Option<&mut Replica> {
        self.table.find_mut(key.hash, |replica| replica.is(db, key))
    }

    /// Adds a replica of a key that has none, and says whether there was room. `on_eviction` sees
    /// those that make way.
    pub fn insert(&mut self, mut replica: Replica, mut on_eviction: impl FnMut(&Replica)) -> bool {
        let mut steps = 0..MAX_HAND_STEPS;
        while self.size + replica.size() > self.capacity {
            let Some(next) = steps.next().and_then(|_| self.next_from(self.hand)) else {
                return false;
            };
            let (hash, serial, is_visited) = (next.hash, next.serial, next.is_visited.take());
            self.hand = serial + 1;
            if !is_visited {
                self.take(hash, |it| it.serial == serial).inspect(&mut on_eviction);
            }
        }
        self.issued += 1;
        replica.serial = self.issued;
        self.size += replica.size();
        self.queue.insert(replica.serial, replica.hash);
        self.table.insert_unique(replica.hash, replica, |it| it.hash);
        true
    }

    pub fn remove(&mut self, db: Db, key: Key<'_>) -> Option<Replica> {
        self.take(key.hash, |replica| replica.is(db, key))
    }

    /// Puts up to `count` more replicas to `keep`.
    pub fn sweep(&mut self, count: usize, mut keep: impl FnMut(&Replica) -> bool) {
        for _ in 0..count.min(self.table.len()) {
            let Some(next) = self.next_from(self.broom) else { break };
            let (hash, serial, is_kept) = (next.hash, next.serial, keep(next));
            self.broom = serial + 1;
            if !is_kept {
                self.take(hash, |it| it.serial == serial);
            }
        }
        if self.table.len() < self.table.capacity() / 4 {
            self.table.shrink_to_fit(|it| it.hash);
        }
    }

    /// The replica with this serial number or the next, going round after the newest.
    fn next_from(&self, serial: u64) -> Option<&Replica> {
        let (&serial, &hash) =
            self.queue.range(serial..).next().or(self.queue.first_key_value())?;
        self.table.find(hash, |replica| replica.serial == serial)
    }

    fn take(&mut self, hash: u64, is_it: impl FnMut(&Replica) -> bool) -> Option<Replica> {
        let (replica, _) = self.table.find_entry(hash, is_it).ok()?.remove();
        self.queue.remove(&replica.serial);
        self.size -= replica.size();
        Some(replica)
    }
}
