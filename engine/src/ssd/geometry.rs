//! How a shard's file is cut into segments.

use super::place::MAX_FILE;
use crate::Error;
use crate::budget::Budget;

const MIN_SEGMENT: usize = 16 << 10;
const MAX_SEGMENT: usize = 1 << 20;
/// Eight segments are kept free or in buffers.
const MIN_SEGMENTS: usize = 32;
/// With this many, those eight are no great loss.
const AMPLE_SEGMENTS: u64 = 256;
/// The tier's four buffers take an eighth of a shard's memory at most.
const SEGMENTS_IN_MEMORY: usize = 32;
/// The books on a segment may take a quarter of this.
const MEMORY_PER_SEGMENT: usize = 320;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub segment_size: usize,
    pub segments: usize,
}

impl Geometry {
    /// For one of `shards` that share `size` bytes.
    pub fn plan(size: u64, shards: usize, budget: &Budget) -> Result<Self, Error> {
        let each = size / shards as u64;
        let largest = Self::largest_segment(budget);
        let segment_size =
            1 << (each / AMPLE_SEGMENTS).clamp(MIN_SEGMENT as u64, largest as u64).ilog2();
        let geometry = Self { segment_size, segments: (each / segment_size as u64) as usize };
        let most = MAX_FILE.min((budget.share() / MEMORY_PER_SEGMENT * largest) as u64);
        let [minimum, maximum] =
            [(MIN_SEGMENTS * MIN_SEGMENT) as u64, most].map(|it| it * shards as u64);
        if (minimum..=maximum).contains(&size) {
            Ok(geometry)
        } else {
            Err(Error::SsdSize { minimum, maximum })
        }
    }

    fn largest_segment(budget: &Budget) -> usize {
        1 << (budget.share() / SEGMENTS_IN_MEMORY).clamp(MIN_SEGMENT, MAX_SEGMENT).ilog2()
    }

    pub fn bytes(self) -> u64 {
        self.segments as u64 * self.segment_size as u64
    }

    pub(super) fn is_valid(self) -> bool {
        self.segment_size.is_power_of_two()
            && (MIN_SEGMENT..=MAX_SEGMENT).contains(&self.segment_size)
            && self.segments >= MIN_SEGMENTS
            && self.bytes() <= MAX_FILE
    }

    /// Whether a file that has this shape can stand in for the `planned` one.
    pub(super) fn serves_for(self, planned: Self) -> bool {
        self.bytes().abs_diff(planned.bytes()) < planned.segment_size as u64
            && (planned.segment_size / 4..=planned.segment_size).contains(&self.segment_size)
    }
}
