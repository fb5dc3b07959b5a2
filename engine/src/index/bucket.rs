//! One cache line of the index: eight slots of eight bytes, stored column by column.

use bytemuck::{Pod, Zeroable};

use crate::pool::{ADDRESS_BITS, Address};

pub(super) const LANES: usize = 8;
pub(crate) const MAX_FREQUENCY: u8 = 3;

const OCCUPIED: u16 = 0x8000;
const EACH_LANE: u128 = u128::MAX / 0xffff;
const TOP_BITS: u128 = EACH_LANE * OCCUPIED as u128;
const FREQUENCY_SHIFT: u32 = ADDRESS_BITS - 32;
const ADDRESS_MASK: u8 = (1 << FREQUENCY_SHIFT) - 1;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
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
const _: () = assert!(cfg!(target_endian = "little"), "lanes are numbered from the low end");

/// The contents of one slot.
#[derive(Clone, Copy, Default)]
pub(super) struct Slot {
    pub tag: u16,
    pub address: Address,
    pub frequency: u8,
    pub distance: u8,
}

#[inline]
pub(super) fn tag(hash: u64) -> u16 {
    hash as u16 | OCCUPIED
}

/// A set of lanes, as the top bit of each 16.
#[derive(Clone, Copy)]
pub(super) struct Lanes(u128);

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize / 16 % LANES)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

impl Bucket {
    #[inline]
    fn tag_word(&self) -> u128 {
        bytemuck::cast(self.tags)
    }

    /// The lanes that hold `tag`, compared all at once. A borrow can add a wrong lane, but never
    /// an empty one.
    #[inline]
    pub fn matching(&self, tag: u16) -> Lanes {
        let difference = self.tag_word() ^ (EACH_LANE * u128::from(tag));
        Lanes(difference.wrapping_sub(EACH_LANE) & !difference & TOP_BITS)
    }

    #[inline]
    pub fn occupied(&self) -> Lanes {
        Lanes(self.tag_word() & TOP_BITS)
    }

    #[inline]
    pub fn free_lane(&self) -> Option<usize> {
        Lanes(!self.tag_word() & TOP_BITS).next()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.occupied().0 == TOP_BITS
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
