//! The books on a shard's segments: their queues, their garbage and their deadlines.
//!
//! Each queue has an open segment for each expiry class, which items are appended to. A segment's
//! place in its queue is that of its newest item, so no item is evicted ahead of its turn.

mod dates;
mod list;
mod refile;

use std::ops::Range;

use dates::Dates;
use list::Lists;
use refile::Tally;

use crate::eviction::Evictable;
use crate::expiry::{CLASSES, Deadlines, Millis, Schedule};
use crate::numbering::DbSet;
use crate::pool::{Address, OutOfMemory, Page, Pool};

/// Segments are sorted into this many levels by their share of garbage.
pub(crate) const LEVELS: usize = 32;
/// A heap value fills its stub's segment by this fraction of its size. That keeps the segments of
/// one queue comparable in weight, at a cost of a sixteenth at most.
const HEAP_DISCOUNT: usize = 16;
const QUEUES: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Queue {
    #[default]
    Small,
    Main,
    /// Items that may not be evicted.
    Kept,
    /// Items that eviction has come upon while a command was using them.
    Held,
}

impl Queue {
    fn is_evictable(self) -> bool {
        matches!(self, Self::Small | Self::Main)
    }
}

/// What an item adds to its segment.
#[derive(Clone, Copy)]
pub(crate) struct Footprint {
    pub bytes: usize,
    pub heap: usize,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Segment {
    pub queue: Queue,
    /// Whether its items have deadlines.
    expires: bool,
    /// The expiry class that it takes items of, while it is open.
    open_for: Option<u8>,
    /// Its list in `Segments::by_garbage`; 0 is none.
    level: u8,
    /// The databases that have had items here.
    databases: DbSet,
    /// Those of them that were flushed since. Their items are in no index.
    flushed: DbSet,
    pub items: u32,
    /// When its newest item came, by the budget's clock.
    pub stamp: u64,
    /// Where the next item would go.
    end: usize,
    /// The load that it would have if no item had died.
    filled: usize,
    live: usize,
    heap: usize,
    deadlines: Deadlines,
    dates: Dates,
}

impl Segment {
    #[inline]
    pub fn is_flushed(&self, db: u8) -> bool {
        self.flushed.contains(db)
    }

    pub fn may_have(&self, db: u8) -> bool {
        self.databases.contains(db)
    }

    /// Whether it takes items, and has taken one since that time of the budget's clock.
    pub fn is_open_since(&self, clock: u64) -> bool {
        self.open_for.is_some() && self.stamp >= clock
    }

    /// The deadline that a sixteenth of its items do not outlive, or an earlier one.
    pub fn ripe(&self) -> Millis {
        self.deadlines.ripe()
    }

    /// Whether it can be freed without a look at its items.
    pub fn is_disposable(&self) -> bool {
        self.items == 0 || (self.flushed == self.databases && self.heap == 0)
    }

    /// What compacting it would gain.
    #[inline]
    fn garbage(&self, size: usize) -> usize {
        let filled = if self.items == 0 && self.open_for.is_none() { size } else { self.filled };
        filled.min(size).saturating_sub(self.live + self.heap / HEAP_DISCOUNT)
    }
}

pub(crate) struct Segments {
    size: usize,
    /// By page. Pages that are not segments have a default record.
    records: Vec<Segment>,
    open: [[Option<Page>; CLASSES]; QUEUES],
    queues: Lists<QUEUES>,
    /// The bytes that each queue holds, heap values included.
    weights: Tally,
    /// The garbage in each queue.
    garbage: Tally,
    /// The rule that the segments are being sorted by, after it has changed.
    refiling: Option<Evictable>,
    by_garbage: Lists<{ LEVELS + 1 }>,
    /// The levels that have a segment, a bit each.
    levels: u64,
    /// Segments with flushed items, and some that have been swept since, each with its weight if
    /// it may not be evicted.
    flushed: Vec<(Page, usize)>,
    /// The sum of those weights.
    pub flushed_weight: usize,
    pub schedule: Schedule,
    /// The budget's clock when the items were last [dated](Segments::date).
    dated_at: u64,
}

impl Segments {
    pub fn new(size: usize) -> Self {
        Self {
            size,
            records: Vec::new(),
            open: [[None; CLASSES]; QUEUES],
            queues: Lists::new(),
            weights: Tally::default(),
            garbage: Tally::default(),
            refiling: None,
            by_garbage: Lists::new(),
            levels: 0,
            flushed: Vec::new(),
            flushed_weight: 0,
            schedule: Schedule::default(),
            dated_at: 0,
        }
    }

