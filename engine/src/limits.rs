//! A budget's limit and the levels below it, which can change while the shards run.
//!
//! ```text
//! 0 ──────────────────── mark ──────── ceiling ─────── limit
//!    writes just run       writes run,     spare pages
//!                          shards reclaim
//! ```
//!
//! When the limit falls, the mark falls with it at once. The ceiling follows the use down, so
//! writes need not wait until all of the excess has gone.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use shale_numa::HUGE_PAGE;

/// Below this share, an unused part of a huge page would be a noticeable loss.
const HUGE_PAGES_FROM: usize = 128 << 20;
const MAX_HEADROOM: usize = 64 << 20;
/// A first key takes a segment and an index table, so under a lower limit nothing can be stored.
const MIN_USEFUL_PAGES: usize = 4;

#[derive(Default)]
pub(crate) struct Limits {
    shards: usize,
    page_size: usize,
    allows_huge_pages: bool,
    limit: AtomicUsize,
    mark: AtomicUsize,
    ceiling: AtomicUsize,
    /// Where the ceiling comes to rest.
    target: AtomicUsize,
    huge_pages: AtomicBool,
}

impl Limits {
    pub fn new(limit: usize, shards: usize, page_size: usize, allows_huge_pages: bool) -> Self {
        let limits = Self { shards, page_size, allows_huge_pages, ..Self::default() };
        limits.set(limit, 0);
        limits
    }

    /// Moves the limit, with `used` bytes in use.
    pub fn set(&self, limit: usize, used: usize) {
        self.limit.store(limit, Relaxed);
        let is_ample = limit / self.shards >= HUGE_PAGES_FROM;
        self.huge_pages.store(self.allows_huge_pages && is_ample, Relaxed);
        let page_each = self.shards * self.page_size;
        let headroom = (limit / 128).min(MAX_HEADROOM).max(2 * page_each);
        // Pages that were sized for a much higher limit would leave no room for data. The
        // ceiling is then above the limit, since a write may wait for ever without its headroom.
        let margin = (self.spare_pages() * page_each + headroom).min(limit / 8);
        let (mark, target) = if limit < MIN_USEFUL_PAGES * self.page_size {
            (0, 0)
        } else {
            (limit - margin, limit - margin + headroom)
        };
        self.mark.store(mark, Relaxed);
        self.target.store(target, Relaxed);
        self.ceiling.fetch_max(target, Relaxed);
        self.descend(used);
    }

    /// Lowers the ceiling as far as leaves the usual headroom above `needed`.
    pub fn descend(&self, needed: usize) {
        if self.is_shrinking() {
            self.ceiling.fetch_min(self.target() + needed.saturating_sub(self.mark()), Relaxed);
        }
    }

    /// Whether the use has yet to come under a limit that has fallen.
    #[inline]
    pub fn is_shrinking(&self) -> bool {
        self.ceiling() > self.target()
    }

    #[inline]
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    #[inline]
    pub fn mark(&self) -> usize {
        self.mark.load(Relaxed)
    }

    #[inline]
    pub fn ceiling(&self) -> usize {
        self.ceiling.load(Relaxed)
    }

    #[inline]
    pub fn target(&self) -> usize {
        self.target.load(Relaxed)
    }

    pub fn huge_pages(&self) -> bool {
        self.huge_pages.load(Relaxed)
    }

    /// How many free pages a shard may keep resident.
    pub fn spare_pages(&self) -> usize {
        2 + if self.huge_pages() { HUGE_PAGE / self.page_size } else { 0 }
    }
}
