//! Lets other cores tell that a shard lacks a key, in any of its databases.
//!
//! The range of hashes is cut into sections, each with a Bloom filter. Removed keys leave their
//! bits behind, so once as many keys have been added as there was room for, a *pass* replaces the
//! sections one by one with new ones, built from the index and sized for twice its keys.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use shale_sync::Bloom;

use crate::budget::Budget;

/// A section for this much of a shard's memory keeps each small enough to make or free at once.
const MEMORY_PER_SECTION: usize = 4 << 20;
const MAX_SECTIONS: usize = 1 << 14;
/// The least keys that a section has room for.
const MIN_CAPACITY: usize = 64;
/// A section's own fields, and the pointers to it.
const SECTION_OVERHEAD: usize = 96;

/// It is charged until the last core has let go of it.
struct Section {
    bloom: Bloom,
    budget: Arc<Budget>,
}

impl Drop for Section {
    fn drop(&mut self) {
        self.budget.refund(self.bloom.size() + SECTION_OVERHEAD);
    }
}

/// One shard's filter, as all cores share it.
pub struct MissFilter {
    budget: Arc<Budget>,
    bits_per_key: usize,
    sections: Mutex<Vec<Arc<Section>>>,
    count: usize,
}

impl MissFilter {
    /// A filter for a shard that is empty, and has about `memory` bytes to fill.
    pub fn new(budget: Arc<Budget>, memory: usize, bits_per_key: usize) -> Arc<Self> {
        let count = (memory / MEMORY_PER_SECTION).min(MAX_SECTIONS).next_power_of_two();
        let filter = Self { budget, bits_per_key, sections: Mutex::default(), count };
        filter.sections().extend((0..count).map(|_| filter.new_section(MIN_CAPACITY)));
        Arc::new(filter)
    }

    pub fn size(&self) -> usize {
        self.sections().iter().map(|section| section.bloom.size() + SECTION_OVERHEAD).sum()
    }

    fn sections(&self) -> MutexGuard<'_, Vec<Arc<Section>>> {
        self.sections.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn new_section(&self, capacity: usize) -> Arc<Section> {
        let bloom = Bloom::new(capacity * self.bits_per_key);
        self.budget.charge(bloom.size() + SECTION_OVERHEAD);
        Arc::new(Section { bloom, budget: self.budget.clone() })
    }

    /// A hash's section, and the bits that are left for the section's filter.
    #[inline]
    fn split(&self, hash: u64) -> (usize, u64) {
        let product = u128::from(hash) << self.count.trailing_zeros();
        ((product >> 64) as usize, product as u64)
    }
}

/// One core's view of another shard's filter.
pub struct FilterView {
    filter: Arc<MissFilter>,
    /// Those that it has used.
    sections: Vec<Option<Arc<Section>>>,
    swept: usize,
}

impl FilterView {
    pub fn new(filter: Arc<MissFilter>) -> Self {
        Self { sections: vec![None; filter.count], filter, swept: 0 }
    }

    /// Takes up the current section for `hash`.
    #[inline]
    pub fn refresh(&mut self, hash: u64) {
        let (number, _) = self.filter.split(hash);
        if self.sections[number].as_ref().is_none_or(|section| section.bloom.is_retired()) {
            self.sections[number] = Some(self.filter.sections()[number].clone());
        }
    }

    /// Whether the shard has had no key with this hash since the last [`FilterView::refresh`].
    #[inline]
    pub fn denies(&self, hash: u64) -> bool {
        let (number, rest) = self.filter.split(hash);
        self.sections[number].as_ref().is_some_and(|section| section.bloom.denies(rest))
    }

    /// Looks at `count` more sections, and lets go of those that were replaced.
    pub fn sweep(&mut self, count: usize) {
        for _ in 0..count.min(self.sections.len()) {
            self.swept = (self.swept + 1) % self.sections.len();
            self.sections[self.swept].take_if(|section| section.bloom.is_retired());
        }
    }
}

/// The owner's side.
pub(crate) struct FilterKeeper {
    filter: Arc<MissFilter>,
    sections: Vec<Arc<Section>>,
    /// The keys that the sections have room for, and those that were added to them.
    capacity: usize,
    load: usize,
    pass: Option<Pass>,
}

/// The section that is being built, and how far the scan for its keys has come.
struct Pass {
    number: usize,
    section: Arc<Section>,
    source: usize,
    cursor: u32,
}

impl FilterKeeper {
    pub fn new(filter: Arc<MissFilter>) -> Self {
        let sections = filter.sections().clone();
        Self { capacity: filter.count * MIN_CAPACITY, load: 0, pass: None, sections, filter }
    }

    #[inline]
    pub fn add(&mut self, hash: u64) {
        let (number, rest) = self.filter.split(hash);
        self.load += 1;
        self.sections[number].bloom.add(rest);
        if let Some(pass) = self.pass.as_ref().filter(|pass| pass.number == number) {
            pass.section.bloom.add(rest);
        }
    }

    /// Whether additions must pay for [`FilterKeeper::advance`], lest the filter fill up.
    #[inline]
    pub fn is_pressed(&self) -> bool {
        self.pass.is_some() || self.load >= self.capacity
    }

    /// Whether most of its bits are for keys that have gone.
    pub fn is_stale(&self, keys: usize) -> bool {
        keys < self.load / 4
    }

    /// Takes one step of a pass, in a shard of `keys` keys.
    ///
    /// `scan(source, cursor, visit)` visits a few hashes from `cursor` on, in the order of their
    /// top 32 bits, and gives the next cursor: 0 at the end, and `None` past the last source.
    pub fn advance(
        &mut self,
        keys: usize,
        scan: impl FnOnce(usize, u32, &mut dyn FnMut(u64)) -> Option<u32>,
    ) {
        let mut pass = self.pass.take().unwrap_or_else(|| {
            (self.load, self.capacity) = (keys, (keys * 2).max(self.filter.count * MIN_CAPACITY));
            self.begin(0)
        });
        let next = scan(pass.source, pass.cursor, &mut |hash| {
            let (number, rest) = self.filter.split(hash);
            if number == pass.number {
                pass.section.bloom.add(rest);
            }
        });
        match next {
            Some(cursor @ 1..) if self.filter.split(u64::from(cursor) << 32).0 == pass.number => {
                pass.cursor = cursor;
            }
            Some(_) => (pass.source, pass.cursor) = (pass.source + 1, self.start_of(pass.number)),
            None => {
                self.filter.sections()[pass.number] = pass.section.clone();
                std::mem::replace(&mut self.sections[pass.number], pass.section).bloom.retire();
                let number = pass.number + 1;
                self.pass = (number < self.filter.count).then(|| self.begin(number));
                return;
            }
        }
        self.pass = Some(pass);
    }

    fn begin(&self, number: usize) -> Pass {
        let section = self.filter.new_section(self.capacity / self.filter.count);
        Pass { number, section, source: 0, cursor: self.start_of(number) }
    }

    fn start_of(&self, section: usize) -> u32 {
        (((section as u64) << 32) / self.filter.count as u64) as u32
    }
}
