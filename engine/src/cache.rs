//! The engine as a library.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::budget::{Budget, Room};
use crate::eviction::{Evictable, Eviction, Tuning};
use crate::expiry::{Millis, wall_clock};
use crate::key::{Key, KeyHasher};
use crate::pool::OutOfMemory;
use crate::shard::{Db, Pace, Shard};
use crate::ssd::{Folder, Geometry, SsdBackend};
use crate::value::{Entry, MAX_LEN};

const DB: Db = 0;
const DEFAULT_MAX_MEMORY: usize = 64 << 20;
const TICK: Millis = 100;

/// Why a cache could not be built or written to.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The memory limit is too small to work in.
    #[error("the memory limit must be at least {minimum} bytes")]
    BudgetTooSmall {
        /// The smallest limit that would do.
        minimum: usize,
    },
    /// The kernel refused the address space.
    #[error("cannot reserve memory: {0}")]
    Reserve(#[from] std::io::Error),
    /// The write does not fit, even with all evicted that may be. The key is as it was.
    #[error("the cache is full")]
    Full,
    /// The key or the value is longer than 512 MiB.
    #[error("keys and values may be 512 MiB at most")]
    TooLong,
    /// The SSD tier is too small to work in, or too large for the memory limit.
    #[error("the SSD tier must have from {minimum} to {maximum} bytes")]
    SsdSize {
        /// The smallest size that would do.
        minimum: u64,
        /// The largest.
        maximum: u64,
    },
    /// The SSD tier's folder or one of its files cannot be used.
    #[error("cannot use {path:?}: {cause}")]
    Ssd {
        /// The folder or the file.
        path: PathBuf,
        /// What is wrong with it.
        cause: std::io::Error,
    },
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        Self::Full
    }
}

/// How long a key has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    /// It has no time to live.
    Forever,
    /// It expires after this long.
    Remaining(Duration),
}

/// The settings of a [`Cache`].
#[must_use]
pub struct Builder {
    max_memory: usize,
    tuning: Tuning,
    ssd: Option<(PathBuf, u64)>,
    ssd_backend: SsdBackend,
    ssd_write_limit: Option<u64>,
    clock: Box<dyn Fn() -> Millis + Send>,
}

impl Builder {
    /// The limit on keys, values and all bookkeeping, in bytes. The default is 64 MiB.
    pub fn max_memory(mut self, bytes: usize) -> Self {
        self.max_memory = bytes;
        self
    }

    /// The order of eviction. The default is [`Eviction::S3Fifo`].
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.tuning.eviction = eviction;
        self
    }

    /// Which keys may be evicted. The default is [`Evictable::All`].
    pub fn evictable(mut self, evictable: Evictable) -> Self {
        self.tuning.evictable = evictable;
        self
    }

    /// The source of time, in milliseconds from any start. The default is the system's clock.
    pub fn clock(mut self, clock: impl Fn() -> u64 + Send + 'static) -> Self {
        self.clock = Box::new(clock);
        self
    }

    /// Adds an SSD tier of `bytes`, in a folder that exists. Calls then block for the disk.
    ///
    /// After [`Cache::close`], the next cache on that folder has all the keys. It must have a clock
    /// with the same start.
    pub fn ssd(mut self, dir: impl Into<PathBuf>, bytes: u64) -> Self {
        self.ssd = Some((dir.into(), bytes));
        self
    }

    /// How the SSD tier reaches its file. The default is [`SsdBackend::Auto`].
    pub fn ssd_backend(mut self, backend: SsdBackend) -> Self {
        self.ssd_backend = backend;
        self
    }

    /// The most that the SSD tier takes in a second. Beyond it, keys are evicted or writes fail.
    pub fn ssd_write_limit(mut self, bytes: u64) -> Self {
        self.ssd_write_limit = Some(bytes);
        self
    }

    /// Makes a cache, which is empty unless its SSD tier has keys. It takes memory only as it fills.
    pub fn build(self) -> Result<Cache, Error> {
        let budget = Arc::new(Budget::new(self.max_memory, 1)?);
        let open = |(dir, bytes): (PathBuf, u64)| {
            let shape = (&[Default::default()][..], Geometry::plan(bytes, 1, &budget)?);
            Folder::open(&dir, self.ssd_backend, shape, true)
        };
        let folder = self.ssd.map(open).transpose()?;
        let hasher =
            folder.as_ref().map_or_else(KeyHasher::default, |folder| folder.hasher.clone());
        let mut shard = Shard::new(0, budget, hasher, self.tuning, None)?;
        if let Some(folder) = &folder {
            let volume = &folder.volumes[0];
            shard.attach_tier(volume.file.clone(), volume.geometry(), self.ssd_write_limit);
            shard.set_time((self.clock)());
            shard.restore(volume, |_| true, drop)?;
            folder.begin_run()?;
            folder.reserve_images(self.max_memory);
        }
        Ok(Cache { shard, folder, clock: self.clock, now: 0, last_tick: 0 })
    }
}

/// A cache of byte strings, for one thread at a time.
///
/// Writes do the upkeep as they go. In a cache that is rarely written, call [`Cache::maintain`]
/// now and then to get the memory of expired keys back.
pub struct Cache {
    shard: Shard,
    folder: Option<Folder>,
    clock: Box<dyn Fn() -> Millis + Send>,
    now: Millis,
    last_tick: Millis,
}

