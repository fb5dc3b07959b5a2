//! The keys and values that are too large for a segment, each behind a stub item.

use std::sync::Arc;

use crate::budget::Budget;
use crate::key::Key;
use crate::value::{Blob, Collection, Cost, Label, Owned, Progress};

pub(crate) type HeapId = u32;

/// The entry itself, the shared pointer and the allocator's headers.
const ENTRY_OVERHEAD: usize = 160;
/// How much of a string is freed at a time. Larger ones wait in line for it.
pub(crate) const SHED_BYTES: usize = 1 << 20;
/// The same for a collection, whose many small blocks take longer.
const SHED_COLLECTION_BYTES: usize = 64 << 10;
/// The work of one step of defragmenting, about 0.1 ms if most blocks that move free a page.
const DEFRAG_STEP: Cost = 32 << 10;
/// Passing an id that is not in use.
const VACANCY_COST: Cost = 16;

pub(crate) struct HeapEntry {
    pub key: Blob,
    pub hash: u64,
    pub value: Owned,
    pub label: Label,
    /// What it is charged. This stays as it was while the value is lent.
    pub size: usize,
}

impl HeapEntry {
    fn measure(&mut self) -> usize {
        self.size = ENTRY_OVERHEAD + self.key.size() + self.value.value().size();
        self.size
    }
}

/// A value that was removed, and is charged until it has been shed.
enum Dying {
    Blob(Blob),
    Collection(Box<Collection>),
}

impl Dying {
    fn size(&self) -> usize {
        match self {
            Self::Blob(blob) => blob.len(),
            Self::Collection(collection) => collection.size(),
        }
    }

    /// Frees a bounded part, and says whether more is left.
    fn shed(&mut self) -> bool {
        match self {
            Self::Blob(blob) => blob.shed(SHED_BYTES),
            Self::Collection(collection) => collection.shed(SHED_COLLECTION_BYTES),
        }
    }
}

/// Removed values on their way from one shard to another, which is to free them.
#[derive(Default)]
pub struct Garbage(Vec<Dying>);

pub(crate) struct Heap {
    budget: Arc<Budget>,
    /// Boxed, since a place stays as long as any later one is in use.
    entries: Vec<Option<Box<HeapEntry>>>,
    vacant: Vec<HeapId>,
    dying: Vec<Dying>,
    /// The part of `charged` that is for `dying`.
    pub dying_bytes: usize,
    charged: usize,
    /// The entry that defragmenting has come to, and how far in its value.
    defrag: (usize, Progress),
}

impl Heap {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self {
            budget,
            entries: Vec::new(),
            vacant: Vec::new(),
            dying: Vec::new(),
            dying_bytes: 0,
            charged: 0,
            defrag: Default::default(),
        }
    }

    pub fn charged(&self) -> usize {
        self.charged
    }

    #[inline]
    pub fn get(&self, id: HeapId) -> &HeapEntry {
        self.entries[id as usize].as_ref().expect("a live stub has a heap entry")
    }

    #[inline]
    fn get_mut(&mut self, id: HeapId) -> &mut HeapEntry {
        self.entries[id as usize].as_mut().expect("a live stub has a heap entry")
    }

    pub fn insert(&mut self, key: Key<'_>, value: Owned, label: Label) -> HeapId {
        let mut entry =
            HeapEntry { key: Blob::new(key.bytes), hash: key.hash, value, label, size: 0 };
        self.recharge(0, entry.measure());
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as HeapId - 1
        });
        self.entries[id as usize] = Some(Box::new(entry));
        id
    }

    /// Changes a value, and charges the difference. `edit` may also return one that it displaced.
    #[inline]
    pub fn edit<T>(
        &mut self,
        id: HeapId,
        edit: impl FnOnce(&mut Owned) -> (T, Option<Owned>),
    ) -> T {
        let entry = self.get_mut(id);
        let before = entry.size;
        let (result, displaced) = edit(&mut entry.value);
        let after = entry.measure();
        let remains = displaced.map_or(0, |value| self.discard(value));
        self.recharge(before, after + remains);
        result
    }

    pub fn label_mut(&mut self, id: HeapId) -> &mut Label {
        &mut self.get_mut(id).label
    }

    /// Lets go of a value that lives on elsewhere, and goes on charging for it.
    pub fn disown(&mut self, id: HeapId) {
        self.get_mut(id).value = Owned::Packed(Box::default());
    }

    pub fn is_lent(&self, id: HeapId) -> bool {
        matches!(self.get(id).value, Owned::Packed(_))
    }

    pub fn remove(&mut self, id: HeapId) {
        let Some(entry) = self.entries[id as usize].take() else { return };
        self.vacant.push(id);
        if self.vacant.len() == self.entries.len() {
            (self.entries, self.vacant) = Default::default();
        }
        // In one step, or another shard could take room that is not free yet, or see the value twice.
        let remains = self.let_die(Dying::Blob(entry.key)) + self.discard(entry.value);
        self.recharge(entry.size, remains);
    }

    /// Frees a value, unless it lives on elsewhere. Returns what is left to charge for.
    fn discard(&mut self, value: Owned) -> usize {
        let dying = match value {
            Owned::Packed(_) => None,
            Owned::Blob(blob) => Arc::into_inner(blob).map(Dying::Blob),
            Owned::Collection(it) => Arc::into_inner(it).map(|it| Dying::Collection(Box::new(it))),
        };
        dying.map_or(0, |dying| self.let_die(dying))
    }

    #[must_use]
    fn let_die(&mut self, dying: Dying) -> usize {
        let at_once =
            if matches!(dying, Dying::Blob(_)) { SHED_BYTES } else { SHED_COLLECTION_BYTES };
        let size = dying.size();
        if size <= at_once {
            return 0;
        }
        self.dying_bytes += size;
        self.dying.push(dying);
        size
    }

    pub fn take_garbage(&mut self) -> Garbage {
        let bytes = std::mem::take(&mut self.dying_bytes);
        self.recharge(bytes, 0);
        Garbage(std::mem::take(&mut self.dying))
    }

    pub fn adopt(&mut self, garbage: Garbage) {
        let remains = garbage.0.into_iter().map(|dying| self.let_die(dying)).sum();
        self.recharge(0, remains);
    }

    pub fn has_dying(&self) -> bool {
        !self.dying.is_empty()
    }

    /// Frees part of a removed value, and says whether there was one.
    pub fn shed(&mut self) -> bool {
        let Some(mut dying) = self.dying.pop() else { return false };
        let before = dying.size();
        let has_more = dying.shed();
        let after = if has_more { dying.size() } else { 0 };
        self.recharge(before, after);
        self.dying_bytes -= before - after;
        self.dying.extend(has_more.then_some(dying));
        true
    }

    /// Moves some keys and values to new allocations, and says whether the pass over them goes on.
    pub fn defragment(&mut self) -> bool {
        let mut cost = 0;
        while cost < DEFRAG_STEP {
            let (id, progress) = &mut self.defrag;
            let Some(entry) = self.entries.get_mut(*id) else {
                self.defrag = Default::default();
                return false;
            };
            let (spent, is_done) =
                entry.as_mut().map_or((VACANCY_COST, true), |it| it.value.defragment(progress));
            cost += spent;
            if is_done {
                if let Some(mut old) = entry.take() {
                    cost += old.key.defragment();
                    *entry = Some(Box::new(*old));
                }
                self.defrag = (*id + 1, Progress::default());
            }
        }
        true
    }

    #[inline]
    fn recharge(&mut self, from: usize, to: usize) {
        self.charged = self.charged - from + to;
        self.budget.recharge(from, to);
    }
}
