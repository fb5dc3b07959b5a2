//! One cache line of the index: eight slots of eight bytes, stored column by column.

use bytemuck::{Pod, Zeroable};
use wide::{CmpEq, i16x8};

use crate::pool::{ADDRESS_BITS, Address};

pub(super) const LANES: usize = 8;
pub(crate) const MAX_FREQUENCY: u8 = 3;

pub(super) const TAG_BITS: u32 = 15;
const OCCUPIED: u16 = 1 << TAG_BITS;
const ALL_LANES: u32 = (1 << LANES) - 1;
const FREQUENCY_SHIFT: u32 = ADDRESS_BITS - 32;
const ADDRESS_MASK: u8 = (1 << FREQUENCY_SHIFT) - 1;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct Bucket {
    /// Fifteen bits of the hash under `OCCUPIED`, or zero.
    tags: [u16; LANES],
    address_low: [u32; LANES],
    /// The frequency, above the rest of the address.
    address_high: [u8; LANES],
    /// How many buckets past its home the slot lies.
    distances: [u8; LANES],
}

const _: () = assert!(size_of::<Bucket>() == 64);
const _: () = assert!(u8::MAX >> FREQUENCY_SHIFT == MAX_FREQUENCY);

/// The contents of one slot.
#[derive(Clone, Copy, Default)]
pub(super) struct Slot {
    pub tag: u16,
    pub address: Address,
    pub frequency: u8,
    pub distance: u8,
}

#[inline]
pub(super) fn tag(bits: u64) -> u16 {
    bits as u16 | OCCUPIED
}

/// A set of lanes, as a bit for each.
#[derive(Clone, Copy)]
pub(super) struct Lanes(u32);

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize % LANES)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

impl Bucket {
    #[inline]
    fn tags(&self) -> i16x8 {
        bytemuck::cast(self.tags)
    }

    /// The lanes that hold `tag`, compared all at once.
    #[inline]
    pub fn matching(&self, tag: u16) -> Lanes {
        Lanes(self.tags().cmp_eq(i16x8::splat(tag as i16)).move_mask() as u32)
    }

    /// `OCCUPIED` is the sign.
    #[inline]
    pub fn occupied(&self) -> Lanes {
        Lanes(self.tags().move_mask() as u32)
    }

    #[inline]
    pub fn free_lane(&self) -> Option<usize> {
        Lanes(self.occupied().0 ^ ALL_LANES).next()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.occupied().0 == ALL_LANES
    }

    /// They must not take the frequency past the highest.
    #[inline]
    pub fn count_uses(&mut self, lane: usize, uses: u8) {
        self.address_high[lane] += uses << FREQUENCY_SHIFT;
    }

    #[inline]
    pub fn get(&self, lane: usize) -> Slot {
        let high = self.address_high[lane];
        Slot {
            tag: self.tags[lane],
            address: usize::from(high & ADDRESS_MASK) << 32 | self.address_low[lane] as usize,
            frequency: high >> FREQUENCY_SHIFT,
            distance: self.distances[lane],
        }
    }

    #[inline]
    pub fn set(&mut self, lane: usize, slot: Slot) {
        self.tags[lane] = slot.tag;
        self.distances[lane] = slot.distance;
        self.point(lane, slot.address, slot.frequency);
    }

    #[inline]
    pub fn point(&mut self, lane: usize, address: Address, frequency: u8) {
        self.address_low[lane] = address as u32;
        self.address_high[lane] = (address >> 32) as u8 | frequency << FREQUENCY_SHIFT;
    }
}