impl Cache {
    /// Starts from the default settings.
    pub fn builder() -> Builder {
        Builder {
            max_memory: DEFAULT_MAX_MEMORY,
            tuning: Tuning::default(),
            ssd: None,
            ssd_backend: SsdBackend::default(),
            ssd_write_limit: None,
            clock: Box::new(wall_clock),
        }
    }

    /// The key's value, unless it is absent, expired or evicted.
    pub fn get(&mut self, key: &[u8]) -> Option<&[u8]> {
        let key = self.begin(key);
        self.shard.get(DB, key).map(|entry| entry.value.bytes())
    }

    /// Stores a value, for `ttl` or without one for good.
    pub fn set(&mut self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<(), Error> {
        self.set_if(key, value, ttl, |_, _| true).map(drop)
    }

    /// Stores a value if the key is absent, and says whether it did.
    pub fn add(&mut self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<bool, Error> {
        self.set_if(key, value, ttl, |shard, key| !shard.contains(DB, key))
    }

    /// Stores a value if the key is present, and says whether it did.
    pub fn replace(
        &mut self,
        key: &[u8],
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.set_if(key, value, ttl, |shard, key| shard.contains(DB, key))
    }

    /// Stores a value if the key holds `expected`, and says whether it did.
    pub fn compare_and_swap(
        &mut self,
        key: &[u8],
        expected: &[u8],
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.set_if(key, value, ttl, |shard, key| {
            shard.peek(DB, key).is_some_and(|entry| entry.value.bytes() == expected)
        })
    }

    /// Removes a key, and says whether it was there.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let key = self.begin(key);
        let deleted = self.shard.remove(DB, key);
        self.keep_up();
        deleted
    }

    /// How long the key has left, if it is there.
    pub fn ttl(&mut self, key: &[u8]) -> Option<Ttl> {
        let key = self.begin(key);
        let deadline = self.shard.peek(DB, key)?.deadline;
        Some(
            deadline
                .map_or(Ttl::Forever, |at| Ttl::Remaining(Duration::from_millis(at - self.now))),
        )
    }

    /// Gives a key a new time to live, or none, and says whether it was there.
    pub fn set_ttl(&mut self, key: &[u8], ttl: Option<Duration>) -> Result<bool, Error> {
        let key = self.begin(key);
        // A deadline is eight bytes, and may be the way to make room: a full cache takes it too.
        let _ = self.make_room(0);
        Ok(self.shard.set_deadline(DB, key, self.deadline(ttl))?)
    }

    /// The number of keys, with expired ones whose memory has not been reclaimed yet.
    pub fn len(&self) -> usize {
        self.shard.db_stats(DB).keys
    }

    /// Whether [`Cache::len`] is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that count towards the limit.
    pub fn memory(&self) -> usize {
        self.shard.memory()
    }

    /// Does under a millisecond of upkeep, apart from the SSD's time, and says whether more is waiting.
    pub fn maintain(&mut self) -> bool {
        self.read_clock();
        self.last_tick = self.now;
        self.shard.maintain(Pace::Tick) | self.shard.perform_io()
    }

    /// Saves all keys for the next cache on the SSD tier's folder. A cache that is only dropped
    /// leaves that one empty.
    pub fn close(mut self) -> Result<(), Error> {
        self.read_clock();
        let Some(folder) = &self.folder else { return Ok(()) };
        self.shard.save(&folder.volumes[0])?;
        folder.sync()
    }

    fn set_if(
        &mut self,
        key: &[u8],
        value: &[u8],
        ttl: Option<Duration>,
        condition: impl FnOnce(&mut Shard, Key<'_>) -> bool,
    ) -> Result<bool, Error> {
        if key.len().max(value.len()) > MAX_LEN {
            return Err(Error::TooLong);
        }
        let key = self.begin(key);
        if !condition(&mut self.shard, key) {
            return Ok(false);
        }
        self.make_room(key.bytes.len() + value.len())?;
        let deadline = self.deadline(ttl);
        self.shard.set(DB, key, Entry::string(value, deadline))?;
        self.keep_up();
        Ok(true)
    }

    fn make_room(&mut self, bytes: usize) -> Result<(), Error> {
        let mut room = Room::Busy;
        while room == Room::Busy {
            room = self.shard.make_room(bytes);
            self.shard.perform_io();
        }
        self.shard.stop_waiting();
        if room == Room::Ready { Ok(()) } else { Err(Error::Full) }
    }

    fn keep_up(&mut self) {
        if self.now.abs_diff(self.last_tick) >= TICK {
            self.maintain();
        } else if self.shard.settle() {
            self.shard.maintain(Pace::Turn);
            self.shard.perform_io();
        }
    }

    fn begin<'k>(&mut self, key: &'k [u8]) -> Key<'k> {
        self.read_clock();
        self.shard.hasher().key(key)
    }

    fn read_clock(&mut self) {
        self.now = (self.clock)();
        self.shard.set_time(self.now);
    }

    fn deadline(&self, ttl: Option<Duration>) -> Option<Millis> {
        ttl.map(|ttl| self.now.saturating_add(ttl.as_millis().try_into().unwrap_or(Millis::MAX)))
    }
}
