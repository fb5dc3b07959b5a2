//! A shard's arena, handed out a page at a time and charged to the budget.

mod parts;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use parts::MIN_PART;
use shale_numa::{HUGE_PAGE, Region};

use crate::budget::Budget;

/// The number of a page in its arena.
pub(crate) type Page = u32;
/// A byte offset in the arena.
pub(crate) type Address = usize;
/// The number of a cache line in the arena.
pub(crate) type Line = usize;

pub(crate) const LINE: usize = 64;
/// An index slot has this many bits for an address, which caps a shard at 256 GiB.
pub(crate) const ADDRESS_BITS: u32 = 38;
/// What a page costs outside the arena: its segment record, links and directory cells.
const PAGE_OVERHEAD: usize = 256;
/// Address space beyond the limit, for writes that were admitted just below it.
const OVERDRAFT: usize = 64 << 20;

/// There is no memory for a write. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

/// The address space that a shard reserves, to be able to take all of `limit`.
pub(crate) fn arena_size(limit: usize) -> usize {
    let len = limit.saturating_add(limit / 8 + OVERDRAFT);
    len.min(1 << ADDRESS_BITS).next_multiple_of(HUGE_PAGE)
}

pub(crate) struct Pool {
    arena: Region,
    budget: Arc<Budget>,
    page_bits: u32,
    capacity: Page,
    /// Pages from here on have never been used.
    frontier: Page,
    /// Free pages that are still resident.
    spare: Vec<Page>,
    /// Free pages that went back to the kernel. The lowest is reused first, to keep the arena dense.
    vacant: BinaryHeap<Reverse<Page>>,
    /// How many pages of each huge-page-sized chunk are resident.
    resident: Vec<u16>,
    /// Whether it has ever asked for huge pages.
    has_advised: bool,
    taken: usize,
    shared: Vec<parts::SharedPage>,
}

impl Pool {
    pub fn new(budget: Arc<Budget>, node: Option<usize>) -> io::Result<Self> {
        let len = arena_size(budget.reach());
        let page_bits = budget.page_size().ilog2();
        Ok(Self {
            arena: Region::new(len, node)?,
            budget,
            page_bits,
            capacity: (len >> page_bits) as Page,
            frontier: 0,
            spare: Vec::new(),
            vacant: BinaryHeap::new(),
            resident: Vec::new(),
            has_advised: false,
            taken: 0,
            shared: Vec::new(),
        })
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.arena
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.arena
    }

    #[inline]
    pub fn lines(&self) -> &[[u8; LINE]] {
        self.arena.as_chunks().0
    }

    #[inline]
    pub fn lines_mut(&mut self) -> &mut [[u8; LINE]] {
        self.arena.as_chunks_mut().0
    }

    #[inline]
    pub fn page_size(&self) -> usize {
        1 << self.page_bits
    }

    #[inline]
    pub fn start(&self, page: Page) -> Address {
        (page as usize) << self.page_bits
    }

    #[inline]
    pub fn page_of(&self, address: Address) -> Page {
        (address >> self.page_bits) as Page
    }

    #[inline]
    pub fn prefetch(&self, address: Address) {
        shale_numa::prefetch(&self.arena, address);
    }

    #[inline]
    pub fn clock(&self) -> u64 {
        self.budget.clock()
    }

    fn range(&self, page: Page) -> Range<Address> {
        self.start(page)..self.start(page + 1)
    }

    /// The bytes charged for the pages in use.
    pub fn charged(&self) -> usize {
        self.taken * (self.page_size() + PAGE_OVERHEAD)
    }

    /// How many more pages the address space holds.
    pub fn available(&self) -> usize {
        self.capacity as usize - self.taken
    }

    /// Takes a page with any contents, even past the budget: callers have asked for room.
    pub fn take(&mut self) -> Result<Page, OutOfMemory> {
        if self.spare.is_empty() {
            self.restock();
        }
        let page = self.spare.pop().ok_or(OutOfMemory)?;
        self.taken += 1;
        self.budget.charge(self.page_size() + PAGE_OVERHEAD);
        Ok(page)
    }

    pub fn take_zeroed(&mut self) -> Result<Page, OutOfMemory> {
        let page = self.take()?;
        let range = self.range(page);
        self.arena[range].fill(0);
        Ok(page)
    }

    pub fn give_back(&mut self, page: Page) {
        self.taken -= 1;
        self.budget.refund(self.page_size() + PAGE_OVERHEAD);
        if self.spare.len() < self.budget.spare_pages() {
            return self.spare.push(page);
        }
        self.vacate(page);
    }

    /// Lets go of the spare pages that a lower limit has no place for.
    pub fn trim(&mut self) {
        for page in self.spare.split_off(self.budget.spare_pages().min(self.spare.len())) {
            self.vacate(page);
        }
    }

    fn vacate(&mut self, page: Page) {
        let chunk = self.start(page) / HUGE_PAGE;
        if self.resident[chunk] == self.pages_per_chunk() {
            // Otherwise the kernel would fill the hole again to make a huge page.
            self.advise(chunk, false);
        }
        self.resident[chunk] -= 1;
        let range = self.range(page);
        shale_numa::discard(&mut self.arena[range]);
        self.vacant.push(Reverse(page));
    }

    /// Makes a vacant page spare. One touch makes a whole huge page resident, so a chunk that is
    /// all vacant becomes spare together.
    fn restock(&mut self) {
        let Some(first) = self.next_vacant() else { return };
        let chunk = self.start(first) / HUGE_PAGE;
        if chunk == self.resident.len() {
            self.resident.push(0);
        }
        if self.budget.huge_pages() && self.resident[chunk] == 0 {
            for _ in 1..self.pages_per_chunk() {
                let next = self.next_vacant();
                self.spare.extend(next);
            }
        }
        self.spare.push(first);
        self.resident[chunk] += self.spare.len() as u16;
        if self.resident[chunk] == self.pages_per_chunk() {
            self.advise(chunk, true);
        }
    }

    fn next_vacant(&mut self) -> Option<Page> {
        self.vacant.pop().map(|Reverse(page)| page).or_else(|| {
            let page = (self.frontier < self.capacity).then_some(self.frontier)?;
            self.frontier += 1;
            Some(page)
        })
    }

    fn pages_per_chunk(&self) -> u16 {
        (HUGE_PAGE >> self.page_bits) as u16
    }

    fn advise(&mut self, chunk: usize, huge: bool) {
        let applies = if huge { self.budget.huge_pages() } else { self.has_advised };
        if applies {
            self.has_advised = true;
            self.arena.use_huge_pages(chunk * HUGE_PAGE..(chunk + 1) * HUGE_PAGE, huge);
        }
    }
}
