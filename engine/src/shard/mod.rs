//! One shard: sixteen databases over one set of segments.

mod capture;
mod edit;
mod listing;
mod lookahead;
mod notices;
mod read;
mod reclaim;
mod restart;
mod tiering;
mod waiting;
mod walk;
mod write;

use std::io;
use std::sync::Arc;

pub use edit::EditError;
pub use lookahead::Upcoming;
pub use notices::Loss;
pub use reclaim::Pace;
use shale_sync::Stamps;
pub use tiering::Need;
pub(crate) use walk::Effort;

use crate::budget::Budget;
use crate::eviction::{Policy, Tuning};
use crate::expiry::Millis;
use crate::heap::Heap;
use crate::index::{Handle, Index};
use crate::item::Item;
use crate::key::KeyHasher;
use crate::miss_filter::FilterKeeper;
use crate::pool::{Page, Pool};
use crate::segment::Segments;
use crate::ssd::Tier;

pub const DATABASES: usize = 16;

/// The number of a database, below [`DATABASES`].
pub type Db = u8;

#[derive(Default)]
struct Database {
    index: Index,
    expiring: usize,
    deadline_sum: u128,
}

impl Database {
    #[inline]
    fn change_deadline(&mut self, from: Option<Millis>, to: Option<Millis>) {
        if let Some(deadline) = from {
            self.expiring -= 1;
            self.deadline_sum -= u128::from(deadline);
        }
        if let Some(deadline) = to {
            self.expiring += 1;
            self.deadline_sum += u128::from(deadline);
        }
    }
}

/// The size of one database. Expired keys count until they are swept.
#[derive(Clone, Copy, Debug, Default)]
pub struct DbStats {
    pub keys: usize,
    pub expiring: usize,
    pub deadline_sum: u128,
}

impl std::ops::Add for DbStats {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            expiring: self.expiring + other.expiring,
            deadline_sum: self.deadline_sum + other.deadline_sum,
        }
    }
}

impl std::ops::Sub for DbStats {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            keys: self.keys - other.keys,
            expiring: self.expiring - other.expiring,
            deadline_sum: self.deadline_sum - other.deadline_sum,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub expired: u64,
    pub evicted: u64,
    pub compacted_segments: u64,
}

/// An item and its slot in the index.
#[derive(Clone, Copy)]
struct Found {
    item: Item,
    slot: Handle,
}

pub struct Shard {
    /// This shard's number in the budget.
    id: usize,
    budget: Arc<Budget>,
    hasher: KeyHasher,
    now: Millis,
    /// The time of the oldest command that is yet to run, if there is one.
    horizon: Option<Millis>,
    pool: Pool,
    segments: Segments,
    heap: Heap,
    /// By the number that items record.
    databases: [Database; DATABASES],
    /// From the caller's number to the one that items record, so that a swap moves no item.
    numbering: [u8; DATABASES],
    tuning: Tuning,
    policy: Box<dyn Policy>,
    reclaim: reclaim::State,
    waiting: waiting::State,
    lookahead: lookahead::Lookahead,
    /// Pages of flushed indexes, to be given back a few at a time.
    retired: Vec<Page>,
    /// Room to put a packed value together.
    draft: Vec<u8>,
    tier: Option<Box<Tier>>,
    /// Whether the last eviction stopped because the tier could not take an item yet.
    is_held_up: bool,
    stamps: Option<Arc<Stamps>>,
    filter: Option<FilterKeeper>,
    /// Whether keys that expire or are evicted go to `losses`, under the numbers that items record.
    names_losses: bool,
    losses: Vec<Loss>,
    /// The latest time by which background work may expire keys.
    expiry_cap: Millis,
    capture: Option<Box<capture::Capture>>,
    stats: Stats,
}

impl Shard {
    /// Makes shard `id` of those that share `budget`, with its arena on `node`.
    pub fn new(
        id: usize,
        budget: Arc<Budget>,
        hasher: KeyHasher,
        tuning: Tuning,
        node: Option<usize>,
    ) -> io::Result<Self> {
        Ok(Self {
            id,
            hasher,
            now: 0,
            horizon: None,
            pool: Pool::new(budget.clone(), node)?,
            segments: Segments::new(budget.page_size()),
            heap: Heap::new(budget.clone()),
            budget,
            databases: Default::default(),
            numbering: std::array::from_fn(|db| db as u8),
            tuning,
            policy: tuning.policy(),
            reclaim: reclaim::State::default(),
            waiting: waiting::State::default(),
            lookahead: lookahead::Lookahead::default(),
            retired: Vec::new(),
            draft: Vec::new(),
            tier: None,
            is_held_up: false,
            stamps: None,
            filter: None,
            names_losses: false,
            losses: Vec::new(),
            expiry_cap: Millis::MAX,
            capture: None,
            stats: Stats::default(),
        })
    }

