//! Sorted sets. Members are in the order of their scores, then of their bytes. No score is NaN.

use std::ops::Range;

use super::collection::{Collection, Contents, Large};
use super::map::Map;
use super::packing::Packing;
use super::run::{Pair, ranked};

/// A member after its score, so that two compare in the set's order.
pub type Scored<'a> = (f64, &'a [u8]);

/// The score in a pair's value. A set's member, which has no value, scores 1.
#[inline]
pub fn score(value: &[u8]) -> f64 {
    value.try_into().map_or(1.0, f64::from_le_bytes)
}

#[inline]
pub(super) fn scored((member, value): Pair<'_>) -> Scored<'_> {
    (score(value), member)
}

#[derive(Clone, Copy, Default)]
pub struct SortedSet<'a>(pub Contents<'a>);

impl<'a> SortedSet<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.0.len()
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        Map(self.0).get(member).map(score)
    }

    /// How many members `is_before` is true for. It should turn false once, and stay so.
    #[inline]
    pub fn partition(self, is_before: impl Fn(Scored<'_>) -> bool) -> usize {
        match self.0.large {
            Some(Large::Sorted(_, tree)) => tree.partition(is_before),
            _ => self.0.run.take_while(|&pair| is_before(scored(pair))).count(),
        }
    }

    /// A member's rank and score.
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.rank_of((score, member)), score))
    }

    fn rank_of(self, target: Scored<'_>) -> usize {
        // With the target itself included, a bound equal to it leads to the right leaf.
        self.partition(|other| other <= target) - 1
    }

    /// The members at `ranks`, which must exist, from lowest to highest or the other way.
    #[inline]
    pub fn range(self, ranks: Range<usize>, reverse: bool) -> impl Iterator<Item = Scored<'a>> {
        let run_at = move |rank| match self.0.large {
            Some(Large::Sorted(_, tree)) => tree.run_at(rank),
            _ => (self.0.run, 0),
        };
        ranked(run_at, ranks, reverse).map(scored)
    }
}

/// Changes a sorted set.
pub struct SortedSetMut<'a>(pub &'a mut Collection);

impl SortedSetMut<'_> {
    #[inline]
    pub fn view(&self) -> SortedSet<'_> {
        SortedSet(self.0.contents())
    }

    /// Gives a member a score. `previous` must be the score that it has now.
    pub fn set(&mut self, member: &[u8], score: f64, previous: Option<f64>) {
        if previous == Some(score) {
            return;
        }
        if let Some(rank) = previous.map(|previous| self.view().rank_of((previous, member))) {
            match &mut self.0.large {
                Some(Large::Sorted(_, tree)) => tree.remove(rank..rank + 1, |_| {}),
                _ => self.remove_ranks(rank..rank + 1),
            }
        }
        let set = &mut *self.0;
        set.is_changed = true;
        if set.large.is_none() {
            // As in Redis, a packed set does not keep the sign of a zero.
            let pair = (member, &(score + 0.0).to_le_bytes()[..]);
            if set.can_pack(pair, Packing::SortedSet.limit()) {
                let place = set.run.pairs().partition(|other| scored(other) < (score, member));
                return set.run.splice(place, Some(pair));
            }
            set.enlarge();
        }
        if let Some(Large::Sorted(table, tree)) = &mut set.large {
            let pair = (member, &score.to_le_bytes()[..]);
            table.insert(pair);
            tree.insert(pair);
        }
    }

    /// Removes a member, and says whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.view().rank(member).map(|(rank, _)| self.remove_ranks(rank..rank + 1)).is_some()
    }

    /// Removes the members at `ranks`, which must exist.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        self.0.is_changed = true;
        match &mut self.0.large {
            Some(Large::Sorted(table, tree)) => {
                tree.remove(ranks, |(member, _)| _ = table.remove(member))
            }
            _ => self.0.run.splice(self.0.run.pairs().span(ranks), None),
        }
    }
}
