//! Lets a worker leave some grown input buffers with the kernel for as long as their reads take.
//!
//! The other reads can be cancelled, so that an idle connection gives its buffer back. That costs
//! monoio about 700 instructions for each, which counts only when a read brings little.

use std::cell::Cell;

use super::input::MIN_BUFFER;

const MAX_BUFFER: usize = 16 << 10;
const MAX_TOTAL: usize = 1 << 20;

#[derive(Default)]
pub struct Allowance {
    used: Cell<usize>,
}

impl Allowance {
    /// What a buffer of that size has been charged, or `None` if it does not fit.
    #[inline]
    pub fn take(&self, capacity: usize) -> Option<usize> {
        if capacity <= MIN_BUFFER {
            return Some(0);
        }
        let used = self.used.get() + capacity;
        (capacity <= MAX_BUFFER && used <= MAX_TOTAL).then(|| {
            self.used.set(used);
            capacity
        })
    }

    #[inline]
    pub fn give_back(&self, charge: usize) {
        self.used.set(self.used.get() - charge);
    }
}