    #[inline]
    pub fn get(&self, page: Page) -> &Segment {
        &self.records[page as usize]
    }

    /// Where the segment's items lie.
    pub fn contents(&self, pool: &Pool, page: Page) -> Range<Address> {
        pool.start(page)..pool.start(page) + self.get(page).end
    }

    pub fn oldest(&self, queue: Queue) -> Option<Page> {
        self.queues.oldest(queue as usize)
    }

    /// Oldest first.
    pub fn queue(&self, queue: Queue) -> impl Iterator<Item = Page> {
        std::iter::successors(self.oldest(queue), |&page| self.queues.newer(page))
    }

    pub fn weight(&self, queue: Queue) -> usize {
        self.weights[queue as usize].iter().sum()
    }

    /// The bytes that one segment holds, heap values included.
    pub fn weight_of(&self, page: Page) -> usize {
        self.size + self.get(page).heap
    }

    /// The same if it may not be evicted, and otherwise 0.
    fn kept_weight_of(&self, page: Page) -> usize {
        let segment = self.get(page);
        if self.is_kept(segment.queue, segment.expires) { self.weight_of(page) } else { 0 }
    }

    /// Those that have items.
    pub fn pages(&self) -> impl Iterator<Item = Page> {
        (0..self.records.len() as Page).filter(|&page| self.get(page).items > 0)
    }

    pub fn evictable(&self) -> usize {
        self.sum(&self.weights, false)
    }

    /// The bytes that may not be evicted.
    pub fn kept(&self) -> usize {
        self.sum(&self.weights, true)
    }

    /// The part of those that is garbage or not yet written.
    #[inline]
    pub fn kept_gaps(&self) -> usize {
        if self.kept() == 0 && !self.is_refiling() {
            return 0;
        }
        let open = self.open[Queue::Kept as usize].iter().flatten();
        let unwritten = open.map(|&page| self.size.saturating_sub(self.get(page).filled));
        self.sum(&self.garbage, true) + unwritten.sum::<usize>()
    }

    /// The closed segment with the most garbage, if that is `min_level` of [`LEVELS`] or more.
    #[inline]
    pub fn dirtiest(&self, min_level: usize) -> Option<Page> {
        let level = self.levels.checked_ilog2()? as usize;
        self.by_garbage.oldest(level).filter(|_| level >= min_level)
    }

    /// Finds a place for an item at the head of `queue`.
    #[inline]
    pub fn append(
        &mut self,
        pool: &mut Pool,
        (queue, class): (Queue, usize),
        db: u8,
        item: Footprint,
    ) -> Result<Address, OutOfMemory> {
        let has_room = |&page: &Page| self.get(page).filled + item.bytes <= self.size;
        let page = match self.open[queue as usize][class].filter(has_room) {
            Some(page) => page,
            None => self.start_segment(pool, queue, class)?,
        };
        if self.queues.newest(queue as usize) != Some(page) {
            self.queues.remove(queue as usize, page);
            self.queues.push(queue as usize, page);
        }
        let address = pool.start(page) + self.get(page).end;
        self.change(page, |segment| {
            segment.databases.insert(db);
            segment.stamp = pool.clock();
            segment.items += 1;
            segment.end += item.bytes;
            segment.filled += item.bytes + item.heap / HEAP_DISCOUNT;
            segment.live += item.bytes;
            segment.heap += item.heap;
        });
        Ok(address)
    }

    #[cold]
    fn start_segment(
        &mut self,
        pool: &mut Pool,
        queue: Queue,
        class: usize,
    ) -> Result<Page, OutOfMemory> {
        let page = pool.take()?;
        if let Some(full) = self.open[queue as usize][class] {
            self.close(full);
        }
        if self.records.len() <= page as usize {
            self.records.resize(page as usize + 1, Segment::default());
        }
        let expires = class > 0;
        self.records[page as usize] =
            Segment { queue, expires, open_for: Some(class as u8), ..Segment::default() };
        self.open[queue as usize][class] = Some(page);
        self.queues.push(queue as usize, page);
        self.weights[queue as usize][usize::from(expires)] += self.size;
        Ok(page)
    }

    /// Stops appending to a segment.
    pub fn close(&mut self, page: Page) {
        let segment = self.get(page);
        if let Some(class) = segment.open_for {
            self.open[segment.queue as usize][usize::from(class)] = None;
            self.change(page, |segment| segment.open_for = None);
        }
    }

