//! The SSD tier: a log of segments in one file, with its index in RAM.
//!
//! ```text
//! RAM ─ demote ─▶ writer ─▶ │ segment │ segment │ ··· │ ─▶ load ─ promote ─▶ RAM
//!                   ▲              │ the dirtiest, or the oldest
//!                   └─ survivors ─ reclaim
//!
//! catalog: index (hash ─▶ place) and space (the books on the segments)
//! ```
//!
//! A promoted item keeps its record, so it leaves RAM again without a write. Any change to a key
//! removes its record and calls off its loads: that is how a write overtakes a read or a demotion.
//!
//! The tier only asks for I/O. Between runs, `folder` and `image` keep it.

mod archive;
mod catalog;
mod copies;
mod demote;
mod file;
mod folder;
mod frames;
mod geometry;
mod header;
mod holds;
mod image;
mod index;
mod io;
mod load;
mod names;
mod place;
mod reclaim;
mod record;
mod rereads;
mod space;
mod sweep;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use archive::Archive;
use catalog::Catalog;
pub(crate) use demote::{Demotion, Mode};
pub use file::{SegmentFile, SsdBackend};
pub use folder::{Folder, Volume};
pub(crate) use folder::{Past, failed};
pub use geometry::Geometry;
pub use header::Domain;
pub use holds::Hold;
use holds::Holds;
pub(crate) use image::ImageReader;
pub use io::{Device, Io, Transfer};
use io::{Done, Purpose, Queue};
pub(crate) use load::{Goal, Loaded};
use rereads::Rereads;
use shale_sync::Stamps;
use space::Space;
use writer::Writer;

use crate::budget::Budget;
use crate::eviction::Evictable;
use crate::expiry::Millis;
use crate::key::KeyHasher;
use crate::shard::{self, DbStats, Effort};

/// How often a write that failed is tried again.
const RETRY_INTERVAL: Millis = 1000;

/// A key, by the number of its database in items and its hash. Two keys with one hash would count
/// as one here, which loses a value and shows no wrong one. The hash is keyed and has 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Id {
    pub db: u8,
    pub hash: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct TierStats {
    /// Those that are in RAM too included.
    pub keys: u64,
    pub bytes: u64,
    pub index_bytes: u64,
    pub hits: u64,
    pub reads: u64,
    pub blocking_reads: u64,
    pub bytes_read: u64,
    pub writes: u64,
    pub bytes_written: u64,
    pub promotions: u64,
    pub demotions: u64,
    pub evictions: u64,
    pub expirations: u64,
    /// Items that the limit on writes kept out.
    pub turned_away: u64,
    pub errors: u64,
}

/// Why a key leaves the tier without a write.
#[derive(Clone, Copy)]
enum Loss {
    Expired,
    Evicted,
    Damaged,
}

pub(crate) struct Tier {
    budget: Arc<Budget>,
    hasher: KeyHasher,
    pub stamps: Option<Arc<Stamps>>,
    /// As in the shard.
    pub names_losses: bool,
    pub losses: Vec<shard::Loss>,
    /// What has expired by this time may be removed.
    now: Millis,
    /// The latest time so far. `now` stands still while a command waits, which must not stop the writes.
    clock: Millis,
    catalog: Catalog,
    queue: Queue,
    writer: Writer,
    intake: demote::Intake,
    reclaim: reclaim::Reclaim,
    sweep: sweep::Sweep,
    loads: AHashMap<(Id, Goal), load::Load>,
    /// How many loads there have been.
    tickets: u64,
    names: names::Names,
    /// While the shard is being captured.
    copies: Option<Box<copies::Copies>>,
    pub holds: Holds,
    pub rereads: Rereads,
    /// The most memory that the catalog should have.
    index_limit: usize,
    retry_at: Millis,
    charged: usize,
    pub stats: TierStats,
    /// The saved keys that may not be evicted, and that a start had no room for.
    pub homeless: usize,
}

