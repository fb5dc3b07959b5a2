//! What commands do with a whole database. To the client of a cluster node that is one shard.

use std::ops::Range;

use shale_engine::internal::{Db, DbStats, Kind, Shard, wall_clock};

use super::{Context, Keyspace, ShardId, Shortage, Store};
use crate::clients::Door;
use crate::cluster::Slot;
use crate::config::MAX_SHARDS;
use crate::server::{Server, slot};
use crate::shard::Census;
use crate::stats::Inventory;

/// The most reads from the SSD that a scan with all shards blocks for.
const MAX_NAMES_READ: usize = 256;

/// A place in a scan of all shards. As a number it stays below 2^53, for JavaScript's sake.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    pub shard: ShardId,
    pub position: u32,
    /// Whether the scan ends with this shard.
    is_of_node: bool,
}

const UNDER_WAY: u64 = (MAX_SHARDS as u64) << u32::BITS;
const OF_NODE: u64 = UNDER_WAY << 1;

impl Cursor {
    fn start(node: Option<ShardId>) -> Self {
        Self { shard: node.unwrap_or(0), position: 0, is_of_node: node.is_some() }
    }

    /// The start, for a scan that is to take one shard at a time from its first step on.
    pub fn first_shard(door: Door) -> u64 {
        u64::from(Self::start(door.node())) | UNDER_WAY
    }
}

impl From<u64> for Cursor {
    fn from(number: u64) -> Self {
        Self {
            shard: number as usize % MAX_SHARDS,
            position: (number / MAX_SHARDS as u64) as u32,
            is_of_node: number & !(UNDER_WAY | (UNDER_WAY - 1)) == OF_NODE,
        }
    }
}

impl From<Cursor> for u64 {
    fn from(cursor: Cursor) -> Self {
        let place = Self::from(cursor.position) * MAX_SHARDS as Self + cursor.shard as Self;
        if cursor.is_of_node { place | OF_NODE } else { place }
    }
}

impl<'a> Keyspace<'a> {
    /// For the code of a library, which can run no commands.
    pub fn without_keys(server: &'a Server) -> Self {
        Self::new(&mut [], Context { server, core: 0, now: wall_clock(), shortage: Shortage::Wait })
    }

    /// Where the client came in.
    pub fn door(&self) -> Door {
        self.caller.map_or(Door::Redis, |caller| caller.client.peer.door)
    }

    /// The places of the stores that make up the client's databases.
    fn visible(&self) -> Range<usize> {
        let is_at = |node| self.shards().position(|shard| shard.number_in_budget() == node);
        self.door().node().and_then(is_at).map_or(0..self.stores.len(), |place| place..place + 1)
    }

    fn visible_stores(&mut self) -> &mut [Box<Store>] {
        let places = self.visible();
        &mut self.stores[places]
    }

    /// Whether a script lacks a key's store. Its flush wakes the blocked clients of other nodes too.
    pub(super) fn is_beyond_loan(&self, key: &[u8]) -> bool {
        let is_lent = |shard| self.shards().any(|it| it.number_in_budget() == shard);
        self.pause.is_some() && !is_lent(self.server.shard_of(key))
    }

    pub fn flush(&mut self, databases: impl IntoIterator<Item = Db>) {
        for db in databases {
            self.visible_stores().iter_mut().for_each(|store| store.flush(db));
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

    pub(super) fn shards(&self) -> impl Iterator<Item = &Shard> + Clone {
        self.stores.iter().map(|store| &store.engine)
    }

    fn size(&self, db: Db) -> DbStats {
        let sizes = self.stores[self.visible()].iter().map(|store| store.engine.db_stats(db));
        sizes.fold(DbStats::default(), |sum, it| sum + it)
    }

    /// The keyspace must have all the client's stores.
    pub fn census(&self) -> Census<'a> {
        let (node, shards) = (self.door().node(), self.shards().map(Inventory::of).collect());
        Census { server: self.server, now: self.now, db: self.db, node, shards }
    }

    /// Where the number that a client has given points.
    pub fn cursor(&self, number: u64) -> Cursor {
        if number == 0 { Cursor::start(self.door().node()) } else { number.into() }
    }

    /// Whether this command can go on with a scan, or must hand the cursor back. It always takes its
    /// first step, or a scan might never end.
    pub fn reaches(&mut self, cursor: Cursor, is_first: bool) -> bool {
        let (db, is_beyond) = (self.db, cursor.shard >= self.server.shards());
        let Some(store) = self.store_at(cursor) else { return is_beyond };
        let reads = store.engine.reads_to_scan(db, cursor.position);
        self.names_read = reads + if is_first { 0 } else { self.names_read };
        // At its own shard a scan has had its names loaded. With all shards lent, none can work anyway.
        is_first
            || self.names_read <= if self.shortage == Shortage::Wait { 0 } else { MAX_NAMES_READ }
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
        let goes_on = position != 0 || !cursor.is_of_node && shard < self.server.shards();
        goes_on.then_some(Cursor { shard, position, ..cursor })
    }

    pub fn visit_keys(&mut self, mut visit: impl FnMut(&[u8], Kind)) {
        let db = self.db;
        self.visible_stores().iter_mut().for_each(|store| store.engine.visit_keys(db, &mut visit));
    }

    /// No index goes by slot, so this looks at all the keys of the slot's shard.
    pub fn visit_slot(&mut self, wanted: Slot, mut visit: impl FnMut(&[u8])) {
        let (db, owner) =
            (self.db, self.server.cluster.as_ref().and_then(|it| it.shard_of(wanted)));
        let shards = self.visible_stores().iter_mut().map(|store| &mut store.engine);
        for shard in shards.filter(|shard| Some(shard.number_in_budget()) == owner) {
            shard.visit_keys(db, |key, _| {
                if slot(key) == wanted {
                    visit(key);
                }
            });
        }
    }

    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        let (db, mut rank) = (self.db, fastrand::usize(..self.size(self.db).keys.max(1)));
        let holds_rank = |shard: &Shard| {
            let keys = shard.db_stats(db).keys;
            rank.checked_sub(keys).map(|rest| rank = rest).is_none()
        };
        let stores = self.visible_stores();
        let (start, count) =
            (stores.iter().map(|it| &it.engine).position(holds_rank)?, stores.len());
        // The keys of the chosen shard may all turn out to have expired.
        (start..start + count)
            .find_map(|index| stores[index % count].engine.random_key(db, || fastrand::u32(..)))
    }
}
