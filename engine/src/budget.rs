//! The memory limit that all shards share, and the choice of which shard gives memory up.
//!
//! A write asks for room before it starts and then never fails for lack of budget, so commands
//! stay atomic. Every atomic here is a tally or a hint; none guards other memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize, fence};

use crate::Error;
use crate::eviction::{Balance, Front, Order, Stage};
use crate::expiry::Millis;
use crate::limits::Limits;
use crate::pool::arena_size;
use crate::savings::Savings;
use crate::sleepers::{Outlook, Sleepers};
use crate::turns::Turns;

/// The least memory that a shard can work in, in pages.
const MIN_PAGES: usize = 64;
/// Evicting, sweeping or rebuilding a page this large takes under a millisecond.
pub(crate) const MAX_PAGE: usize = 64 << 10;
/// Enough segments that the small queue and the open segments are fine-grained.
const PAGES_PER_SHARD: usize = 256;
/// How far past the limit the commands that Redis allows in a full server may take it.
const OVERDRAFT: usize = 8 << 20;

/// The answer to a request for memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Ready,
    /// Memory is being reclaimed: ask again.
    Busy,
    /// The request would not fit even if all that may go went.
    Full,
}

/// Who can do something about a shortage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Giver {
    Peer(usize),
    /// The asker, by evicting from this stage.
    Asker(Stage),
    /// Nothing may be evicted, but the request fits in the gaps.
    Unneeded,
    Nobody,
}

/// What a shard tells the others about its memory.
#[derive(Clone, Copy)]
pub(crate) struct Report {
    pub fronts: [Front; Stage::ALL.len()],
    /// The bytes that eviction may free, with the index and history that would go with them.
    pub evictable: usize,
    /// The same for the items that may not be evicted, and what the SSD tier takes.
    pub kept: usize,
    /// The part of `kept` that is in RAM only for commands that wait.
    pub held: usize,
    /// Bytes that are charged, hold nothing and are in no front's weight.
    pub gaps: usize,
    /// Bytes of removed values and flushed keys, which are being freed.
    pub doomed: usize,
    /// From when the shard can free memory without losing a live key.
    pub tidy_at: Millis,
}

#[derive(Default)]
#[repr(align(128))]
struct Notice {
    weights: [AtomicUsize; Stage::ALL.len()],
    stamps: [AtomicU64; Stage::ALL.len()],
    evictable: AtomicUsize,
    kept: AtomicUsize,
    held: AtomicUsize,
    gaps: AtomicUsize,
    doomed: AtomicUsize,
    tidy_at: AtomicU64,
}

/// It ends when it is dropped.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
    is_loan: bool,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.on_loan.fetch_sub(if self.is_loan { self.bytes } else { 0 }, Relaxed);
        self.budget.refund(self.bytes);
    }
}

/// One memory limit for a group of shards.
pub struct Budget {
    limits: Limits,
    reach: usize,
    page_size: usize,
    overdraft: AtomicUsize,
    used: AtomicUsize,
    clock: AtomicU64,
    /// Bytes that stalled writes are waiting for.
    wanted: AtomicUsize,
    promised: AtomicUsize,
    /// The part of `used` that is for items on their way from the SSD.
    on_loan: AtomicUsize,
    /// The commands that need more keys in RAM than their shards allow.
    pub(crate) turns: Arc<Turns>,
    pub(crate) savings: Arc<Savings>,
    pub(crate) balance: Balance,
    sleepers: Sleepers,
    notices: Box<[Notice]>,
}

impl Budget {
    pub fn new(limit: usize, shards: usize) -> Result<Self, Error> {
        let min_page = shale_numa::page_size();
        let minimum = shards * MIN_PAGES * min_page;
        if limit < minimum {
            return Err(Error::BudgetTooSmall { minimum });
        }
        let page_size = 1 << (limit / shards / PAGES_PER_SHARD).clamp(min_page, MAX_PAGE).ilog2();
        Ok(Self::unused(Limits::new(limit, shards, page_size, true), limit, page_size, shards))
    }

