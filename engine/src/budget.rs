//! The memory limit that all shards share, and the choice of which shard gives memory up.
//!
//! ```text
//! 0 ──────────────────── mark ──────── ceiling ─────── limit
//!    writes just run       writes run,     spare pages
//!                          shards reclaim
//! ```
//!
//! A write asks for room before it starts and then never fails for lack of budget, so commands
//! stay atomic. Every atomic here is a tally or a hint; none guards other memory.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use shale_numa::HUGE_PAGE;

use crate::Error;
use crate::expiry::Millis;

/// The least memory that a shard can work in, in pages.
const MIN_PAGES: usize = 64;
/// Evicting, sweeping or rebuilding a page this large takes well under a millisecond.
pub(crate) const MAX_PAGE: usize = 128 << 10;
/// Enough segments that the small queue and the open segments are fine-grained.
const PAGES_PER_SHARD: usize = 256;
/// Below this share, an unused part of a huge page would be a noticeable loss.
const HUGE_PAGES_FROM: usize = 128 << 20;
const MAX_HEADROOM: usize = 64 << 20;
/// One turnover of a shard's evictable memory, in the unit of [`Report::turnover`].
pub(crate) const LAP: u64 = 1 << 24;
/// How far ahead a shard may be and still evict for itself, which spares it a message.
const LEAD: u64 = LAP / 32;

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
    Shard(usize),
    /// Nothing may be evicted, but the request fits in the gaps.
    Unneeded,
    Nobody,
}

/// What a shard tells the others about its memory.
#[derive(Clone, Copy)]
pub(crate) struct Report {
    /// Bytes that eviction may free.
    pub evictable: usize,
    /// Bytes that are charged, hold nothing and are not part of `evictable`.
    pub gaps: usize,
    /// From when the shard can free memory without losing a live key.
    pub tidy_at: Millis,
    /// How many times over the shard will have evicted its contents after its next eviction.
    pub turnover: u64,
}

#[derive(Default)]
#[repr(align(128))]
struct Notice {
    evictable: AtomicUsize,
    gaps: AtomicUsize,
    tidy_at: AtomicU64,
    turnover: AtomicU64,
}

/// One memory limit for a group of shards.
pub struct Budget {
    limit: usize,
    ceiling: usize,
    mark: usize,
    page_size: usize,
    huge_pages: bool,
    used: AtomicUsize,
    /// Bytes that stalled writes are waiting for.
    wanted: AtomicUsize,
    notices: Box<[Notice]>,
}

impl Budget {
    pub fn new(limit: usize, shards: usize) -> Result<Self, Error> {
        let min_page = shale_numa::page_size();
        let minimum = shards * MIN_PAGES * min_page;
        if limit < minimum {
            return Err(Error::BudgetTooSmall { minimum });
        }
        let share = limit / shards;
        let page_size = 1 << (share / PAGES_PER_SHARD).clamp(min_page, MAX_PAGE).ilog2();
        let mut budget = Self {
            limit,
            ceiling: limit,
            mark: limit,
            page_size,
            huge_pages: share >= HUGE_PAGES_FROM,
            used: AtomicUsize::new(0),
            wanted: AtomicUsize::new(0),
            notices: (0..shards)
                .map(|_| Notice { tidy_at: Millis::MAX.into(), ..Notice::default() })
                .collect(),
        };
        budget.ceiling -= shards * budget.spare_pages() * page_size;
        budget.mark = budget.ceiling - (limit / 128).min(MAX_HEADROOM).max(shards * 2 * page_size);
        Ok(budget)
    }

    /// A budget of the same shape with a tally of its own, for values that are passing through.
    pub fn scratch(&self) -> Self {
        Self {
            huge_pages: false,
            used: AtomicUsize::new(0),
            wanted: AtomicUsize::new(0),
            notices: Box::new([Notice::default()]),
            ..*self
        }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// The size of a segment, and of an index table.
    pub fn page_size(&self) -> usize {
        self.page_size
    }

    pub(crate) fn huge_pages(&self) -> bool {
        self.huge_pages
    }

    /// How many free pages a shard may keep resident.
    pub(crate) fn spare_pages(&self) -> usize {
        2 + if self.huge_pages { HUGE_PAGE / self.page_size } else { 0 }
    }

    pub(crate) fn charge(&self, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn refund(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    pub(crate) fn change_wanted(&self, from: usize, to: usize) {
        self.wanted.fetch_add(to.wrapping_sub(from), Relaxed);
    }

    /// Whether any write is waiting for memory.
    pub fn has_waiters(&self) -> bool {
        self.wanted.load(Relaxed) > 0
    }

    /// Whether memory should be reclaimed before `bytes` more are used.
    #[inline]
    pub fn is_short(&self, bytes: usize) -> bool {
        self.used() + bytes.max(self.wanted.load(Relaxed)) > self.mark
    }

    /// Whether `bytes` more can be used right now.
    #[inline]
    pub(crate) fn fits(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.ceiling
    }

    /// Whether `bytes` fit now or once all that may be evicted is gone.
    pub fn could_hold(&self, bytes: usize) -> bool {
        if !self.is_short(bytes) {
            return true;
        }
        let evictable: usize = self.notices.iter().map(|shard| shard.evictable.load(Relaxed)).sum();
        let gaps: usize = self.notices.iter().map(|shard| shard.gaps.load(Relaxed)).sum();
        let fixed = self.used().saturating_sub(evictable);
        fixed + bytes <= self.ceiling && fixed.saturating_sub(gaps) + bytes <= self.mark
    }

    pub(crate) fn publish(&self, shard: usize, report: Report) {
        let notice = &self.notices[shard];
        notice.evictable.store(report.evictable, Relaxed);
        notice.gaps.store(report.gaps, Relaxed);
        notice.tidy_at.store(report.tidy_at, Relaxed);
        notice.turnover.store(report.turnover, Relaxed);
    }

    /// The shard that has evicted the least of its contents, and its turnover.
    pub(crate) fn least_turned_over(&self) -> Option<(u64, usize)> {
        (self.notices.iter().enumerate())
            .filter(|(_, notice)| notice.evictable.load(Relaxed) > 0)
            .map(|(shard, notice)| (notice.turnover.load(Relaxed), shard))
            .min()
    }

    /// Picks the shard to free memory for `bytes`, once `asker` has no garbage of its own.
    ///
    /// Garbage anywhere goes before any live key. After that the shards turn their contents over
    /// at one rate, as a single queue would, so memory moves to the shards that are written most.
    pub(crate) fn giver(&self, asker: usize, bytes: usize, now: Millis) -> Giver {
        if bytes > self.mark {
            return Giver::Nobody;
        }
        let untidy = |&shard: &usize| self.notices[shard].tidy_at.load(Relaxed) <= now;
        if let Some(shard) = (0..self.notices.len()).filter(|&shard| shard != asker).find(untidy) {
            return Giver::Shard(shard);
        }
        if !self.could_hold(bytes) {
            return Giver::Nobody;
        }
        let own = &self.notices[asker];
        let close_to = |least: u64| own.turnover.load(Relaxed) <= least + LEAD;
        match self.least_turned_over() {
            Some((least, _)) if own.evictable.load(Relaxed) > 0 && close_to(least) => {
                Giver::Shard(asker)
            }
            Some((_, shard)) => Giver::Shard(shard),
            None => Giver::Unneeded,
        }
    }

    /// What the stalled writes need, as far as it can be had at once.
    pub(crate) fn demand(&self) -> usize {
        self.wanted.load(Relaxed).min(self.mark)
    }
}
