//! The keys and values that are too large for a segment, each behind a stub item.

use std::sync::Arc;

use crate::budget::Budget;
use crate::key::Key;
use crate::value::Blob;

pub(crate) type HeapId = u32;

/// The entry itself, the shared pointer and the allocator's headers.
const ENTRY_OVERHEAD: usize = 160;
/// How much is freed at a time. Larger values wait in line for it.
pub(crate) const SHED_BYTES: usize = 1 << 20;

pub(crate) struct HeapEntry {
    pub key: Blob,
    pub hash: u64,
    pub value: Arc<Blob>,
}

impl HeapEntry {
    pub fn new(key: Key<'_>, value: Arc<Blob>) -> Self {
        Self { key: Blob::new(key.bytes), hash: key.hash, value }
    }

    pub fn size(&self) -> usize {
        ENTRY_OVERHEAD + self.key.capacity() + self.value.capacity()
    }
}

pub(crate) struct Heap {
    budget: Arc<Budget>,
    entries: Vec<Option<HeapEntry>>,
    vacant: Vec<HeapId>,
    /// Removed, and charged by their length until they have been shed.
    dying: Vec<Blob>,
    charged: usize,
}

impl Heap {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, entries: Vec::new(), vacant: Vec::new(), dying: Vec::new(), charged: 0 }
    }

    pub fn charged(&self) -> usize {
        self.charged
    }

    pub fn get(&self, id: HeapId) -> &HeapEntry {
        self.entries[id as usize].as_ref().expect("a live stub has a heap entry")
    }

    pub fn insert(&mut self, entry: HeapEntry) -> HeapId {
        self.recharge(0, entry.size());
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as HeapId - 1
        });
        self.entries[id as usize] = Some(entry);
        id
    }

    /// Changes a value, and charges the difference.
    pub fn edit<T>(&mut self, id: HeapId, edit: impl FnOnce(&mut Arc<Blob>) -> T) -> T {
        let entry = self.entries[id as usize].as_mut().expect("a live stub has a heap entry");
        let before = entry.size();
        let result = edit(&mut entry.value);
        let after = entry.size();
        self.recharge(before, after);
        result
    }

    pub fn remove(&mut self, id: HeapId) {
        let Some(entry) = self.entries[id as usize].take() else { return };
        self.vacant.push(id);
        if self.vacant.len() == self.entries.len() {
            (self.entries, self.vacant) = Default::default();
        }
        let (size, mut lingering) = (entry.size(), 0);
        for blob in [Some(entry.key), Arc::into_inner(entry.value)].into_iter().flatten() {
            if blob.len() > SHED_BYTES {
                lingering += blob.len();
                self.dying.push(blob);
            }
        }
        self.recharge(size, lingering);
    }

    pub fn has_dying(&self) -> bool {
        !self.dying.is_empty()
    }

    /// Frees up to [`SHED_BYTES`] of a removed value, and says whether there was one.
    pub fn shed(&mut self) -> bool {
        let Some(mut blob) = self.dying.pop() else { return false };
        let before = blob.len();
        blob.shed(SHED_BYTES);
        self.recharge(before, blob.len());
        if !blob.is_empty() {
            self.dying.push(blob);
        }
        true
    }

    fn recharge(&mut self, from: usize, to: usize) {
        self.charged = self.charged - from + to;
        if to > from {
            self.budget.charge(to - from);
        } else if to < from {
            self.budget.refund(from - to);
        }
    }
}