    fn unused(limits: Limits, reach: usize, page_size: usize, shards: usize) -> Self {
        Self {
            limits,
            reach,
            page_size,
            overdraft: AtomicUsize::new(OVERDRAFT),
            used: AtomicUsize::new(0),
            clock: AtomicU64::new(0),
            wanted: AtomicUsize::new(0),
            promised: AtomicUsize::new(0),
            on_loan: AtomicUsize::new(0),
            turns: Arc::default(),
            balance: Balance::default(),
            sleepers: Sleepers::new(shards),
            savings: Arc::new(Savings::new(shards * page_size)),
            notices: (0..shards)
                .map(|_| Notice { tidy_at: Millis::MAX.into(), ..Notice::default() })
                .collect(),
        }
    }

    /// Lets the limit be raised to `reach`, or to a part of that if the address space is short.
    /// Each shard is taken to come with a [scratch](Budget::scratch) one.
    pub fn with_reach(self, reach: usize) -> Self {
        // As much again is left for the heap.
        let is_affordable =
            |&reach: &usize| shale_numa::can_reserve(4 * self.notices.len() * arena_size(reach));
        let halves = std::iter::successors(Some(reach), |reach| Some(reach / 2));
        let reach = halves.take_while(|&reach| reach > self.reach).find(is_affordable);
        Self { reach: reach.unwrap_or(self.reach), ..self }
    }

    /// A budget of the same shape with a tally of its own, for values that are passing through.
    pub fn scratch(&self) -> Self {
        let limits = Limits::new(self.reach, 1, self.page_size, false);
        Self::unused(limits, self.reach, self.page_size, 1)
    }

    pub fn limit(&self) -> usize {
        self.limits.limit()
    }

    /// The highest limit that the shards' arenas have room for.
    pub fn reach(&self) -> usize {
        self.reach
    }

    /// Moves the limit, up to the reach. Each shard must then [follow](crate::shard::Shard::retune).
    pub fn set_limit(&self, limit: usize) {
        self.limits.set(limit.min(self.reach), self.used());
    }

    /// Whether the use has yet to come under a limit that has fallen.
    #[inline]
    pub(crate) fn is_shrinking(&self) -> bool {
        self.limits.is_shrinking()
    }

    /// Keeps new writes from taking what has been freed since the limit fell.
    pub(crate) fn secure_gains(&self) {
        let wanted = self.wanted.load(Relaxed).min(self.limits.mark());
        self.limits.descend(self.used() + wanted);
    }

    /// The limit, divided evenly among the shards.
    pub(crate) fn share(&self) -> usize {
        self.limit() / self.notices.len()
    }

