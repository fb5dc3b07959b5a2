//! Where a record lies in the segment file, in the eight bytes that the index has for it.
//!
//! ```text
//! bits 0–33 offset │ 34–45 size │ 46–47 read mark │ 48 also in RAM │ 49–63 deadline
//! ```

use crate::expiry::Millis;

/// Offsets and sizes are multiples of this.
pub(super) const UNIT: usize = 16;
pub(super) const MAX_FILE: u64 = (UNIT as u64) << 34;
pub(super) const MAX_RECORD: usize = UNIT * 0xfff;

const OFFSET: Field = Field { shift: 0, bits: 34 };
const SIZE: Field = Field { shift: 34, bits: 12 };
const MARK: Field = Field { shift: 46, bits: 2 };
const IN_RAM: Field = Field { shift: 48, bits: 1 };
/// The time from the opening of its segment as a float, rounded up by a thousandth at most.
const DEADLINE: Field = Field { shift: 49, bits: 15 };
const MANTISSA_BITS: u32 = 10;
const MAX_CODE: u64 = (1 << DEADLINE.bits) - 1;

struct Field {
    shift: u32,
    bits: u32,
}

/// One of size 0 stands for an item in pieces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Place(pub u64);

impl Place {
    pub fn new(offset: u64, size: usize, lifetime: Option<Millis>) -> Self {
        let code = lifetime.map_or(0, |millis| {
            let exponent = (millis.max(1).ilog2()).saturating_sub(MANTISSA_BITS);
            let code = (u64::from(exponent) << MANTISSA_BITS) + millis.div_ceil(1 << exponent);
            code.clamp(1, MAX_CODE)
        });
        Self(offset / UNIT as u64).with(SIZE, (size / UNIT) as u64).with(DEADLINE, code)
    }

    #[inline]
    fn get(self, Field { shift, bits }: Field) -> u64 {
        self.0 >> shift & ((1 << bits) - 1)
    }

    #[inline]
    fn with(self, Field { shift, bits }: Field, value: u64) -> Self {
        Self(self.0 & !(((1 << bits) - 1) << shift) | value << shift)
    }

    #[inline]
    pub fn offset(self) -> u64 {
        self.get(OFFSET) * UNIT as u64
    }

    #[inline]
    pub fn size(self) -> usize {
        self.get(SIZE) as usize * UNIT
    }

    #[inline]
    pub fn is_in_pieces(self) -> bool {
        self.size() == 0
    }

    /// It counts as read if this is its segment's mark.
    pub fn mark(self) -> u8 {
        self.get(MARK) as u8
    }

    pub fn marked(self, mark: u8) -> Self {
        self.with(MARK, mark.into())
    }

    #[inline]
    pub fn is_in_ram(self) -> bool {
        self.get(IN_RAM) == 1
    }

    pub fn in_ram(self, is_in_ram: bool) -> Self {
        self.with(IN_RAM, is_in_ram.into())
    }

    #[inline]
    pub fn expires(self) -> bool {
        self.get(DEADLINE) != 0
    }

    /// Its lifetime on a logarithmic scale, or 0 if it has none.
    #[inline]
    pub fn lifetime_code(self) -> u64 {
        self.get(DEADLINE)
    }

    /// The longest lifetime that has this code.
    pub fn longest_lifetime(code: u64) -> Option<Millis> {
        Self(0).with(DEADLINE, code.min(MAX_CODE)).lifetime().map(|[_, most]| most)
    }

    /// The least and the most that its lifetime can be.
    #[inline]
    pub fn lifetime(self) -> Option<[Millis; 2]> {
        let decode = |code: u64| {
            let exponent = (code >> MANTISSA_BITS).saturating_sub(1);
            (code - (exponent << MANTISSA_BITS)) << exponent
        };
        match self.get(DEADLINE) {
            0 => None,
            1 => Some([0, 1]),
            MAX_CODE => Some([decode(MAX_CODE - 1), Millis::MAX >> 1]),
            code => Some([decode(code - 1) + 1, decode(code)]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_lies_within_bounds_a_thousandth_apart() {
        let mut rng = fastrand::Rng::with_seed(1);
        for millis in (0..5000).chain((0..50_000).map(|n| rng.u64(..) >> (1 + n % 60))) {
            let place = Place::new(MAX_FILE - 16, MAX_RECORD, Some(millis)).marked(3).in_ram(true);
            let [least, most] = place.lifetime().unwrap();
            assert!(least <= millis && millis <= most, "{millis}");
            assert!(most - least <= 1 + millis / 1000 || millis > 1 << 40, "{millis}");
            assert_eq!((place.offset(), place.size()), (MAX_FILE - 16, MAX_RECORD));
        }
    }
}
