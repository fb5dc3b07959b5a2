//! The keys that clients have read, each with its readers.
//!
//! A full table invalidates keys to make room. A read displaces only keys whose readers hold at least
//! half as much of the table as its own client, so no client can push the others out.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use indexmap::IndexMap;
use shale_engine::internal::{Budget, Key};
use smallvec::SmallVec;

use super::Tracker;
use crate::clients::Sender;
use crate::config::Tunable;
use crate::locks::lock;

const STRIPES: usize = 64;
/// The table may take this share of `maxmemory`.
const MEMORY_SHARE: usize = 8;
/// What a key takes besides its name, with its share of the spare slots, and what each reader adds.
const KEY_OVERHEAD: usize = 80;
const READER_OVERHEAD: usize = 16;
/// How many keys are compared to choose one that goes.
const SAMPLES: usize = 8;
/// How many keys may go for one read, and in one slice of upkeep.
const MAX_DISPLACED: usize = 4;
const SLICE: usize = 256;

type Readers = SmallVec<[Arc<Tracker>; 1]>;
/// Unlike a plain hash map, this can pick a key at random and give up its keys one by one.
type Keys = IndexMap<Box<[u8]>, Readers, ahash::RandomState>;

pub struct Table {
    stripes: [Mutex<Keys>; STRIPES],
    keys: AtomicUsize,
    /// The readers of all keys.
    items: AtomicUsize,
    /// What is charged to the budget, for `discarded` too.
    bytes: AtomicUsize,
    /// What flushes have taken out, to be freed a slice at a time. No map is empty.
    discarded: Mutex<Vec<Keys>>,
    has_discarded: AtomicBool,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            stripes: std::array::from_fn(|_| Mutex::default()),
            keys: 0.into(),
            items: 0.into(),
            bytes: 0.into(),
            discarded: Mutex::default(),
            has_discarded: false.into(),
        }
    }
}

fn size(name: &[u8], readers: usize) -> usize {
    if readers == 0 { 0 } else { name.len() + KEY_OVERHEAD + readers * READER_OVERHEAD }
}

/// How much the least of a key's readers holds. Those that have stopped tracking do not count.
fn weight(readers: &Readers) -> usize {
    let active = readers.iter().filter(|it| it.is_on.load(SeqCst));
    active.map(|it| it.held.load(SeqCst)).min().unwrap_or(usize::MAX)
}

impl Table {
    pub fn keys(&self) -> usize {
        self.keys.load(SeqCst)
    }

    pub fn items(&self) -> usize {
        self.items.load(SeqCst)
    }

    fn stripe(&self, key: Key<'_>) -> &Mutex<Keys> {
        &self.stripes[key.hash as usize % STRIPES]
    }

    /// Follows a change in the number of a key's readers, under the lock of its stripe.
    fn account(&self, name: &[u8], [from, to]: [usize; 2], budget: &Budget) {
        let change = |total: &AtomicUsize, from: usize, to: usize| {
            total.fetch_add(to.wrapping_sub(from), SeqCst);
        };
        change(&self.keys, from.min(1), to.min(1));
        change(&self.items, from, to);
        change(&self.bytes, size(name, from), size(name, to));
        budget.change_overhead(size(name, from), size(name, to));
    }

    /// Says whether the tracker was not among the key's readers yet.
    fn add(&self, tracker: &Arc<Tracker>, key: Key<'_>, budget: &Budget) -> bool {
        let mut keys = lock(self.stripe(key));
        let index = keys.get_index_of(key.bytes);
        let index = index.unwrap_or_else(|| keys.insert_full(key.bytes.into(), Readers::new()).0);
        let (before, readers) = (keys[index].len(), &mut keys[index]);
        if readers.iter().any(|it| Arc::ptr_eq(it, tracker)) {
            return false;
        }
        readers.retain(|it| it.is_on.load(SeqCst));
        readers.push(tracker.clone());
        tracker.held.fetch_add(size(key.bytes, 1), SeqCst);
        self.account(key.bytes, [before, readers.len()], budget);
        true
    }

    /// Takes back what [`Table::add`] has done, and says whether that was still there.
    fn withdraw(&self, tracker: &Arc<Tracker>, key: Key<'_>, budget: &Budget) -> bool {
        let mut keys = lock(self.stripe(key));
        let Some(readers) = keys.get_mut(key.bytes) else { return false };
        let Some(at) = readers.iter().position(|it| Arc::ptr_eq(it, tracker)) else { return false };
        readers.swap_remove(at).held.fetch_sub(size(key.bytes, 1), SeqCst);
        self.account(key.bytes, [readers.len() + 1, readers.len()], budget);
        if readers.is_empty() {
            keys.swap_remove(key.bytes);
        }
        true
    }

