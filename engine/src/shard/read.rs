//! Finding keys.

use std::sync::atomic::Ordering::SeqCst;

use super::{Db, Found, Shard};
use crate::eviction::{Eviction, USED_EARLY, USED_LATE};
use crate::expiry::Millis;
use crate::index::MAX_FREQUENCY;
use crate::item::Item;
use crate::key::Key;
use crate::pool::Address;
use crate::segment::Queue;
use crate::value::{Entry, Value};

impl Shard {
    /// Looks a key up, and counts that as a use.
    #[inline(always)]
    pub fn get(&mut self, db: Db, key: Key<'_>) -> Option<Entry<'_>> {
        self.look_up(db, key, true)
    }

    /// Looks a key up without affecting its eviction.
    pub fn peek(&mut self, db: Db, key: Key<'_>) -> Option<Entry<'_>> {
        self.look_up(db, key, false)
    }

    #[inline(always)]
    pub fn look_up(&mut self, db: Db, key: Key<'_>, is_use: bool) -> Option<Entry<'_>> {
        let found = self.find_to_read(db, key)?;
        if is_use {
            self.touch(found);
        }
        Some(self.entry(&found.item))
    }

    /// The memory that a key takes with its slot, and how much it has been used, from 0 to 3.
    pub fn usage(&mut self, db: Db, key: Key<'_>) -> Option<(usize, u8)> {
        let Found { item, slot } = self.find_to_read(db, key)?;
        let footprint = self.footprint(&item);
        Some((footprint.bytes + footprint.heap + size_of::<u64>(), slot.frequency))
    }

    /// How long a key has gone unused, at least. Uses are only counted, so after one it is 0.
    pub fn idle_time(&mut self, db: Db, key: Key<'_>) -> Option<Millis> {
        let Found { item, slot } = self.find_to_read(db, key)?;
        let age = self.segments.age(&self.pool, item.address, self.now);
        Some(if slot.frequency == 0 { age } else { 0 })
    }

    /// Whether a key exists. That seldom takes a read, even if the key is on the SSD.
    #[inline]
    pub fn contains(&mut self, db: Db, key: Key<'_>) -> bool {
        if let Some(found) = self.search(db, key) {
            return self.visible(found).is_some();
        }
        if !self.has_tier() {
            self.budget.note_miss(key.hash);
        }
        let stored = self
            .tier
            .as_ref()
            .map_or(Some(false), |tier| tier.contains(self.id(db, key), self.now));
        stored.unwrap_or_else(|| self.find_to_read(db, key).is_some())
    }

    /// What RAM holds for a key, even if it has expired.
    pub fn resident_value(&self, db: Db, key: Key<'_>) -> Option<Value<'_>> {
        self.search(db, key).map(|found| self.entry(&found.item).value)
    }

    /// Finds a live key for a write, on the SSD too. An expired one is removed on the way.
    #[inline(always)]
    pub(super) fn find(&mut self, db: Db, key: Key<'_>) -> Option<Found> {
        let found = self.search_both_tiers(db, key)?;
        self.unless_expired(found)
    }

    #[inline(always)]
    pub(super) fn find_to_read(&mut self, db: Db, key: Key<'_>) -> Option<Found> {
        let found = self.search_both_tiers(db, key)?;
        self.visible(found)
    }

    #[inline(always)]
    fn search_both_tiers(&mut self, db: Db, key: Key<'_>) -> Option<Found> {
        match self.search(db, key) {
            None => {
                self.budget.note_miss(key.hash);
                if self.has_tier() { self.fault(db, key) } else { None }
            }
            found => found,
        }
    }

    /// [`Shard::unless_expired`] for a read, which may have to leave the key in place.
    #[inline(always)]
    fn visible(&mut self, found: Found) -> Option<Found> {
        if found.item.is_expired(self.now) {
            if self.may_reads_expire() {
                self.expire(found);
            }
            return None;
        }
        Some(found)
    }

    #[cold]
    pub(super) fn may_reads_expire(&self) -> bool {
        !self.keeps_expired.load(SeqCst)
    }

    #[inline(always)]
    pub(super) fn find_resident(&mut self, db: Db, key: Key<'_>) -> Option<Found> {
        self.unless_expired(self.search(db, key)?)
    }

    #[inline(always)]
    fn unless_expired(&mut self, found: Found) -> Option<Found> {
        if found.item.is_expired(self.now) {
            self.expire(found);
            return None;
        }
        Some(found)
    }

    /// Finds a key in RAM, expired or not.
    #[inline(always)]
    pub(super) fn search(&self, db: Db, key: Key<'_>) -> Option<Found> {
        let index = &self.databases.get(usize::from(self.number(db)))?.index;
        let (slot, item) = index.find(
            &self.pool,
            key.hash,
            #[inline(always)]
            |address| {
                let item = self.item(address);
                key.is(self.key_of(&item)).then_some(item)
            },
        )?;
        Some(Found { item, slot })
    }

    /// Finds the slot of an item that is known to have one.
    #[inline]
    pub(super) fn locate(&self, item: Item, hash: u64) -> Found {
        let is_item = |address: Address| (address == item.address).then_some(());
        let found = self.database(item.db()).index.find(&self.pool, hash, is_item);
        Found { item, slot: found.expect("a live item is in its index").0 }
    }

    /// A call in here would make every read keep its item on the stack.
    #[inline(always)]
    pub(super) fn touch(&mut self, Found { item, slot }: Found) {
        if slot.frequency < MAX_FREQUENCY {
            let uses = match self.tuning.eviction {
                Eviction::Lru if self.is_in_older_half(item.address) => USED_LATE - slot.frequency,
                Eviction::Lru => USED_EARLY.saturating_sub(slot.frequency),
                _ => 1,
            };
            slot.count_uses(&mut self.pool, uses);
        }
    }

    #[inline(always)]
    fn is_in_older_half(&self, address: Address) -> bool {
        let stamp = |page| self.segments.get(page).stamp;
        let oldest = self.segments.oldest(Queue::Main).map_or(0, stamp);
        stamp(self.pool.page_of(address)) <= oldest.midpoint(self.budget.clock())
    }

    #[inline(always)]
    pub(super) fn item(&self, address: Address) -> Item {
        Item::read(self.pool.bytes(), address)
    }

    #[inline(always)]
    pub(super) fn key_of(&self, item: &Item) -> &[u8] {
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
        let (label, value) = match item.heap_id(self.pool.bytes()).map(|id| self.heap.get(id)) {
            None => {
                let (label, bytes) = item.contents(self.pool.bytes());
                (label, Value::Packed(bytes))
            }
            Some(large) => (large.label, large.value.value()),
        };
        Entry { kind: item.kind(), value, deadline: item.deadline, label }
    }
}
