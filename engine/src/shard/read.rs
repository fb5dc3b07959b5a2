//! Finding and listing keys.

use super::{Db, Found, Shard};
use crate::index::MAX_FREQUENCY;
use crate::item::Item;
use crate::key::Key;
use crate::pool::Address;
use crate::value::{Entry, Kind, Value};

/// How many expired keys a random pick may remove before it settles for any live key.
const RANDOM_ATTEMPTS: usize = 100;
/// How many neighbouring keys a random pick chooses among, which evens out the gaps between keys.
const RANDOM_SAMPLE: usize = 16;

const LINE: usize = 64;
/// How many cache lines of an item are loaded before its length is known, and how many at most.
const FIRST_LINES: usize = 3;
const MAX_LINES: usize = 20;

impl Shard {
    /// Looks a key up, and counts that as a use.
    #[inline(always)]
    pub fn get(&mut self, db: Db, key: Key<'_>) -> Option<Entry<'_>> {
        let found = self.find(db, key)?;
        self.touch(found);
        Some(self.entry(&found.item))
    }

    /// Looks a key up without affecting its eviction.
    #[inline]
    pub fn peek(&mut self, db: Db, key: Key<'_>) -> Option<Entry<'_>> {
        let found = self.find(db, key)?;
        Some(self.entry(&found.item))
    }

    /// The memory that a key takes with its slot, and how much it has been used, from 0 to 3.
    pub fn usage(&mut self, db: Db, key: Key<'_>) -> Option<(usize, u8)> {
        let Found { item, slot } = self.find(db, key)?;
        let footprint = self.footprint(&item);
        Some((footprint.bytes + footprint.heap + size_of::<u64>(), slot.frequency))
    }

    /// The first step of a batch: starts loading the key's bucket.
    #[inline]
    pub fn prefetch_bucket(&self, db: Db, hash: u64) {
        self.database(self.number(db)).index.prefetch_bucket(&self.pool, hash);
    }

    /// The second step: starts loading the item, or what an insertion will need.
    #[inline(always)]
    pub fn prefetch_item(&self, db: Db, hash: u64) {
        match self.database(self.number(db)).index.guess(&self.pool, hash) {
            Some(address) => {
                (0..FIRST_LINES).for_each(|line| self.pool.prefetch(address + line * LINE))
            }
            None => self.policy.prefetch(&self.pool, hash),
        }
    }

    /// The third step, for an item that may be long: starts loading more of it.
    #[inline]
    pub fn prefetch_value(&self, db: Db, hash: u64) {
        if let Some(address) = self.database(self.number(db)).index.guess(&self.pool, hash) {
            let lines = (address % LINE + self.item(address).size()).div_ceil(LINE).min(MAX_LINES);
            (FIRST_LINES..lines).for_each(|line| self.pool.prefetch(address + line * LINE));
        }
    }

    /// Visits the few keys at `cursor`. Returns the next cursor, or 0 after the last.
    ///
    /// A scan from 0 to 0 visits every key that exists throughout, whatever happens in between.
    pub fn scan(&self, db: Db, cursor: u32, mut visit: impl FnMut(&[u8], Kind)) -> u32 {
        self.database(self.number(db)).index.scan(&self.pool, cursor, |address| {
            let item = self.item(address);
            if !item.is_expired(self.now) {
                visit(self.key_of(&item), item.kind());
            }
        })
    }

    /// Picks a key, with `random` as the source of chance.
    pub fn random_key(&mut self, db: Db, mut random: impl FnMut() -> u32) -> Option<&[u8]> {
        for _ in 0..RANDOM_ATTEMPTS {
            let sample = self.sample(db, random(), |_| true);
            let item = *sample.get(random() as usize % sample.len().max(1))?;
            if !item.is_expired(self.now) {
                return Some(self.key_of(&item));
            }
            let found = self.locate(item, self.hash_of(&item));
            self.expire(found);
        }
        let item = *self.sample(db, random(), |item| !item.is_expired(self.now)).first()?;
        Some(self.key_of(&item))
    }

    /// The first few items from `start` on that `accept` takes, going round once at most.
    fn sample(&self, db: Db, start: u32, accept: impl Fn(&Item) -> bool) -> Vec<Item> {
        let index = &self.database(self.number(db)).index;
        let (mut sample, mut cursor, mut wrapped) = (Vec::new(), start, false);
        while sample.len() < RANDOM_SAMPLE.min(index.len()) && !(wrapped && cursor >= start) {
            cursor = index.scan(&self.pool, cursor, |address| {
                sample.extend(Some(self.item(address)).filter(&accept));
            });
            if cursor == 0 && std::mem::replace(&mut wrapped, true) {
                break;
            }
        }
        sample
    }

    /// Finds a live key. An expired one is removed on the way.
    #[inline(always)]
    pub(super) fn find(&mut self, db: Db, key: Key<'_>) -> Option<Found> {
        let index = &self.database(self.number(db)).index;
        let (slot, item) = index.find(
            &self.pool,
            key.hash,
            #[inline(always)]
            |address| {
                let item = self.item(address);
                (self.key_of(&item) == key.bytes).then_some(item)
            },
        )?;
        if item.is_expired(self.now) {
            self.expire(Found { item, slot });
            return None;
        }
        Some(Found { item, slot })
    }

    /// Finds the slot of an item that is known to have one.
    #[inline]
    pub(super) fn locate(&self, item: Item, hash: u64) -> Found {
        let is_item = |address: Address| (address == item.address).then_some(());
        let found = self.database(item.db()).index.find(&self.pool, hash, is_item);
        Found { item, slot: found.expect("a live item is in its index").0 }
    }

    #[inline]
    pub(super) fn touch(&mut self, Found { item, slot }: Found) {
        if slot.frequency < MAX_FREQUENCY {
            let index = &self.databases[usize::from(item.db())].index;
            index.update(&mut self.pool, slot, item.address, slot.frequency + 1);
        }
    }

    #[inline(always)]
    fn item(&self, address: Address) -> Item {
        Item::read(self.pool.bytes(), address)
    }

    #[inline(always)]
    fn key_of(&self, item: &Item) -> &[u8] {
        match item.heap_id(self.pool.bytes()) {
            None => &self.pool.bytes()[item.key()],
            Some(id) => &self.heap.get(id).key,
        }
    }

    #[inline]
    pub(super) fn hash_of(&self, item: &Item) -> u64 {
        super::hash_of(item, &self.pool, &self.heap, &self.hasher)
    }

    #[inline(always)]
    pub(super) fn entry(&self, item: &Item) -> Entry<'_> {
        let value = match item.heap_id(self.pool.bytes()) {
            None => Value::Packed(&self.pool.bytes()[item.value()]),
            Some(id) => self.heap.get(id).value.value(),
        };
        Entry { kind: item.kind(), value, deadline: item.deadline }
    }
}
