//! Charges the budget for the holes in the allocator's pages.
//!
//! A freed block is refunded at once, but its page stays resident for as long as a neighbour lives.

use shale_engine::internal::Budget;
use tikv_jemalloc_ctl::{epoch, stats};

/// What the process may waste without a charge, out of the 24 MiB that it has beyond the budget.
const ALLOWANCE: usize = 6 << 20;
/// Asking the allocator takes its locks, so it waits for this much change in the budget.
const STEP: usize = 1 << 20;

#[derive(Default)]
pub struct Fragmentation {
    charged: usize,
    /// The budget's use and clock at the last measurement.
    measured_at: (usize, u64),
}

impl Fragmentation {
    pub fn charge(&mut self, budget: &Budget) {
        let (used, clock) = self.measured_at;
        let has_changed =
            budget.used().abs_diff(used) >= STEP || budget.clock() - clock >= STEP as u64;
        if has_changed && let Some(holes) = holes() {
            let excess = holes.saturating_sub(ALLOWANCE);
            budget.change_overhead(std::mem::replace(&mut self.charged, excess), excess);
            self.measured_at = (budget.used(), budget.clock());
        }
    }
}

fn holes() -> Option<usize> {
    epoch::advance().ok()?;
    stats::active::read().ok()?.checked_sub(stats::allocated::read().ok()?)
}