impl Tier {
    /// `write_limit` is in bytes a second.
    pub fn new(
        device: Arc<dyn Device>,
        Geometry { segment_size, segments }: Geometry,
        write_limit: Option<u64>,
        (budget, hasher, evictable): (Arc<Budget>, KeyHasher, Evictable),
    ) -> Self {
        let mut tier = Self {
            catalog: Catalog::new(Space::new(segments, segment_size, evictable, fastrand::u64(..))),
            queue: Queue::new(device),
            writer: Writer::default(),
            intake: demote::Intake::new(write_limit),
            reclaim: reclaim::Reclaim::default(),
            sweep: sweep::Sweep::default(),
            loads: AHashMap::new(),
            tickets: 0,
            names: names::Names::default(),
            copies: None,
            holds: Holds::new(&budget),
            rereads: Rereads::default(),
            index_limit: Self::index_limit(&budget),
            retry_at: 0,
            charged: 0,
            stats: TierStats::default(),
            homeless: 0,
            stamps: None,
            names_losses: false,
            losses: Vec::new(),
            now: 0,
            clock: 0,
            budget,
            hasher,
        };
        tier.recharge();
        tier
    }

    fn index_limit(budget: &Budget) -> usize {
        budget.share() / 8 * 5
    }

    /// Takes up the budget's current limit and a rule for eviction. Returns the old rule.
    pub fn retune(&mut self, evictable: Evictable) -> Evictable {
        self.index_limit = Self::index_limit(&self.budget);
        self.holds.follow(&self.budget);
        self.reclaim.try_again();
        std::mem::replace(&mut self.catalog.space.evictable, evictable)
    }

    #[inline]
    pub fn at(&mut self, now: Millis, clock: Millis) -> &mut Self {
        (self.now, self.clock) = (now, self.clock.max(clock));
        self
    }

    pub fn charged(&self) -> usize {
        self.charged
    }

    /// Follows whatever changes the tier's memory. Loads are charged on their own.
    fn recharge(&mut self) {
        // One more buffer is for the segment that is being emptied.
        let buffers = (writer::BUFFERS + 1) * self.catalog.space.segment_size;
        let memory = self.catalog.memory() + buffers + self.names.memory();
        self.budget.recharge(std::mem::replace(&mut self.charged, memory), memory);
    }

    pub fn stats(&self) -> TierStats {
        TierStats {
            keys: self.catalog.tables.iter().map(|table| table.index.len() as u64).sum(),
            bytes: self.catalog.space.live,
            index_bytes: self.catalog.memory() as u64,
            ..self.stats
        }
    }

    pub fn reset_stats(&mut self) {
        self.stats = TierStats::default();
    }

    /// Of the keys that are not in RAM too.
    pub fn db_stats(&self, db: u8) -> DbStats {
        self.catalog.table(db).size
    }

    /// All its keys record lower numbers than this.
    pub fn databases(&self) -> usize {
        self.catalog.tables.len()
    }

    /// The keys of all databases that are not in RAM too.
    pub fn keys(&self) -> usize {
        self.catalog.tables.iter().map(|table| table.size.keys).sum()
    }

    #[inline]
    pub fn prefetch_leaf(&self, id: Id) {
        self.catalog.table(id.db).index.prefetch_leaf(id.hash);
    }

    #[inline]
    pub fn prefetch_chunk(&self, id: Id) {
        self.catalog.table(id.db).index.prefetch_chunk(id.hash);
    }

    pub fn has_record(&self, id: Id) -> bool {
        self.catalog.get(id).is_some()
    }

    /// Whether a key that RAM lacks is here at `now`. `None` if only its record can tell.
    #[inline]
    pub fn contains(&self, id: Id, now: Millis) -> Option<bool> {
        let Some(place) = self.catalog.get(id).filter(|place| !place.is_in_ram()) else {
            return Some(false);
        };
        match self.catalog.deadline(id, place) {
            Some([_, latest]) if now > latest => Some(false),
            Some([earliest, _]) if now > earliest => None,
            _ => Some(true),
        }
    }

    /// Forgets a key that has changed or gone.
    #[inline]
    pub fn remove(&mut self, id: Id) {
        if self.copies.is_some() {
            self.settle_copy(id);
        }
        self.call_off_spill(|spilled| spilled == id);
        if self.catalog.remove(id).is_some() {
            self.call_off_loads(id);
            self.names.forget(id);
            self.recharge();
        }
    }

    /// Removes a record. If RAM lacks the key, that is its end.
    fn lose(&mut self, id: Id, loss: Loss) {
        self.lose_named(id, loss, None);
    }

    /// If losses are named and the name is neither given nor known, this blocks to read it.
    fn lose_named(&mut self, id: Id, loss: Loss, name: Option<&[u8]>) {
        if self.is_only_here(id) {
            if self.names_losses && !matches!(loss, Loss::Damaged) {
                let key = name.or_else(|| Some(self.name(id, 0)?.0)).map(Box::from);
                let is_expired = matches!(loss, Loss::Expired);
                self.losses.extend(key.map(|key| shard::Loss { db: id.db, key, is_expired }));
            }
            self.stamps.iter().for_each(|stamps| stamps.revoke(id.hash));
            match loss {
                Loss::Expired => self.stats.expirations += 1,
                Loss::Evicted => self.stats.evictions += 1,
                Loss::Damaged => {}
            }
        }
        self.remove(id);
    }

