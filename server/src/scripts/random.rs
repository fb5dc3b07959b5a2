//! `math.random`, which from a given seed draws the numbers that it draws in Redis.

use super::failure::raise_located;
use super::run::Run;
use super::vm::{Outcome, Stack};

/// POSIX's `lrand48`.
pub struct Random(u64);

impl Random {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330e)
    }

    /// From 0 up to, but without, 1.
    fn fraction(&mut self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        ((self.0 >> 17) % RANGE) as f64 / RANGE as f64
    }
}

pub fn random(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    let fraction = run.random.get_or_insert_with(|| Random(fastrand::u64(..))).fraction();
    let (low, high) = match (stack.top(), stack.int(1), stack.int(2)) {
        (0, ..) => {
            stack.push_number(fraction);
            return Outcome::Return(1);
        }
        (1, Some(high), _) => (1.0, f64::from(high)),
        (2, Some(low), Some(high)) => (f64::from(low), f64::from(high)),
        (1 | 2, first, _) => return Outcome::BadType(1 + i32::from(first.is_some()), c"number"),
        _ => return raise_located(stack, "wrong number of arguments"),
    };
    if low > high {
        return Outcome::BadArgument(stack.top(), c"interval is empty");
    }
    stack.push_number((fraction * (high - low + 1.0)).floor() + low);
    Outcome::Return(1)
}

pub fn seed(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    let Some(seed) = stack.int(1) else { return Outcome::BadType(1, c"number") };
    run.random = Some(Random::seeded(seed as u32));
    Outcome::Return(0)
}