    /// Closes the open segments that are empty, so that compaction frees them.
    pub fn close_empty(&mut self) {
        for page in self.open.into_iter().flatten().flatten() {
            if self.get(page).items == 0 {
                self.close(page);
            }
        }
    }

    /// Records that an item died or moved away.
    #[inline]
    pub fn subtract(&mut self, page: Page, item: Footprint) {
        self.change(page, |segment| {
            segment.items -= 1;
            segment.live -= item.bytes;
            segment.heap -= item.heap;
            if segment.items == 0 {
                (segment.end, segment.filled, segment.dates) = (0, 0, Dates::default());
            }
        });
    }

    /// Stops counting `heap` bytes that have left a closed segment as its garbage.
    pub fn write_off(&mut self, page: Page, heap: usize) {
        self.change(page, |it| it.filled = it.filled.saturating_sub(heap / HEAP_DISCOUNT));
    }

    /// Records that an item changed size where it is.
    pub fn resize(&mut self, page: Page, from: Footprint, to: Footprint) {
        self.change(page, |segment| {
            segment.live = segment.live - from.bytes + to.bytes;
            segment.heap = segment.heap - from.heap + to.heap;
        });
    }

    #[inline]
    pub fn note_deadline(&mut self, page: Page, deadline: Millis) {
        let segment = &mut self.records[page as usize];
        let deadlines = segment.deadlines.with(deadline, segment.items);
        self.schedule.change(page, &mut segment.deadlines, deadlines);
    }

    /// Records a sweep that left only live items, with these deadlines.
    pub fn note_swept(&mut self, page: Page, deadlines: &mut [Millis]) {
        let segment = &mut self.records[page as usize];
        segment.databases.remove_all(std::mem::take(&mut segment.flushed));
        let deadlines = Deadlines::survey(deadlines, segment.items);
        self.schedule.change(page, &mut segment.deadlines, deadlines);
    }

    /// Disowns every item of `db`. Later items go to other segments, so the two never mix.
    pub fn flush(&mut self, db: u8) {
        for page in 0..self.records.len() as Page {
            let segment = self.get(page);
            if segment.may_have(db) {
                if segment.flushed.is_empty() {
                    let weight = self.kept_weight_of(page);
                    self.flushed.push((page, weight));
                    self.flushed_weight += weight;
                }
                self.records[page as usize].flushed.insert(db);
                self.close(page);
            }
        }
    }

    pub fn has_flushed(&self) -> bool {
        !self.flushed.is_empty()
    }

    pub fn next_flushed(&mut self) -> Option<Page> {
        loop {
            let (page, weight) = self.flushed.pop()?;
            self.flushed_weight -= weight;
            if !self.get(page).flushed.is_empty() {
                return Some(page);
            }
        }
    }

    /// Frees a segment that [is disposable](Segment::is_disposable).
    pub fn free(&mut self, pool: &mut Pool, page: Page) {
        self.close(page);
        self.note_swept(page, &mut []);
        self.set_level(page, 0);
        let segment = std::mem::take(&mut self.records[page as usize]);
        let (queue, expires) = (segment.queue as usize, usize::from(segment.expires));
        self.queues.remove(queue, page);
        self.weights[queue][expires] -= self.size;
        self.garbage[queue][expires] -= segment.garbage(self.size);
        pool.give_back(page);
    }

    /// Applies `edit`, and keeps the totals and the garbage level in step.
    #[inline(always)]
    fn change(&mut self, page: Page, edit: impl FnOnce(&mut Segment)) {
        let segment = &mut self.records[page as usize];
        let (queue, expires) = (segment.queue as usize, usize::from(segment.expires));
        let (heap, garbage) = (segment.heap, segment.garbage(self.size));
        edit(segment);
        let (weight, gaps) = (&mut self.weights[queue][expires], &mut self.garbage[queue][expires]);
        *weight = *weight - heap + segment.heap;
        *gaps = *gaps - garbage + segment.garbage(self.size);
        if segment.open_for.is_none() {
            let level = (segment.garbage(self.size) * LEVELS) >> self.size.trailing_zeros();
            if level != usize::from(segment.level) {
                self.set_level(page, level);
            }
        }
    }

    fn set_level(&mut self, page: Page, level: usize) {
        let old =
            usize::from(std::mem::replace(&mut self.records[page as usize].level, level as u8));
        if old > 0 {
            self.by_garbage.remove(old, page);
            if self.by_garbage.oldest(old).is_none() {
                self.levels &= !(1 << old);
            }
        }
        if level > 0 {
            self.by_garbage.push(level, page);
            self.levels |= 1 << level;
        }
    }
}
