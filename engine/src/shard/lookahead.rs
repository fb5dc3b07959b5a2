//! Loads the memory of the keys that are about to be used, while earlier commands run.
//!
//! ```text
//! expected keys   │ being used │ their items load │ their buckets load │ …      a group each
//! ```
//!
//! The stages move on together, so the cache misses hide behind work. All of this is only a hint.

use super::{Db, Shard};
use crate::index::Home;
use crate::pool::LINE;
use crate::ssd::Id;

/// How many keys are loaded together. Their page walks overlap, but a core drops the prefetches
/// beyond about two dozen, so larger groups are slower.
const GROUP: usize = 4;
/// How many cache lines of an item are loaded before its length is known, and how many at most.
const FIRST_LINES: usize = 3;
const MAX_LINES: usize = 20;
const MAX_EXPECTED: usize = 512;

/// A key that a command is going to use.
#[derive(Clone, Copy)]
pub struct Upcoming {
    pub db: Db,
    pub hash: u64,
    /// Whether the command goes through the whole item, as it does with a packed collection.
    pub is_long: bool,
}

#[derive(Default)]
pub(super) struct Lookahead {
    keys: Vec<(Upcoming, Option<Home>)>,
    next: usize,
}

impl Shard {
    /// Says which keys the next commands have, in place of any that were expected.
    #[inline]
    pub fn expect(&mut self, keys: impl Iterator<Item = Upcoming>) {
        let mut expected = std::mem::take(&mut self.lookahead.keys);
        expected.clear();
        keys.take(MAX_EXPECTED).for_each(|key| {
            let home = self.database(self.number(key.db)).index.home(key.hash);
            if expected.len() < 2 * GROUP {
                self.prefetch_bucket(key, home);
            }
            expected.push((key, home));
        });
        self.lookahead = Lookahead { keys: expected, next: 0 };
        self.group(0).iter().for_each(|&(key, home)| self.prefetch_item(key, home));
        self.prefetch_value(0);
    }

    #[inline(always)]
    pub fn expects(&self, hash: u64) -> bool {
        self.lookahead.keys.get(self.lookahead.next).is_some_and(|(key, _)| key.hash == hash)
    }

    /// Goes before each command whose key is expected.
    #[inline(always)]
    pub fn look_ahead(&mut self) {
        let next = self.lookahead.next;
        if next.is_multiple_of(GROUP) {
            self.prefetch_after(next / GROUP);
        }
        self.prefetch_value(next + 1);
        self.lookahead.next += 1;
    }

    #[inline(never)]
    fn prefetch_after(&self, group: usize) {
        self.group(group + 1).iter().for_each(|&(key, home)| self.prefetch_item(key, home));
        self.group(group + 2).iter().for_each(|&(key, home)| self.prefetch_bucket(key, home));
    }

    #[inline(always)]
    fn group(&self, number: usize) -> &[(Upcoming, Option<Home>)] {
        let rest = self.lookahead.keys.get(number * GROUP..).unwrap_or_default();
        &rest[..rest.len().min(GROUP)]
    }

    #[inline(always)]
    fn prefetch_bucket(&self, Upcoming { db, hash, .. }: Upcoming, home: Option<Home>) {
        home.inspect(|home| home.prefetch(&self.pool));
        self.tier.iter().for_each(|tier| tier.prefetch_leaf(Id { db: self.number(db), hash }));
    }

    /// Without an item, it loads what an insertion or a read from the tier will need.
    #[inline(always)]
    fn prefetch_item(&self, Upcoming { db, hash, .. }: Upcoming, home: Option<Home>) {
        match (home.and_then(|home| home.guess(&self.pool)), &self.tier) {
            (Some(address), _) => {
                (0..FIRST_LINES).for_each(|line| self.pool.prefetch(address + line * LINE))
            }
            (None, Some(tier)) => tier.prefetch_chunk(Id { db: self.number(db), hash }),
            (None, None) => self.policy.prefetch(&self.pool, hash),
        }
    }

    #[inline(always)]
    fn prefetch_value(&self, nth: usize) {
        if let Some(&(Upcoming { db, hash, is_long: true }, _)) = self.lookahead.keys.get(nth) {
            self.prefetch_rest(db, hash);
        }
    }

    /// This reads the item for its length, so a guess would not do.
    fn prefetch_rest(&self, db: Db, hash: u64) {
        if let Some((_, address)) =
            self.database(self.number(db)).index.find(&self.pool, hash, Some)
        {
            let lines = (address % LINE + self.item(address).size()).div_ceil(LINE).min(MAX_LINES);
            (FIRST_LINES..lines).for_each(|line| self.pool.prefetch(address + line * LINE));
        }
    }
}