    /// The same for sizing what reads work with, which they need under any limit.
    pub(crate) fn working_share(&self) -> usize {
        self.share().max(MIN_PAGES * shale_numa::page_size())
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// The size of a segment, and of an index table.
    pub fn page_size(&self) -> usize {
        self.page_size
    }

    pub(crate) fn huge_pages(&self) -> bool {
        self.limits.huge_pages()
    }

    /// How many free pages a shard may keep resident.
    pub(crate) fn spare_pages(&self) -> usize {
        self.limits.spare_pages()
    }

    pub(crate) fn charge(&self, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
        self.clock.fetch_add(bytes as u64, Relaxed);
    }

    /// The bytes ever charged: a clock by which the ages of segments compare across shards.
    #[inline]
    pub fn clock(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    pub(crate) fn refund(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    #[inline]
    pub(crate) fn recharge(&self, from: usize, to: usize) {
        if to > from {
            self.charge(to - from);
        } else if to < from {
            self.refund(from - to);
        }
    }

    /// Charges for an item that is being loaded, and could be evicted afterwards.
    pub(crate) fn lend(self: &Arc<Self>, bytes: usize) -> Charge {
        self.on_loan.fetch_add(bytes, Relaxed);
        let mut charge = self.pin(bytes);
        charge.is_loan = true;
        charge
    }

    /// Charges for values that no shard can free.
    pub fn pin(self: &Arc<Self>, bytes: usize) -> Charge {
        self.used.fetch_add(bytes, Relaxed);
        Charge { budget: self.clone(), bytes, is_loan: false }
    }

    pub(crate) fn on_loan(&self) -> usize {
        self.on_loan.load(Relaxed)
    }

    /// The bytes that can be evicted once the commands that wait have run.
    pub fn held(&self) -> usize {
        self.total(|it| &it.held)
    }

    pub fn overdraft(&self) -> usize {
        self.overdraft.load(Relaxed)
    }

    pub fn set_overdraft(&self, bytes: usize) {
        self.overdraft.store(bytes, Relaxed);
    }

    /// Whether `bytes` more would stay within the overdraft.
    pub fn could_overdraw(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.overdraft_limit()
    }

    /// The same once the loads that are under way have ended, and their items have left again.
    pub(crate) fn could_overdraw_after_loads(&self, bytes: usize) -> bool {
        let passing = self.on_loan() + self.held() + self.total(|it| &it.evictable);
        self.on_loan() > 0 && self.used().saturating_sub(passing) + bytes <= self.overdraft_limit()
    }

    fn overdraft_limit(&self) -> usize {
        self.limit().max(self.limits.ceiling()) + self.overdraft()
    }

    /// Changes the charge for memory that no shard holds, such as the allocator's unused slots.
    pub fn change_overhead(&self, from: usize, to: usize) {
        self.used.fetch_add(to.wrapping_sub(from), Relaxed);
    }

    pub(crate) fn change_wanted(&self, from: usize, to: usize) {
        self.wanted.fetch_add(to.wrapping_sub(from), Relaxed);
    }

    /// Whether any write is waiting for memory.
    pub fn has_waiters(&self) -> bool {
        self.wanted.load(Relaxed) > 0
    }

    /// While this stays the same, a request that has to wait would be told so again.
    pub fn outlook(&self) -> Outlook {
        let levels =
            [self.used(), self.on_loan(), self.promised.load(Relaxed), self.limits.ceiling()];
        let shards =
            self.notices.iter().flat_map(|Notice { evictable, held, doomed, tidy_at, .. }| {
                let is_untidy = usize::from(tidy_at.load(Relaxed) == 0);
                [evictable.load(Relaxed), held.load(Relaxed), doomed.load(Relaxed), is_untidy]
            });
        let sizes = levels.into_iter().chain(shards).chain([self.savings.saved()]);
        Outlook::of(sizes.map(|it| it as u64).chain([self.turns.current(), self.savings.current()]))
    }

    /// Has [`Budget::wake`] name a core once `outlook` has changed. Says whether it still holds.
    pub fn sleep(&self, core: usize, outlook: Outlook) -> bool {
        self.sleepers.add(core, outlook);
        self.outlook() == outlook
    }

    #[inline]
    pub fn has_sleepers(&self) -> bool {
        self.sleepers.has_any()
    }

    /// The cores that should ask again. Call it after any work, while there are sleepers.
    pub fn wake(&self) -> impl Iterator<Item = usize> {
        self.sleepers.wake(self.outlook())
    }

    /// Whether memory should be reclaimed before `bytes` more are used.
    #[inline]
    pub fn is_short(&self, bytes: usize) -> bool {
        self.used() + bytes.max(self.wanted.load(Relaxed)) > self.limits.mark()
    }

    /// Whether `bytes` more can be used right now.
    #[inline]
    pub fn fits(&self, bytes: usize) -> bool {
        self.fits_with_savings(bytes + self.savings.saved())
    }

    /// The same for the request that has been saved up for.
    #[inline]
    pub(crate) fn fits_with_savings(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.limits.ceiling()
    }

    /// Whether `bytes` fit now or once all that may be evicted is gone.
    pub fn could_hold(&self, bytes: usize) -> bool {
        !self.is_short(bytes) || self.holds_without(bytes, 0, false)
    }

    /// Like [`Budget::could_hold`], but it also counts on what is being freed and compacted.
    pub fn might_hold(&self, bytes: usize) -> bool {
        let is_compacting = || self.notices.iter().any(|notice| notice.tidy_at.load(Relaxed) == 0);
        !self.is_short(bytes)
            || self.holds_without(bytes, self.total(|it| &it.doomed), is_compacting())
    }

    fn holds_without(&self, bytes: usize, freed: usize, gaps_close: bool) -> bool {
        let (evictable, gaps) = (self.total(|it| &it.evictable), self.total(|it| &it.gaps));
        let freed = freed + self.held();
        let fixed = if evictable > self.limits.mark() && self.is_shrinking() {
            // The overheads are still those of the old limit, and will fall with the data.
            self.total(|it| &it.kept).saturating_sub(freed)
        } else {
            self.used().saturating_sub(evictable + freed + self.on_loan())
        };
        (gaps_close || fixed + bytes <= self.limits.target())
            && fixed.saturating_sub(gaps) + bytes.max(1) <= self.limits.mark()
    }

    /// Sets room aside while a large value is being built, so that no other shard counts on it.
    pub fn try_promise(&self, bytes: usize) -> bool {
        // A promise that is seen to have ended has its charge seen too.
        let fits = self.fits(self.promised.fetch_add(bytes, AcqRel) + bytes);
        if !fits {
            self.end_promise(bytes);
        }
        fits
    }

    pub fn end_promise(&self, bytes: usize) {
        self.promised.fetch_sub(bytes, AcqRel);
    }

    /// The size past which a growing value would only bring on its own eviction.
    #[inline]
    pub fn largest_evictable(&self) -> usize {
        self.limits.mark() / 8 * 7
    }

    /// The share of the evictable memory that S3-FIFO's small queue has adapted to.
    pub fn small_queue_share(&self) -> f64 {
        self.balance.share()
    }

    /// Follows a lookup of a key that RAM lacks.
    #[inline]
    pub fn note_miss(&self, hash: u64) {
        self.balance.note_miss(hash);
    }

    /// By shard.
    pub(crate) fn fronts(&self, stage: Stage) -> impl Iterator<Item = Front> {
        self.notices.iter().map(move |notice| Front {
            weight: notice.weights[stage as usize].load(Relaxed),
            stamp: notice.stamps[stage as usize].load(Relaxed),
        })
    }

    fn total(&self, field: impl Fn(&Notice) -> &AtomicUsize) -> usize {
        self.notices.iter().map(|notice| field(notice).load(Relaxed)).sum()
    }

    pub(crate) fn publish(&self, shard: usize, report: Report) {
        let notice = &self.notices[shard];
        // What has turned from evictable into garbage must at all times show as one of the two.
        if report.tidy_at == 0 {
            notice.tidy_at.store(0, Relaxed);
            fence(Release);
        }
        for (stage, front) in report.fronts.iter().enumerate() {
            notice.weights[stage].store(front.weight, Relaxed);
            notice.stamps[stage].store(front.stamp, Relaxed);
        }
        notice.evictable.store(report.evictable, Relaxed);
        notice.kept.store(report.kept, Relaxed);
        notice.held.store(report.held, Relaxed);
        notice.gaps.store(report.gaps, Relaxed);
        notice.doomed.store(report.doomed, Relaxed);
        notice.tidy_at.store(report.tidy_at, Release);
    }

    /// Picks who frees memory for `bytes`, once `asker` has no garbage of its own.
    ///
    /// Garbage anywhere goes before any live key. After that `order` decides.
    pub(crate) fn giver(&self, asker: usize, bytes: usize, now: Millis, order: Order) -> Giver {
        if bytes > self.limits.mark() {
            return Giver::Nobody;
        }
        let shards = 0..self.notices.len();
        let untidy = |&shard: &usize| self.notices[shard].tidy_at.load(Acquire) <= now;
        // A peer may evict and free between two looks, so a refusal takes a second round.
        for is_final in [false, true] {
            if let Some(shard) = shards.clone().filter(|&shard| shard != asker).find(untidy) {
                return Giver::Peer(shard);
            }
            if self.could_hold(bytes) {
                break;
            }
            if is_final {
                return Giver::Nobody;
            }
            fence(Acquire);
        }
        match order.choose(asker, |stage| self.fronts(stage)) {
            Some((shard, stage)) if shard == asker => Giver::Asker(stage),
            Some((shard, _)) => Giver::Peer(shard),
            None => Giver::Unneeded,
        }
    }

    /// What the stalled writes need, or the first of them if that cannot be had at once.
    pub(crate) fn demand(&self) -> usize {
        let all = self.wanted.load(Relaxed);
        if self.could_hold(all) { all } else { self.savings.goal() }
    }
}
