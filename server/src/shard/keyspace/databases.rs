//! What commands do with a whole database.

use shale_engine::internal::{Db, DbStats, Kind, Shard};

use super::{Keyspace, ShardId, Store};
use crate::config::MAX_SHARDS;

/// A place in a scan of all shards. As a number it stays below 2^53, for JavaScript's sake.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    pub shard: ShardId,
    position: u32,
}

impl From<u64> for Cursor {
    fn from(number: u64) -> Self {
        Self { shard: number as usize % MAX_SHARDS, position: (number / MAX_SHARDS as u64) as u32 }
    }
}

impl From<Cursor> for u64 {
    fn from(cursor: Cursor) -> Self {
        Self::from(cursor.position) * MAX_SHARDS as Self + cursor.shard as Self
    }
}

impl Keyspace<'_> {
    pub fn flush(&mut self, db: Db) {
        self.stores.iter_mut().for_each(|store| store.flush(db));
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        self.stores.iter_mut().for_each(|store| store.swap(a, b));
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> + Clone {
        self.stores.iter().map(|store| &store.engine)
    }

    pub fn size(&self, db: Db) -> DbStats {
        self.shards().map(|shard| shard.db_stats(db)).fold(DbStats::default(), |sum, it| DbStats {
            keys: sum.keys + it.keys,
            expiring: sum.expiring + it.expiring,
            deadline_sum: sum.deadline_sum + it.deadline_sum,
        })
    }

    /// Whether this command can go on with a scan, or must hand the cursor back.
    pub fn reaches(&self, cursor: Cursor) -> bool {
        !(0..self.server.shards()).contains(&cursor.shard) || self.store_at(cursor).is_some()
    }

    fn store_at(&self, cursor: Cursor) -> Option<&Store> {
        Some(self.stores.get(cursor.shard.checked_sub(self.first)?)?)
    }

    /// Visits the few keys at `cursor`, and returns the next one unless that was the last.
    #[inline]
    pub fn scan(&self, cursor: Cursor, visit: impl FnMut(&[u8], Kind)) -> Option<Cursor> {
        let position = self.store_at(cursor)?.engine.scan(self.db, cursor.position, visit);
        let shard = cursor.shard + usize::from(position == 0);
        (shard < self.server.shards()).then_some(Cursor { shard, position })
    }

    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        let (db, count) = (self.db, self.stores.len());
        let mut rank = fastrand::usize(..self.size(db).keys.max(1));
        let holds_rank = |shard: &Shard| {
            let keys = shard.db_stats(db).keys;
            rank.checked_sub(keys).map(|rest| rank = rest).is_none()
        };
        let start = self.shards().position(holds_rank)?;
        // The keys of the chosen shard may all turn out to have expired.
        (start..start + count).find_map(|index| {
            self.stores[index % count].engine.random_key(db, || fastrand::u32(..)).map(Vec::from)
        })
    }
}
