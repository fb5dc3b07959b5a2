//! What commands do with a whole database.

use shale_engine::internal::{Db, DbStats, Kind, Shard};

use super::{Keyspace, ShardId, Shortage, Store};
use crate::config::MAX_SHARDS;

/// The most reads from the SSD that a scan with all shards blocks for.
const MAX_NAMES_READ: usize = 256;

/// A place in a scan of all shards. As a number it stays below 2^53, for JavaScript's sake.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    pub shard: ShardId,
    pub position: u32,
}

impl Cursor {
    /// The start, for a scan that is to take one shard at a time from its first step on.
    pub const FIRST_SHARD: u64 = (MAX_SHARDS as u64) << u32::BITS;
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
    pub fn flush(&mut self, databases: impl IntoIterator<Item = Db>) {
        for db in databases {
            self.stores.iter_mut().for_each(|store| store.flush(db));
        }
        self.sender().invalidate_all();
        self.report_upheaval();
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        self.stores.iter_mut().for_each(|store| store.swap(a, b));
        self.report_upheaval();
    }

    pub fn pause_expiry(&mut self, is_paused: bool) {
        self.stores.iter_mut().for_each(|store| store.engine.pause_expiry(is_paused));
    }

    pub fn reset_stats(&mut self) {
        self.stores.iter_mut().for_each(|store| store.engine.reset_stats());
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> + Clone {
        self.stores.iter().map(|store| &store.engine)
    }

    pub fn size(&self, db: Db) -> DbStats {
        self.shards().map(|shard| shard.db_stats(db)).fold(DbStats::default(), |sum, it| sum + it)
    }

    /// Whether this command can go on with a scan, or must hand the cursor back.
    pub fn reaches(&mut self, cursor: Cursor) -> bool {
        let (db, is_beyond) = (self.db, cursor.shard >= self.server.shards());
        let Some(store) = self.store_at(cursor) else { return is_beyond };
        let reads = store.engine.reads_to_scan(db, cursor.position);
        self.names_read += reads;
        // At its own shard a scan has had its names loaded. With all shards lent, none can work anyway.
        self.names_read <= if self.shortage == Shortage::Wait { 0 } else { MAX_NAMES_READ }
    }

    fn store_at(&mut self, cursor: Cursor) -> Option<&mut Store> {
        Some(self.stores.get_mut(cursor.shard.checked_sub(self.first)?)?)
    }

    /// Visits the few keys at `cursor`, and returns the next one unless that was the last.
    #[inline]
    pub fn scan(&mut self, cursor: Cursor, visit: impl FnMut(&[u8], Kind)) -> Option<Cursor> {
        let db = self.db;
        let position = self.store_at(cursor)?.engine.scan(db, cursor.position, visit);
        let shard = cursor.shard + usize::from(position == 0);
        (shard < self.server.shards()).then_some(Cursor { shard, position })
    }

    pub fn visit_keys(&mut self, mut visit: impl FnMut(&[u8], Kind)) {
        self.stores.iter_mut().for_each(|store| store.engine.visit_keys(self.db, &mut visit));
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
            self.stores[index % count].engine.random_key(db, || fastrand::u32(..))
        })
    }
}