    pub(super) fn remove(&self, key: Key<'_>, budget: &Budget) -> Readers {
        let mut keys = lock(self.stripe(key));
        let taken = keys.get_index_of(key.bytes).and_then(|at| self.take(&mut keys, at, budget));
        taken.map(|(_, readers)| readers).unwrap_or_default()
    }

    fn take(&self, keys: &mut Keys, index: usize, budget: &Budget) -> Option<(Box<[u8]>, Readers)> {
        let (name, readers) = keys.swap_remove_index(index)?;
        readers.iter().for_each(|it| _ = it.held.fetch_sub(size(&name, 1), SeqCst));
        self.account(&name, [readers.len(), 0], budget);
        if keys.len() < keys.capacity() / 4 {
            keys.shrink_to(keys.len() * 2);
        }
        Some((name, readers))
    }

    /// Removes the heaviest of a few random keys, unless its [`weight`] is below `least`.
    fn take_heavy(&self, least: usize, budget: &Budget) -> Option<(Box<[u8]>, Readers)> {
        let (before, after) = self.stripes.split_at(fastrand::usize(..STRIPES));
        for mut keys in
            after.iter().chain(before).map(lock).filter(|it| !it.is_empty()).take(SAMPLES)
        {
            let samples = (0..SAMPLES.min(keys.len())).map(|_| fastrand::usize(..keys.len()));
            let (weight, index) = samples.map(|index| (weight(&keys[index]), index)).max()?;
            if weight >= least {
                return self.take(&mut keys, index, budget);
            }
        }
        None
    }

    /// Empties it at once, and leaves the memory for upkeep to free.
    pub(super) fn clear<'a>(&self, trackers: impl Iterator<Item = &'a Arc<Tracker>>) {
        if self.keys() == 0 {
            return;
        }
        let mut discarded = lock(&self.discarded);
        let mut stripes = self.stripes.each_ref().map(lock);
        let taken = stripes.iter_mut().map(|keys| std::mem::take(&mut **keys));
        discarded.extend(taken.filter(|keys| !keys.is_empty()));
        self.has_discarded.store(!discarded.is_empty(), SeqCst);
        let held = trackers.map(|it| &it.held);
        held.chain([&self.keys, &self.items]).for_each(|count| count.store(0, SeqCst));
    }

    /// Frees one of the discarded keys, and says whether there was one.
    fn free_one(&self, discarded: &mut Vec<Keys>, budget: &Budget) -> bool {
        let Some((name, readers)) = discarded.last_mut().and_then(Keys::pop) else { return false };
        discarded.pop_if(|keys| keys.is_empty());
        self.has_discarded.store(!discarded.is_empty(), SeqCst);
        self.bytes.fetch_sub(size(&name, readers.len()), SeqCst);
        budget.change_overhead(size(&name, readers.len()), 0);
        true
    }
}

impl Sender<'_> {
    pub fn note_read(self, tracker: &Arc<Tracker>, key: Key<'_>) {
        let (table, budget) = (&self.server.clients.tracking.table, &self.server.budget);
        if !table.add(tracker, key, budget) {
            return;
        }
        for _ in 0..MAX_DISPLACED {
            if !self.is_table_over_limit() {
                return;
            }
            let has_freed = table.has_discarded.load(SeqCst)
                && table.free_one(&mut lock(&table.discarded), budget);
            if !has_freed && !self.displace(tracker.held.load(SeqCst) / 2) {
                break;
            }
        }
        if self.is_table_over_limit() && table.withdraw(tracker, key, budget) {
            tracker.tell(self, Some(&[key.bytes]), None);
        }
    }

    fn is_table_over_limit(self) -> bool {
        let table = &self.server.clients.tracking.table;
        let most = self.server.tunables.get(Tunable::TrackingTableMaxKeys) as usize;
        (1..table.keys()).contains(&most)
            || table.bytes.load(SeqCst) > self.server.budget.limit() / MEMORY_SHARE
    }

    /// Invalidates a key whose readers hold at least so much, and says whether it found one.
    fn displace(self, least: usize) -> bool {
        let taken = self.server.clients.tracking.table.take_heavy(least, &self.server.budget);
        let Some((name, readers)) = taken else { return false };
        readers.iter().for_each(|reader| reader.tell(self, Some(&[&name]), None));
        true
    }

    /// Frees a slice of what was discarded or is beyond a lowered limit. Says whether there is more.
    pub(super) fn trim_table(self) -> bool {
        let (table, budget) = (&self.server.clients.tracking.table, &self.server.budget);
        if !table.has_discarded.load(SeqCst) && !self.is_table_over_limit() {
            return false;
        }
        // One core at a time, or together they would go below the limit.
        let Ok(mut discarded) = table.discarded.try_lock() else { return false };
        (0..SLICE).all(|_| {
            table.free_one(&mut discarded, budget) || self.is_table_over_limit() && self.displace(0)
        })
    }
}
