//! A page of buckets or a part of one, for one range of hashes. Linear probing, without tombstones.
//!
//! ```text
//! hash   │ picks the table and the bucket │ the rest                    │
//!                                   │ tag          │
//! ```
//!
//! A tag overlaps the bits that pick the bucket. So a slot's place and tag tell the start of its
//! hash, which is nearly always enough to move it to another table without reading its item.

use std::ops::RangeInclusive;

use super::bucket::{self, Bucket, LANES, Slot, TAG_BITS};
use crate::pool::{Address, Line, OutOfMemory, Page, Pool};

/// The top 32 bits of a hash. Tables and their buckets lie in this order, which no resizing
/// changes, so a position makes a scan cursor.
pub(super) type Position = u64;
pub(super) const POSITIONS: Position = 1 << 32;

/// The tags slide down the hash by this many bits at a time as tables narrow, which does take the
/// items. In between, 10 to 14 of their bits tell the slots of a bucket apart.
const TAG_STEP: u32 = 4;

#[inline]
pub(super) fn position(hash: u64) -> Position {
    hash >> 32
}

#[derive(Clone, Copy)]
pub(super) struct Table {
    pub len: u32,
    pub start: Position,
    pub end: Position,
    base: Line,
    mask: u32,
    /// The lowest bit of the hash that is in a tag.
    pub tag_shift: u32,
    /// Buckets per position, as a 32.32 fraction.
    scale: u64,
}

/// Where a slot is.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub line: Line,
    pub lane: usize,
}

#[inline]
pub(super) fn bucket_at(pool: &Pool, line: Line) -> &Bucket {
    bytemuck::cast_ref(&pool.lines()[line])
}

#[inline]
pub(super) fn bucket_at_mut(pool: &mut Pool, line: Line) -> &mut Bucket {
    bytemuck::cast_mut(&mut pool.lines_mut()[line])
}

impl Table {
    pub fn new(
        pool: &mut Pool,
        buckets: usize,
        start: Position,
        end: Position,
    ) -> Result<Self, OutOfMemory> {
        let scale = ((buckets as u64) << 32) / (end - start);
        let bucket_bits = (POSITIONS / scale + 1).ilog2() + 1 + 32;
        // A bit to spare, since a bucket's hashes need not start at a multiple of the tag's unit.
        let tag_shift = (bucket_bits + 1 - TAG_BITS).next_multiple_of(TAG_STEP);
        let (base, mask) = (pool.take_lines(buckets)?, buckets as u32 - 1);
        Ok(Self { len: 0, start, end, base, mask, tag_shift, scale })
    }

    /// Returns its page, for the caller to give back, unless other tables are in it too.
    pub fn release(self, pool: &mut Pool) -> Option<Page> {
        pool.release_lines(self.base, self.buckets())
    }

    pub fn free(self, pool: &mut Pool) {
        self.release(pool).into_iter().for_each(|page| pool.give_back(page));
    }

    pub fn buckets(&self) -> usize {
        self.mask as usize + 1
    }

    pub fn slots(&self) -> u32 {
        (self.buckets() * LANES) as u32
    }

    #[inline]
    pub fn home(&self, position: Position) -> usize {
        (((position - self.start) * self.scale) >> 32) as usize
    }

    #[inline]
    pub fn tag(&self, hash: u64) -> u16 {
        bucket::tag(hash >> self.tag_shift)
    }

    /// The hashes that a slot in `bucket` can stand for.
    #[inline]
    pub fn hashes_of(&self, bucket: usize, slot: Slot) -> RangeInclusive<u64> {
        let home = bucket.wrapping_sub(slot.distance.into()) & self.mask as usize;
        let lowest = home.checked_sub(1).map_or(self.start, |it| self.position_after(it)) << 32;
        let units = u64::from(slot.tag).wrapping_sub(lowest >> self.tag_shift) % (1 << TAG_BITS);
        let first = ((lowest >> self.tag_shift) + units) << self.tag_shift;
        first.max(lowest)..=first | ((1 << self.tag_shift) - 1)
    }

