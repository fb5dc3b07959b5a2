//! Hashes and sets. A set is a hash whose values are all empty.

use std::cmp::Ordering;

use ahash::AHashSet;

use super::collection::{Collection, Contents, Large};
use super::run::Pair;
use super::table::Table;
use super::{Kind, Packing};

/// A hash or a set, or a sorted set as a map from members to [encoded](super::score) scores.
#[derive(Clone, Copy, Default)]
pub struct Map<'a>(pub Contents<'a>);

impl<'a> Map<'a> {
    #[inline]
    fn table(self) -> Option<&'a Table> {
        match self.0.large? {
            Large::Table(table) | Large::Sorted(table, _) => Some(table),
            Large::Deque(_) | Large::Stream(_) => None,
        }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.len()
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get(self, name: &[u8]) -> Option<&'a [u8]> {
        match self.table() {
            None => self.0.run.named(name).map(|(_, (_, value))| value),
            Some(table) => table.get(name),
        }
    }

    pub fn contains(self, name: &[u8]) -> bool {
        self.get(name).is_some()
    }

    #[inline]
    pub fn pairs(self) -> impl Iterator<Item = Pair<'a>> + Clone {
        self.0.run.chain(self.table().into_iter().flat_map(Table::pairs))
    }

    pub fn names(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.pairs().map(|(name, _)| name)
    }

    /// Visits the few pairs at `cursor`, or all of a packed map. Returns the next cursor, or 0.
    ///
    /// A scan from 0 to 0 visits every pair that exists throughout, whatever happens in between.
    pub fn scan(self, cursor: u64, visit: impl FnMut(Pair<'a>)) -> u64 {
        let Some((pairs, next)) = self.table().map(|table| table.scan(cursor)) else {
            self.0.run.for_each(visit);
            return 0;
        };
        pairs.for_each(visit);
        next
    }

    pub fn random(self) -> Option<Pair<'a>> {
        match self.table() {
            _ if self.is_empty() => None,
            None => self.0.run.without_first(fastrand::usize(..self.len())).next(),
            Some(table) => Some(table.random()),
        }
    }

    /// Random pairs without end, repeats included. There are none if the map is empty.
    pub fn draws(self) -> impl Iterator<Item = Pair<'a>> {
        let packed: Vec<_> = self.0.run.collect();
        std::iter::from_fn(move || fastrand::choice(&packed).copied().or_else(|| self.random()))
    }

    /// `count` different pairs at random, or all if there are no more than that.
    pub fn sample(self, count: usize) -> Vec<Pair<'a>> {
        if self.0.is_packed() || count > self.len() / 4 {
            let (mut wanted, mut left) = (count.min(self.len()), self.len() + 1);
            let is_chosen = |_: &Pair<'_>| {
                left -= 1;
                let is_chosen = fastrand::usize(..left) < wanted;
                wanted -= usize::from(is_chosen);
                is_chosen
            };
            return self.pairs().filter(is_chosen).collect();
        }
        let mut seen = AHashSet::with_capacity(count);
        self.draws().filter(|&(name, _)| seen.insert(name)).take(count).collect()
    }
}

/// Changes a hash or a set.
pub struct MapMut<'a>(pub &'a mut Collection);

impl MapMut<'_> {
    #[inline]
    pub fn view(&self) -> Map<'_> {
        Map(self.0.contents())
    }

    /// Sets a hash's field, and says whether it is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        let (collection, pair) = (&mut *self.0, (name, value));
        collection.is_changed = true;
        if collection.large.is_none() {
            let found = collection.run.pairs().named(name).map(|(span, _)| span);
            let is_new = found.is_none();
            let packing = if collection.kind == Kind::Set { Packing::Set } else { Packing::Hash };
            if collection.can_pack(pair, packing.limit() + usize::from(!is_new)) {
                collection.run.splice(found.unwrap_or(collection.run.pairs().end()), Some(pair));
                return is_new;
            }
            collection.enlarge();
        }
        self.table().is_some_and(|table| table.insert(pair))
    }

    /// Adds a set's member, and says whether it is new.
    #[inline]
    pub fn add(&mut self, member: &[u8]) -> bool {
        if self.view().contains(member) {
            return false;
        }
        let (set, pair) = (&mut *self.0, (member, &[][..]));
        set.is_integers =
            set.is_integers && is_integer(member) && set.can_pack(pair, Packing::Integers.limit());
        if !set.is_integers {
            return self.insert(member, &[]);
        }
        let place = set.run.pairs().partition(|(other, _)| compare_integers(other, member).is_lt());
        set.run.splice(place, Some(pair));
        set.is_changed = true;
        true
    }

    /// Removes a field or member, and says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let existed = match self.0.run.pairs().named(name) {
            Some((span, _)) => {
                self.0.run.splice(span, None);
                true
            }
            None => self.table().is_some_and(|table| table.remove(name)),
        };
        self.0.is_changed |= existed;
        existed
    }

    fn table(&mut self) -> Option<&mut Table> {
        if let Some(Large::Table(table)) = &mut self.0.large { Some(table) } else { None }
    }
}

/// Whether the text is the one way to write some 64-bit integer.
fn is_integer(text: &[u8]) -> bool {
    matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..])
        && std::str::from_utf8(text).is_ok_and(|text| text.parse::<i64>().is_ok())
}

fn compare_integers(a: &[u8], b: &[u8]) -> Ordering {
    let by_magnitude = || a.len().cmp(&b.len()).then_with(|| a.cmp(b));
    match (a.starts_with(b"-"), b.starts_with(b"-")) {
        (false, false) => by_magnitude(),
        (true, true) => by_magnitude().reverse(),
        (a_is_negative, b_is_negative) => b_is_negative.cmp(&a_is_negative),
    }
}
