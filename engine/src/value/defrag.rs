//! Moving a large value to new allocations, a part at a time.
//!
//! A freed block leaves a hole in its page, and the page stays resident while a neighbour lives.
//! An allocator fills holes before it takes new pages, so moving every block empties the sparse
//! ones. Capacities stay as they are, and so does a value's size.

use std::collections::VecDeque;
use std::sync::Arc;

use super::collection::{Collection, Large};
use super::string::OWN_PAGES_FROM;
use super::{Owned, stream};

/// Work, as the bytes that could be copied in the same time.
pub(crate) type Cost = usize;

/// An allocation, a release and their cache misses.
pub(super) const BLOCK_COST: Cost = 256;

/// How much of a value has moved. If the value changes meanwhile, parts may be missed or move twice.
#[derive(Default)]
pub(crate) struct Progress {
    /// The next bucket or block.
    run: usize,
    /// The next rank in a tree.
    rank: usize,
    stream: stream::Progress,
}

fn shares_pages<T>(capacity: usize) -> bool {
    (1..OWN_PAGES_FROM).contains(&(capacity * size_of::<T>()))
}

pub(super) fn reallocate<T>(items: &mut Vec<T>) -> Cost {
    if !shares_pages::<T>(items.capacity()) {
        return BLOCK_COST;
    }
    let mut old = std::mem::replace(items, Vec::with_capacity(items.capacity()));
    items.append(&mut old);
    BLOCK_COST + size_of_val(&**items)
}

pub(super) fn reallocate_deque<T>(items: &mut VecDeque<T>) -> Cost {
    if !shares_pages::<T>(items.capacity()) {
        return BLOCK_COST;
    }
    let mut old = std::mem::replace(items, VecDeque::with_capacity(items.capacity()));
    items.append(&mut old);
    BLOCK_COST + items.len() * size_of::<T>()
}

pub(super) fn reallocate_box<T: Default>(boxed: &mut Box<T>) -> Cost {
    let mut old = std::mem::take(boxed);
    std::mem::swap(&mut **boxed, &mut *old);
    BLOCK_COST
}

/// Moves the part numbered `next`, and counts on if there is such a part.
pub(super) fn advance(next: &mut usize, part: impl FnOnce(usize) -> Option<Cost>) -> Option<Cost> {
    part(*next).inspect(|_| *next += 1)
}

impl Owned {
    /// Moves the next part, and says whether that was the last. A value that a reply, a snapshot
    /// or another key shares stays where it is.
    pub fn defragment(&mut self, progress: &mut Progress) -> (Cost, bool) {
        let mut cost = BLOCK_COST;
        match self {
            Self::Packed(_) => {}
            Self::Blob(shared) => {
                if let Some(blob) = Arc::get_mut(shared) {
                    cost += blob.defragment();
                    *shared = Arc::new(std::mem::take(blob));
                }
            }
            Self::Collection(shared) => {
                if let Some(collection) = Arc::get_mut(shared) {
                    if let Some(cost) = collection.defragment(progress) {
                        return (cost, false);
                    }
                    let empty = Collection::new(collection.kind);
                    *shared = Arc::new(std::mem::replace(collection, empty));
                }
            }
        }
        (cost, true)
    }
}

impl Collection {
    /// `None` once all parts have moved.
    fn defragment(&mut self, Progress { run, rank, stream }: &mut Progress) -> Option<Cost> {
        match self.large.as_mut()? {
            Large::Table(table) => advance(run, |index| table.defragment(index)),
            Large::Deque(deque) => advance(run, |index| deque.defragment(index)),
            Large::Sorted(table, tree) => {
                advance(run, |index| table.defragment(index)).or_else(|| tree.defragment(rank))
            }
            Large::Stream(boxed) => {
                let cost = boxed.defragment(stream);
                if cost.is_none() {
                    reallocate_box(boxed);
                }
                cost
            }
        }
    }
}