    /// Whether all those hashes have one home here. The first must be in its range.
    #[inline]
    pub fn has_one_home_for(&self, hashes: &RangeInclusive<u64>) -> bool {
        let [first, last] = [*hashes.start(), *hashes.end()].map(position);
        last < self.end && self.home(first) == self.home(last)
    }

    /// The first position past those whose home is `bucket`.
    pub fn position_after(&self, bucket: usize) -> Position {
        (self.start + ((bucket as u64 + 1) << 32).div_ceil(self.scale)).min(self.end)
    }

    #[inline]
    pub fn line(&self, bucket: usize) -> Line {
        self.base + (bucket & self.mask as usize)
    }

    #[inline]
    pub fn bucket<'a>(&self, pool: &'a Pool, bucket: usize) -> &'a Bucket {
        bucket_at(pool, self.line(bucket))
    }

    #[inline]
    fn bucket_mut<'a>(&self, pool: &'a mut Pool, bucket: usize) -> &'a mut Bucket {
        bucket_at_mut(pool, self.line(bucket))
    }

    /// The first slot with this hash's tag for which `check` returns something.
    #[inline(always)]
    pub fn find<T>(
        &self,
        pool: &Pool,
        hash: u64,
        mut check: impl FnMut(Address) -> Option<T>,
    ) -> Option<(Place, Slot, T)> {
        let mut index = self.home(position(hash));
        loop {
            let bucket = self.bucket(pool, index);
            for lane in bucket.matching(self.tag(hash)) {
                let slot = bucket.get(lane);
                if let Some(found) = check(slot.address) {
                    return Some((Place { line: self.line(index), lane }, slot, found));
                }
            }
            // A table is never full, so this ends.
            if !bucket.is_full() {
                return None;
            }
            index += 1;
        }
    }

    /// Adds a slot, unless it would lie further from home than a slot can record.
    #[inline]
    pub fn insert(&mut self, pool: &mut Pool, hash: u64, address: Address, frequency: u8) -> bool {
        let home = self.home(position(hash));
        for distance in 0..=u8::MAX {
            let bucket = self.bucket_mut(pool, home + usize::from(distance));
            if let Some(lane) = bucket.free_lane() {
                bucket.set(lane, Slot { tag: self.tag(hash), address, frequency, distance });
                self.len += 1;
                return true;
            }
        }
        false
    }

    /// Removes a slot, and pulls displaced slots back so that no probe stops short of them.
    pub fn remove(&mut self, pool: &mut Pool, Place { line, lane: mut hole_lane }: Place) {
        self.len -= 1;
        let mut hole = line - self.base;
        let mut index = hole;
        while self.bucket(pool, index).is_full() {
            index += 1;
            let (bucket, gap) = (self.bucket(pool, index), index - hole);
            let passed_the_hole = |&lane: &usize| usize::from(bucket.get(lane).distance) >= gap;
            if let Some(lane) = bucket.occupied().find(passed_the_hole) {
                let mut slot = bucket.get(lane);
                slot.distance -= gap as u8;
                self.bucket_mut(pool, hole).set(hole_lane, slot);
                (hole, hole_lane) = (index, lane);
            }
        }
        self.bucket_mut(pool, hole).set(hole_lane, Slot::default());
    }

    /// Visits the slots whose home is `home`.
    #[inline]
    pub fn visit_home(&self, pool: &Pool, home: usize, visit: &mut impl FnMut(Address)) {
        for distance in 0..=u8::MAX {
            let bucket = self.bucket(pool, home + usize::from(distance));
            let slots = bucket.occupied().map(|lane| bucket.get(lane));
            slots.filter(|slot| slot.distance == distance).for_each(|slot| visit(slot.address));
            if !bucket.is_full() {
                break;
            }
        }
    }
}
