//! From elements to registers, and from registers to a count. Both must agree with Redis to the
//! bit, or a sketch that came from there would count its elements twice.

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// The rank of a hash that has only zeros besides its index.
const MAX_RANK: usize = (u64::BITS - INDEX_BITS) as usize + 1;
const SEED: u64 = 0xadc8_3b19;

/// The highest rank that each register has seen, or 0.
pub type Registers = [u8; REGISTERS];

/// How many registers hold each value. Only a damaged sketch has any above [`MAX_RANK`].
pub type Histogram = [u32; 64];

/// All that a sketch learns from an element.
#[derive(Clone, Copy)]
pub struct Observation {
    pub register: usize,
    /// The place of the lowest 1 in the rest of its hash, from 1.
    pub rank: u8,
}

impl Observation {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur64a(element);
        let rank = ((hash >> INDEX_BITS).trailing_zeros() + 1).min(MAX_RANK as u32);
        Self { register: hash as usize % REGISTERS, rank: rank as u8 }
    }
}

/// Austin Appleby's MurmurHash64A.
fn murmur64a(bytes: &[u8]) -> u64 {
    let scale = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, rest) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ scale(bytes.len() as u64), |hash, &word| {
        scale(hash ^ scale(fold(scale(u64::from_le_bytes(word)))))
    });
    if !rest.is_empty() {
        hash = scale(hash ^ rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scale(fold(hash)))
}

/// Tallies registers that come four at a time.
#[inline]
pub fn histogram(groups: impl Iterator<Item = [u8; 4]>) -> Histogram {
    // Neighbours are often equal, and with one tally each increment would wait for the last.
    let mut tallies = [[0; 64]; 4];
    for group in groups {
        for (tally, value) in tallies.iter_mut().zip(group) {
            tally[usize::from(value) % 64] += 1;
        }
    }
    std::array::from_fn(|value| tallies.iter().map(|tally| tally[value]).sum())
}

/// Otmar Ertl's improved estimator for HyperLogLog sketches.
pub fn cardinality(histogram: &Histogram) -> i64 {
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    let all = REGISTERS as f64;
    let share = |value: usize| f64::from(histogram[value]) / all;
    let saturated = all * tau(1.0 - share(MAX_RANK));
    let ranked = histogram[1..MAX_RANK]
        .iter()
        .rfold(saturated, |sum, &count| (sum + f64::from(count)) / 2.0);
    (ALPHA * all * all / (ranked + all * sigma(share(0)))).round() as i64
}

/// The correction for registers that are still 0: x + Σ x^(2^k) · 2^(k-1), for k from 1.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let steps =
        std::iter::successors(Some((x * x, 1.0)), |(x, weight)| Some((x * x, weight * 2.0)));
    converge(x, steps.map(|(power, weight)| power * weight))
}

/// The correction for registers that can go no higher: (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let steps =
        std::iter::successors(Some((x.sqrt(), 0.5)), |(x, weight)| Some((x.sqrt(), weight / 2.0)));
    converge(1.0 - x, steps.map(|(root, weight)| -(1.0 - root) * (1.0 - root) * weight)) / 3.0
}

/// Adds terms to `sum` until one is too small to change it.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}
