//! The one interface that commands see: keys and values, and nothing of shards.

mod blocking;
mod databases;
mod memory;
mod observers;
mod reclaiming;
mod scripts;
mod snapshots;
mod streams;
mod tokens;

pub use blocking::Extent;
pub use databases::Cursor;
pub use memory::Shortage;
pub use observers::Audience;
pub use reclaiming::Suspend;
use std::time::Duration;

use shale_engine::internal::{
    Collection, Contents, Db, Entry, Key, KeyHasher, Kind, Millis, Record, Shard, Value,
};

use super::ShardId;
use super::attachments::Caller;
use super::replicas::Replicas;
use super::store::Store;
use crate::clients::{Class, Slot};
use crate::commands::{Result, WRONG_TYPE};
use crate::protocol::Detached;
use crate::server::Server;
use crate::stats::Stats;

/// No other key lies at its address.
static NO_KEY: [u8; 1] = [0];

pub struct Keyspace<'a> {
    /// One store with all the keys that the command names, or those of all shards.
    stores: &'a mut [Box<Store>],
    /// Takes the place of the stores, for commands that only read values.
    replicas: Option<&'a Replicas>,
    /// The shard of `stores[0]`.
    first: ShardId,
    server: &'a Server,
    core: ShardId,
    stats: &'a Stats,
    now: Millis,
    shortage: Shortage,
    /// Memory that is set aside for the current command.
    promised: usize,
    /// Whether the size of the request has been granted already, as for all of a transaction.
    pub(super) is_admitted: bool,
    db: Db,
    /// How many reads from the SSD the current scan has blocked for.
    names_read: usize,
    /// A key whose hash is known already.
    hashed: Key<'a>,
    /// An argument that can be stored as it is.
    pub(super) detached: Option<&'a Detached>,
    audience: Audience,
    caller: Option<&'a Caller>,
    /// The written keys that clients may be blocked on.
    pub(super) ready: Vec<Slot>,
    /// The id of the blocked client whose command is being run again.
    served: Option<u64>,
    is_in_script: bool,
    is_confined: bool,
    /// How long a script's last command took.
    last_call: Duration,
    pause: Option<&'a dyn Fn(Suspend)>,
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
        let audience = Audience::of(server);
        for store in stores.iter_mut() {
            store.engine.set_time(now);
            store.engine.name_losses(audience.wants_losses(server));
        }
        let first = stores.first().map_or(0, |store| store.engine.number_in_budget());
        let (stats, hashed) = (&server.stats[core], Key { bytes: &NO_KEY, hash: 0 });
        Self {
            stores,
            replicas: None,
            first,
            server,
            core,
            stats,
            now,
            shortage,
            promised: 0,
            is_admitted: false,
            db: 0,
            names_read: 0,
            hashed,
            detached: None,
            audience,
            caller: None,
            ready: Vec::new(),
            served: None,
            is_in_script: false,
            is_confined: false,
            last_call: Duration::ZERO,
            pause: None,
        }
    }

    #[inline]
    pub(super) fn on_replicas(replicas: &'a Replicas, context: Context<'a>) -> Self {
        let mut keyspace = Self::new(&mut [], context);
        keyspace.replicas = Some(replicas);
        keyspace
    }

    #[inline]
    pub(super) fn act_for(&mut self, caller: Option<&'a Caller>) {
        self.caller = caller;
    }

    /// Prepares for the next command.
    #[inline]
    pub(super) fn select(&mut self, db: Db, key: Option<Key<'a>>) {
        self.end_promise();
        self.db = db;
        self.hashed = key.unwrap_or(self.hashed);
    }

    pub(super) fn stats(&self) -> &'a Stats {
        self.stats
    }

    #[inline]
    pub(super) fn engine(&self) -> Option<&Shard> {
        Some(&self.stores.first()?.engine)
    }

    #[inline]
    pub(super) fn engine_mut(&mut self) -> Option<&mut Shard> {
        Some(&mut self.stores.first_mut()?.engine)
    }

    /// The shard that the commands run at.
    pub(super) fn own_engine(&mut self) -> &mut Shard {
        &mut self.stores[0].engine
    }

    pub(super) fn hasher(&self) -> &'a KeyHasher {
        &self.server.hasher
    }

    #[inline(always)]
    fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        if std::ptr::eq(bytes, self.hashed.bytes) {
            Key { bytes, hash: self.hashed.hash }
        } else {
            Key { bytes, hash: self.hash(bytes) }
        }
    }

    #[inline(never)]
    fn hash(&self, key: &[u8]) -> u64 {
        self.server.hasher.key(key).hash
    }

    #[inline(always)]
    fn locate<'k>(&mut self, bytes: &'k [u8]) -> (&mut Store, Db, Key<'k>) {
        let key = self.key(bytes);
        let index = if self.stores.len() == 1 { 0 } else { self.index_of(bytes) };
        (&mut self.stores[index], self.db, key)
    }

    fn index_of(&self, key: &[u8]) -> usize {
        let shard = self.server.shard_of(key);
        if self.stores.len() == self.server.shards() {
            return shard;
        }
        // A script has the stores of its declared keys, and is kept to those.
        self.stores.iter().position(|store| store.engine.number_in_budget() == shard).unwrap_or(0)
    }

    #[inline(always)]
    fn write<T>(
        &mut self,
        key: &[u8],
        write: impl FnOnce(&mut Shard, Db, Key<'_>) -> Result<(T, bool)>,
    ) -> Result<T> {
        Ok(self.write_and_tell(key, write)?.0)
    }

    /// Every write to a key passes here. `write` also says whether it changed anything.
    #[inline(always)]
    fn write_and_tell<T>(
        &mut self,
        key: &[u8],
        write: impl FnOnce(&mut Shard, Db, Key<'_>) -> Result<(T, bool)>,
    ) -> Result<(T, bool)> {
        let is_new = self.would_be_new(key);
        let (store, db, key) = self.locate(key);
        store.before_write(db, key);
        let (result, is_changed) = write(&mut store.engine, db, key)?;
        if is_changed {
            store.note_write(db, key);
            if self.audience.exists {
                self.report_write(key, is_new);
            }
        }
        Ok((result, is_changed))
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

    /// Looks a key up for the client: a hit or a miss, and but for CLIENT NO-TOUCH a use of the key.
    #[inline(always)]
    pub fn read(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        self.look_up(key, !self.caller.is_some_and(|caller| caller.client.is_touchless()))
    }

    /// [`Keyspace::read`], which is always a use.
    #[inline(always)]
    pub fn touch(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        self.look_up(key, true)
    }

    #[inline(always)]
    fn look_up(&mut self, key: &[u8], is_use: bool) -> Option<Entry<'_>> {
        self.notify_of_miss(key);
        let stats = self.stats;
        if let Some(replicas) = self.replicas {
            return stats.lookup(replicas.read(self.db, self.key(key)).map(Record::entry));
        }
        let (store, db, key) = self.locate(key);
        stats.lookup(store.engine.look_up(db, key, is_use))
    }

    /// [`Keyspace::read`], for a key that must have a certain type.
    #[inline(always)]
    pub fn read_as(&mut self, key: &[u8], kind: Kind) -> Result<Option<Entry<'_>>> {
        of_kind(self.read(key), kind)
    }

    /// [`Keyspace::read_as`] for a collection, which is empty if the key is absent.
    pub fn contents(&mut self, key: &[u8], kind: Kind) -> Result<Contents<'_>> {
        Ok(self.read_as(key, kind)?.map(|entry| entry.value.contents()).unwrap_or_default())
    }

    /// Looks a key up for the client, without counting that as a use.
    pub fn inspect(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        self.look_up(key, false)
    }

    /// Looks a key up on the way to a write.
    #[inline]
    pub fn peek(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        if let Some(replicas) = self.replicas {
            return replicas.read(self.db, self.key(key)).map(Record::entry);
        }
        let (store, db, key) = self.locate(key);
        store.engine.peek(db, key)
    }

    pub fn peek_as(&mut self, key: &[u8], kind: Kind) -> Result<Option<Entry<'_>>> {
        of_kind(self.peek(key), kind)
    }

    /// The memory that a key takes, and how much it has been used, from 0 to 3.
    pub fn usage(&mut self, key: &[u8]) -> Option<(usize, u8)> {
        let (store, db, key) = self.locate(key);
        store.engine.usage(db, key)
    }

    /// How long a key has gone unused, at least.
    pub fn idle_time(&mut self, key: &[u8]) -> Option<Millis> {
        let (store, db, key) = self.locate(key);
        store.engine.idle_time(db, key)
    }

    pub fn server(&self) -> &'a Server {
        self.server
    }

    /// The core that the command runs on.
    pub fn core(&self) -> ShardId {
        self.core
    }

    pub fn exists(&mut self, key: &[u8]) -> bool {
        if self.replicas.is_some() {
            return self.peek(key).is_some();
        }
        let (store, db, key) = self.locate(key);
        store.engine.contains(db, key)
    }

    /// [`Keyspace::exists`] for the client: a hit or a miss.
    pub fn probe(&mut self, key: &[u8]) -> bool {
        self.notify_of_miss(key);
        self.stats.lookup(self.exists(key).then_some(())).is_some()
    }

    #[inline(always)]
    fn put(&mut self, key: &[u8], entry: Entry<'_>) -> Result {
        if entry.deadline.is_some_and(|deadline| deadline < self.now) {
            return self.set_expired(key);
        }
        self.write(
            key,
            #[inline(always)]
            |shard, db, key| Ok((shard.set(db, key, entry)?, true)),
        )
    }

    /// It counts as a write even if the key was absent.
    #[cold]
    fn set_expired(&mut self, key: &[u8]) -> Result {
        self.write(key, |shard, db, key| Ok((shard.remove(db, key), true))).map(drop)
    }

    #[inline(never)]
    pub fn set(&mut self, key: &[u8], entry: Entry<'_>) -> Result {
        self.put(key, entry)
    }

    /// A copy of [`Keyspace::set`] that is compiled for plain strings alone.
    #[inline(never)]
    pub fn set_string(&mut self, key: &[u8], value: &[u8], deadline: Option<Millis>) -> Result {
        match self.detached.filter(|detached| detached.can_stand_for(value)) {
            None => self.put(key, Entry::string(value, deadline)),
            Some(detached) => self.set_detached(key, detached, deadline),
        }
    }

    #[cold]
    fn set_detached(
        &mut self,
        key: &[u8],
        detached: &Detached,
        deadline: Option<Millis>,
    ) -> Result {
        let (store, db, hashed) = self.locate(key);
        if let Some(Value::Blob(old)) = store.engine.resident_value(db, hashed) {
            detached.displace(old);
        }
        self.set(key, Entry { value: Value::Blob(&detached.value), ..Entry::string(&[], deadline) })
    }

    /// Writes into a string, creating it and padding it with zeros as needed.
    pub fn write_at(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result {
        self.write(key, |shard, db, key| Ok((shard.write_at(db, key, offset, bytes)?, true)))
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.write(key, |shard, db, key| Ok(if_found(shard.remove(db, key)))) == Ok(true)
    }

    /// [`Keyspace::remove`], with the `del` event.
    #[inline]
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let existed = self.remove(key);
        if existed {
            self.notify(Class::Generic, "del", key);
        }
        existed
    }

    /// Sets a key's deadline. One that has come deletes the key.
    pub fn expire_at(&mut self, key: &[u8], deadline: Millis) -> Result {
        if deadline <= self.now {
            self.delete(key);
        } else if self.set_deadline(key, Some(deadline))? {
            self.notify(Class::Generic, "expire", key);
        }
        Ok(())
    }

    /// Clears a key's deadline, and says whether it had one.
    pub fn persist(&mut self, key: &[u8]) -> Result<bool> {
        let expires = self.peek(key).is_some_and(|entry| entry.deadline.is_some());
        let is_cleared = expires && self.set_deadline(key, None)?;
        if is_cleared {
            self.notify(Class::Generic, "persist", key);
        }
        Ok(is_cleared)
    }

    fn set_deadline(&mut self, key: &[u8], deadline: Option<Millis>) -> Result<bool> {
        self.overdraw(size_of::<Millis>())?;
        self.write(key, |shard, db, key| Ok(if_found(shard.set_deadline(db, key, deadline)?)))
    }

    /// Stores a new collection in place of whatever the key holds, or removes the key if it is
    /// empty. Notifies of `event` or of the removal, and returns the length.
    pub fn set_collection(
        &mut self,
        key: &[u8],
        collection: Collection,
        event: &'static str,
    ) -> Result<usize> {
        let len = collection.contents().len();
        if len == 0 {
            self.delete(key);
            return Ok(0);
        }
        self.reserve_result(key, collection.size())?;
        let record = collection.into_record();
        self.set(key, record.entry())?;
        self.notify(Class::of(record.entry().kind), event, key);
        Ok(len)
    }

    /// Changes a collection. An absent key is an empty one, and an emptied one is removed.
    /// A change is notified as `event`, and then a removal as `del`.
    #[inline]
    pub fn edit<T>(
        &mut self,
        key: &[u8],
        kind: Kind,
        event: &'static str,
        edit: impl FnOnce(&mut Collection) -> Result<T>,
    ) -> Result<T> {
        let (result, is_changed) =
            self.write_and_tell(key, |shard, db, key| Ok(shard.edit(db, key, kind, edit)?))?;
        if is_changed && self.audience.exists {
            self.report_edit(Class::of(kind), event, key);
        }
        result
    }
}

#[inline(always)]
fn of_kind(entry: Option<Entry<'_>>, kind: Kind) -> Result<Option<Entry<'_>>> {
    if entry.is_some_and(|entry| entry.kind != kind) { Err(WRONG_TYPE) } else { Ok(entry) }
}

/// The outcome of a write that changes any key it finds.
fn if_found(was_found: bool) -> (bool, bool) {
    (was_found, was_found)
}
