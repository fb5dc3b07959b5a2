//! One shard: its databases over one set of segments.

mod capture;
mod databases;
mod edit;
mod evicting;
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
use std::sync::atomic::AtomicBool;

use databases::Database;
pub use databases::DbStats;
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
use crate::index::Handle;
use crate::item::Item;
use crate::key::KeyHasher;
use crate::miss_filter::FilterKeeper;
pub(crate) use crate::numbering::Db;
use crate::numbering::Numbering;
use crate::pool::{Page, Pool};
use crate::segment::Segments;
use crate::ssd::Tier;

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
    /// By the number that items record, up to the highest so far.
    databases: Vec<Database>,
    numbering: Numbering,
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
    /// While it is set, a read that finds a key expired leaves it in place.
    keeps_expired: Arc<AtomicBool>,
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
            databases: Vec::new(),
            numbering: Numbering::default(),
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
            keeps_expired: Arc::default(),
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

    /// From now on, reads remove no expired key while `flag` is set. They still do not see it.
    pub fn keep_expired_while(&mut self, flag: Arc<AtomicBool>) {
        self.keeps_expired = flag;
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

    /// Moves a few large values to new allocations, and says whether the pass over them goes on.
    pub fn defragment(&mut self) -> bool {
        self.heap.defragment()
    }

    fn resident_memory(&self) -> usize {
        self.pool.charged() + self.heap.charged()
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
