//! Lists.

use std::ops::Range;

use super::collection::{Collection, Contents, Large};
use super::deque::Deque;
use super::packing::Packing;
use super::run::ranked;

#[derive(Clone, Copy, Default)]
pub struct List<'a>(pub Contents<'a>);

impl<'a> List<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.0.len()
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// The items at `ranks`, which must exist, from first to last or the other way.
    #[inline]
    pub fn range(self, ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = &'a [u8]> {
        let run_at = move |rank| match self.0.large {
            Some(Large::Deque(deque)) => deque.run_at(rank),
            _ => (self.0.run, 0),
        };
        ranked(run_at, ranks, reverse).map(|(item, _)| item)
    }
}

/// Changes a list. The ranks that it is given must exist.
pub struct ListMut<'a>(pub &'a mut Collection);

impl ListMut<'_> {
    #[inline]
    pub fn view(&self) -> List<'_> {
        List(self.0.contents())
    }

    /// Adds an item in front of `rank`, which may be the length.
    #[inline]
    pub fn insert(&mut self, rank: usize, item: &[u8]) {
        self.put(rank..rank, item);
    }

    pub fn replace(&mut self, rank: usize, item: &[u8]) {
        self.put(rank..rank + 1, item);
    }

    #[inline]
    fn put(&mut self, ranks: Range<usize>, item: &[u8]) {
        let pair = (item, &[][..]);
        if self.0.large.is_none() && !self.0.can_pack(pair, Packing::List.limit() + ranks.len()) {
            self.0.enlarge();
        }
        match self.changing() {
            Some(deque) => deque.put(ranks, item),
            None => self.0.run.splice(self.0.run.pairs().span(ranks), Some(pair)),
        }
    }

    #[inline]
    pub fn remove(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        match self.changing() {
            Some(deque) => deque.remove(ranks),
            None => self.0.run.splice(self.0.run.pairs().span(ranks), None),
        }
    }

    /// Removes those of the items at `ranks` that equal `item`. There must be one.
    pub fn remove_equal(&mut self, ranks: Range<usize>, item: &[u8]) {
        match self.changing() {
            Some(deque) => deque.remove_equal(ranks, item),
            None => self.0.run.retain(|rank, (other, _)| other != item || !ranks.contains(&rank)),
        }
    }

    /// Counts as a change, whatever else is done.
    pub fn touch(&mut self) {
        self.0.is_changed = true;
    }

    #[inline]
    fn changing(&mut self) -> Option<&mut Deque> {
        self.touch();
        if let Some(Large::Deque(deque)) = &mut self.0.large { Some(deque) } else { None }
    }
}