    fn is_only_here(&self, id: Id) -> bool {
        self.catalog.get(id).is_some_and(|place| !place.is_in_ram())
    }

    pub fn flush(&mut self, db: u8) {
        self.call_off_spill(|spilled| spilled.db == db);
        let loading: Vec<_> =
            self.loads.keys().map(|&(id, _)| id).filter(|id| id.db == db).collect();
        loading.into_iter().for_each(|id| self.call_off_loads(id));
        self.names.clear();
        self.catalog.flush(db);
    }

    /// Counts an error. Past the first few, ever fewer are logged.
    #[cold]
    pub fn note_error(&mut self, what: std::fmt::Arguments<'_>) {
        self.stats.errors += 1;
        if self.stats.errors <= 8 || self.stats.errors.is_power_of_two() {
            tracing::warn!("SSD error {}: {what}", self.stats.errors);
        }
    }

    pub fn take_io(&mut self) -> Option<Io> {
        self.queue.requests.pop_front()
    }

    /// Performs the I/O that nobody has taken, and blocks meanwhile. Says whether there was any.
    pub fn perform_io(&mut self) -> bool {
        let requests = std::mem::take(&mut self.queue.requests);
        requests.into_iter().map(|io| io.perform(&*self.queue.device)).count() > 0
    }

    /// Takes in one finished transfer, waiting for it as long as `patience`. It may give an item.
    pub fn next_completion(
        &mut self,
        patience: Option<Duration>,
    ) -> Option<(Effort, Option<Loaded>)> {
        let Done { purpose, buffer, result } = match patience {
            None => self.queue.completions.try_recv().ok()?,
            Some(patience) => self.queue.completions.recv_timeout(patience).ok()?,
        };
        match purpose {
            Purpose::Fetch(fetch) => return Some(self.note_fetched(fetch, &buffer, result)),
            Purpose::Empty => self.note_victim_read(buffer, result),
            Purpose::Store { segment } => {
                self.writer.note_written(segment, result.is_ok(), &mut self.catalog.space);
                self.stats.writes += u64::from(result.is_ok());
                match result {
                    Ok(()) => self.stats.bytes_written += self.catalog.space.segment_size as u64,
                    Err(error) => self.note_error(format_args!("cannot write a segment: {error}")),
                }
            }
        }
        Some((1, None))
    }

    pub fn tick(&mut self) {
        if self.writer.is_failing() && self.clock >= self.retry_at {
            self.retry_at = self.clock + RETRY_INTERVAL;
            self.writer.send(&self.catalog.space, &mut self.queue, true);
        }
        self.names.tick();
        self.recharge();
    }

    /// Does one piece of the work that frees segments, if any can be done now.
    pub fn work(&mut self) -> Option<Effort> {
        // Flushed and expired records go before any live one does.
        let effort =
            self.catalog.shed().then_some(128).or_else(|| self.sweep()).or_else(|| self.reclaim());
        self.recharge();
        effort
    }

    /// From now on it evicts nothing and promotes nothing. Writes that failed get a last try.
    pub fn prepare_to_stop(&mut self) {
        self.set_mode(Mode::Preserving);
        self.loads.clear();
        self.writer.send(&self.catalog.space, &mut self.queue, true);
    }

    /// Has the open segment written.
    pub fn seal(&mut self) {
        self.call_off_spill(|_| true);
        self.writer.seal(&self.catalog.space, &mut self.queue);
    }

    pub fn is_all_written(&self) -> bool {
        !self.writer.is_writing() && !self.writer.is_failing()
    }

    /// Whether a transfer is under way that demotions may be waiting for.
    pub fn is_transferring(&self) -> bool {
        self.writer.is_writing() || self.reclaim.is_reading()
    }

    /// Whether [`Tier::work`] should be called soon.
    pub fn has_work(&self) -> bool {
        self.catalog.has_retired()
            || self.wants_reclaim()
            || self.reclaim.is_sorting()
            || self.names_losses && self.can_sweep_on()
    }
}

impl Drop for Tier {
    fn drop(&mut self) {
        self.budget.refund(self.charged);
    }
}
