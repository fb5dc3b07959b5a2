//! The one interface that commands see: keys and values, and nothing of shards.

use shale_engine::internal::{Db, DbStats, Entry, Key, Kind, Millis, Room, Shard, Value};

use super::ShardId;
use crate::admin::Stats;
use crate::commands::{Error, OUT_OF_MEMORY, Result};
use crate::config::MAX_SHARDS;
use crate::server::Server;

/// How far past `maxmemory` the commands that Redis allows in a full server may take it.
const OVERDRAFT: usize = 8 << 20;

/// A shard's data.
pub struct Store {
    pub engine: Shard,
    /// The keys written, by database and hash, if this store stands in for their owners.
    pub changes: Option<Vec<(Db, u64)>>,
    /// Whether it was written since its executor last looked.
    pub is_dirty: bool,
}

impl Store {
    pub fn new(engine: Shard) -> Box<Self> {
        Box::new(Self { engine, changes: None, is_dirty: false })
    }
}

/// What a write does when memory is short.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    /// Reclaims, and returns [`Error::Wait`] if that was not enough yet.
    Wait,
    /// Reclaims, and goes ahead if the rest can be reclaimed afterwards.
    Hurry,
    /// Goes ahead if enough can be reclaimed afterwards. The owners of the data do that.
    Trust,
}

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

pub struct Keyspace<'a> {
    /// One store with all the keys that the command names, or those of all shards.
    stores: &'a mut [Box<Store>],
    /// The shard of `stores[0]`.
    first: ShardId,
    server: &'a Server,
    stats: &'a Stats,
    now: Millis,
    shortage: Shortage,
    db: Db,
    /// A key whose hash is known already.
    hashed: Key<'a>,
}

/// Where and when commands run.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub server: &'a Server,
    /// The core that runs them.
    pub core: ShardId,
    pub now: Millis,
    pub shortage: Shortage,
}

impl<'a> Keyspace<'a> {
    #[inline]
    pub(super) fn new(stores: &'a mut [Box<Store>], context: Context<'a>) -> Self {
        let Context { server, core, now, shortage } = context;
        stores.iter_mut().for_each(|store| store.engine.set_time(now));
        let first = if stores.len() == 1 { core } else { 0 };
        let (stats, hashed) = (&server.stats[core], server.hasher.key(&[]));
        Self { stores, first, server, stats, now, shortage, db: 0, hashed }
    }

    /// Prepares for the next command.
    #[inline]
    pub(super) fn select(&mut self, db: Db, key: Option<Key<'a>>) {
        self.db = db;
        self.hashed = key.unwrap_or(self.hashed);
    }