    /// Sets the time that the following calls happen at.
    #[inline]
    pub fn set_time(&mut self, now: Millis) {
        self.now = now;
    }

    /// Keeps background work from removing what a command of that time should still see. Other
    /// shards then do not wait for this one to sweep what has expired by their clocks.
    #[inline]
    pub fn set_horizon(&mut self, horizon: Option<Millis>) {
        self.horizon = horizon;
    }

    /// What has expired by this time may be removed unasked.
    #[inline]
    fn sweep_time(&self) -> Millis {
        self.horizon.unwrap_or(self.now).min(self.now).min(self.expiry_cap)
    }

    /// Leaves expired keys for lookups to remove.
    pub fn pause_expiry(&mut self, is_paused: bool) {
        self.expiry_cap = if is_paused { self.now } else { Millis::MAX };
    }

    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn number_in_budget(&self) -> usize {
        self.id
    }

    pub fn hasher(&self) -> &KeyHasher {
        &self.hasher
    }

    pub fn stats(&self) -> Stats {
        let (stats, tier) =
            (self.stats, self.tier.as_ref().map(|tier| tier.stats).unwrap_or_default());
        Stats {
            expired: stats.expired + tier.expirations,
            evicted: stats.evicted + tier.evictions,
            ..stats
        }
    }

    pub fn reset_stats(&mut self) {
        self.stats = Stats::default();
        self.tier.iter_mut().for_each(|tier| tier.reset_stats());
    }

    /// This shard's part of the budget's use.
    pub fn memory(&self) -> usize {
        self.resident_memory() + self.tier.as_ref().map_or(0, |tier| tier.charged())
    }

    /// The part of that which is segments, with their garbage, and large values.
    pub fn item_memory(&self) -> usize {
        self.segments.evictable() + self.segments.kept()
    }

    /// The part that is a database's index.
    pub fn index_memory(&self, db: Db) -> usize {
        self.database(self.number(db)).index.pages().len() * self.pool.page_size()
    }

    fn resident_memory(&self) -> usize {
        self.pool.charged() + self.heap.charged()
    }

    pub fn db_stats(&self, db: Db) -> DbStats {
        let Database { ref index, expiring, deadline_sum } = *self.database(self.number(db));
        let stored = self.tier.as_ref().map(|tier| tier.db_stats(self.number(db)));
        DbStats { keys: index.len(), expiring, deadline_sum } + stored.unwrap_or_default()
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        self.numbering.swap(a.into(), b.into());
    }

    /// Empties a database at once. [`Shard::maintain`] frees its memory.
    pub fn flush(&mut self, db: Db) {
        let number = self.number(db);
        self.rescue_all(number);
        let database = std::mem::take(&mut self.databases[usize::from(number)]);
        self.retired.extend(database.index.pages());
        self.tier.iter_mut().for_each(|tier| tier.flush(number));
        if database.index.len() > 0 {
            self.segments.flush(number);
        }
    }

    #[inline]
    fn number(&self, db: Db) -> u8 {
        self.numbering[usize::from(db)]
    }

    #[inline]
    fn database(&self, number: u8) -> &Database {
        &self.databases[usize::from(number)]
    }

    /// The number of keys in all databases.
    pub fn keys(&self) -> usize {
        self.resident_keys() + self.tier.as_ref().map_or(0, |tier| tier.keys())
    }

    fn resident_keys(&self) -> usize {
        self.databases.iter().map(|database| database.index.len()).sum()
    }
}

/// The hash of an item's key. A function apart, for callers that have borrowed an index.
#[inline]
fn hash_of(item: &Item, pool: &Pool, heap: &Heap, hasher: &KeyHasher) -> u64 {
    match item.heap_id(pool.bytes()) {
        None => hasher.key(&pool.bytes()[item.key()]).hash,
        Some(id) => heap.get(id).hash,
    }
}
