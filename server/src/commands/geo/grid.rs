//! The map as a grid that is halved both ways at each level. A cell's number interleaves the bits
//! of its column and row, so the finest cells within any cell have consecutive numbers.

use std::ops::Range;

use super::sphere::Point;

/// The level of the cells whose numbers are scores. A double holds their 52 bits exactly.
pub const FINEST: u32 = 26;

/// A range of degrees, from the negative of this to this.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDES: Axis = Axis(180.0);
/// As far as the square Mercator map goes.
const LATITUDES: Axis = Axis(85.051_128_78);
const POLE_TO_POLE: Axis = Axis(90.0);

impl Axis {
    /// The upper end of the axis falls in a slice of its own, just past the last.
    fn slice(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn degrees(self, slice: u32, level: u32) -> Range<f64> {
        let edge = |slice: f64| slice / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(slice.into())..edge(f64::from(slice) + 1.0)
    }

    fn middle(self, finest_slice: u32) -> f64 {
        let Range { start, end } = self.degrees(finest_slice, FINEST);
        ((start + end) / 2.0).clamp(-self.0, self.0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub fn around(point: Point, level: u32) -> Self {
        let column = LONGITUDES.slice(point.longitude, level);
        Self { column, row: LATITUDES.slice(point.latitude, level), level }
    }

    /// The cell some steps away. The map wraps around at all its edges.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |slice: u32, by| match by {
            0 => slice,
            _ => slice.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDES.degrees(self.column, self.level)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDES.degrees(self.row, self.level)
    }

    fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The scores of the places in it.
    pub fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }
}

pub fn covers(point: Point) -> bool {
    point.longitude.abs() <= LONGITUDES.0 && point.latitude.abs() <= LATITUDES.0
}

pub fn score_of(point: Point) -> f64 {
    Cell::around(point, FINEST).number() as f64
}

/// The middle of a score's cell. ZADD can give a member any score, and each is somewhere.
pub fn point_of(score: f64) -> Point {
    let number = if score < 0.0 { score as i64 as u64 } else { score as u64 };
    Point {
        longitude: LONGITUDES.middle(gather(number >> 1)),
        latitude: LATITUDES.middle(gather(number)),
    }
}

/// The usual geohash, whose grid reaches the poles. Its last digit is always 0, as in Redis.
pub fn geohash(point: Point) -> [u8; 11] {
    const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let row = POLE_TO_POLE.slice(point.latitude, FINEST);
    let fifty_bits = Cell { row, ..Cell::around(point, FINEST) }.number() >> 2;
    std::array::from_fn(|place| DIGITS[(fifty_bits << 5 >> (50 - 5 * place)) as usize % 32])
}

/// Entry `n` has groups of `2^n` ones and as many zeros in turn.
const STRIPES: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves each bit to twice its place.
fn spread(bits: u32) -> u64 {
    (0..5).rfold(bits.into(), |bits: u64, n| (bits | bits << (1 << n)) & STRIPES[n])
}

/// Undoes [`spread`], ignoring the bits at odd places.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & STRIPES[0], |bits, n| (bits | bits >> (1 << n)) & STRIPES[n + 1]) as u32
}