    pub(super) fn stats(&self) -> &'a Stats {
        self.stats
    }

    #[inline]
    pub(super) fn engine(&self) -> &Shard {
        &self.stores[0].engine
    }

    #[inline(always)]
    fn locate<'k>(&mut self, bytes: &'k [u8]) -> (&mut Store, Db, Key<'k>) {
        let key = if std::ptr::eq(bytes, self.hashed.bytes) {
            Key { bytes, hash: self.hashed.hash }
        } else {
            self.server.hasher.key(bytes)
        };
        let index = if self.stores.len() == 1 { 0 } else { self.server.shard_of(bytes) };
        (&mut self.stores[index], self.db, key)
    }

    /// Every write to a key passes here. `write` says whether it changed anything.
    #[inline(always)]
    fn write(
        &mut self,
        key: &[u8],
        write: impl FnOnce(&mut Shard, Db, Key<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let (store, db, key) = self.locate(key);
        let changed = write(&mut store.engine, db, key)?;
        if changed {
            store.is_dirty = true;
            store.changes.iter_mut().for_each(|changes| changes.push((db, key.hash)));
        }
        Ok(changed)
    }

    /// Every write to a whole database passes here.
    fn write_everywhere(&mut self, write: impl Fn(&mut Shard)) {
        for store in self.stores.iter_mut() {
            write(&mut store.engine);
            store.is_dirty = true;
        }
    }

    /// The time of the command.
    #[inline]
    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn selected(&self) -> Db {
        self.db
    }

    /// Does something in another database.
    pub fn within<T>(&mut self, db: Db, action: impl FnOnce(&mut Self) -> T) -> T {
        let selected = std::mem::replace(&mut self.db, db);
        let result = action(self);
        self.db = selected;
        result
    }

    /// Looks a key up for the client: a hit or a miss, and a use of the key.
    #[inline(always)]
    pub fn read(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        let stats = self.stats;
        let (store, db, key) = self.locate(key);
        stats.lookup(store.engine.get(db, key))
    }

    /// Looks a key up for the client, without counting that as a use.
    pub fn inspect(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        self.stats.lookup(self.peek(key))
    }

    /// Looks a key up on the way to a write.
    #[inline]
    pub fn peek(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        let (store, db, key) = self.locate(key);
        store.engine.peek(db, key)
    }

    pub fn exists(&mut self, key: &[u8]) -> bool {
        self.peek(key).is_some()
    }

    /// Asks for memory. A command does so before it changes anything, since it may be run again.
    #[inline]
    pub fn reserve(&mut self, bytes: usize) -> Result {
        let room = match self.shortage {
            Shortage::Trust if self.server.budget.could_hold(bytes) => Room::Ready,
            Shortage::Trust => Room::Full,
            _ => self.stores[0].engine.make_room(bytes),
        };
        match room {
            Room::Busy if self.shortage == Shortage::Wait => Err(Error::Wait),
            Room::Ready | Room::Busy => Ok(()),
            Room::Full => Err(OUT_OF_MEMORY),
        }
    }

    /// Asks for memory on behalf of a command that a full server still runs, such as EXPIRE.
    pub fn overdraw(&mut self, bytes: usize) -> Result {
        let budget = &self.server.budget;
        match self.reserve(bytes) {
            Err(Error::Fixed(_)) if budget.used() + bytes <= budget.limit() + OVERDRAFT => Ok(()),
            result => result,
        }
    }

    #[inline]
    pub fn set(&mut self, key: &[u8], entry: Entry<'_>) -> Result {
        if entry.deadline.is_some_and(|deadline| deadline < self.now) {
            self.remove(key);
            return Ok(());
        }
        self.write(key, |shard, db, key| Ok(shard.set(db, key, entry).map(|()| true)?)).map(drop)
    }

    #[inline]
    pub fn set_string(&mut self, key: &[u8], value: &[u8], deadline: Option<Millis>) -> Result {
        self.set(key, Entry { kind: Kind::String, value: Value::Packed(value), deadline })
    }

    /// Writes into a string, creating it and padding it with zeros as needed.
    pub fn write_at(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result {
        self.write(key, |shard, db, key| {
            Ok(shard.write_at(db, key, offset, bytes).map(|()| true)?)
        })
        .map(drop)
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.write(key, |shard, db, key| Ok(shard.remove(db, key))) == Ok(true)
    }

    /// Sets a key's deadline. One that has come deletes the key.
    pub fn expire_at(&mut self, key: &[u8], deadline: Millis) -> Result {
        if deadline <= self.now {
            self.remove(key);
            return Ok(());
        }
        self.set_deadline(key, Some(deadline)).map(drop)
    }

    /// Clears a key's deadline, and says whether it had one.
    pub fn persist(&mut self, key: &[u8]) -> Result<bool> {
        let expires = self.peek(key).is_some_and(|entry| entry.deadline.is_some());
        Ok(expires && self.set_deadline(key, None)?)
    }

    fn set_deadline(&mut self, key: &[u8], deadline: Option<Millis>) -> Result<bool> {
        self.overdraw(size_of::<Millis>())?;
        self.write(key, |shard, db, key| Ok(shard.set_deadline(db, key, deadline)?))
    }

    pub fn flush(&mut self, db: Db) {
        self.write_everywhere(|shard| shard.flush(db));
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        self.write_everywhere(|shard| shard.swap(a, b));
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
