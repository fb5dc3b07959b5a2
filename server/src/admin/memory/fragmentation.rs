//! Charges the budget for the holes in the allocator's pages, and has the shards close them.
//!
//! A freed block is refunded at once, but its page stays resident for as long as a neighbour lives.

use std::time::{Duration, Instant};

use tikv_jemalloc_ctl::{epoch, stats};

use crate::server::Server;

/// What the process may waste without a charge, out of the 24 MiB that it has beyond the budget.
const ALLOWANCE: usize = 6 << 20;
/// Asking the allocator takes its locks, so it waits for this much change in the budget.
const STEP: usize = 1 << 20;
/// A pass copies all large values, so it waits until the holes are this share of what is allocated.
const WORTHWHILE_SHARE: usize = 10;
/// How long holes must last, unless memory is short. New values may be about to fill them.
const SETTLING: Duration = Duration::from_millis(300);
/// The pause after a pass, as a multiple of its length.
const REST: u32 = 2;

#[derive(Clone, Copy, Default)]
struct Heap {
    allocated: usize,
    holes: usize,
}

impl Heap {
    fn measure() -> Option<Self> {
        epoch::advance().ok()?;
        let allocated = stats::allocated::read().ok()?;
        Some(Self { allocated, holes: stats::active::read().ok()?.checked_sub(allocated)? })
    }

    /// Holes up to this are left alone.
    fn tolerance(self) -> usize {
        ALLOWANCE.max(self.allocated / WORTHWHILE_SHARE)
    }
}

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Dense,
    Sparse {
        since: Instant,
    },
    /// The shards are moving their values.
    Moving {
        since: Instant,
        vain_passes: u32,
    },
    /// Holes that a pass has left may be in memory that no pass moves, so each further one for
    /// them waits twice as long.
    Resting {
        until: Instant,
        vain_passes: u32,
        holes: usize,
    },
}

impl Phase {
    fn next(self, heap: Heap, now: Instant, is_short: bool, is_moving: bool) -> Self {
        let is_sparse = heap.holes > heap.tolerance();
        match self {
            Self::Dense | Self::Sparse { .. } if !is_sparse => Self::Dense,
            Self::Dense if !is_short => Self::Sparse { since: now },
            Self::Sparse { since } if !is_short && now < since + SETTLING => self,
            Self::Dense | Self::Sparse { .. } => Self::Moving { since: now, vain_passes: 0 },
            Self::Moving { .. } if is_moving => self,
            Self::Moving { since, vain_passes } => {
                let vain_passes = if is_sparse { (vain_passes + 1).min(20) } else { 0 };
                // A snapshot may have held the pass up for long.
                let pause = ((now - since) * REST).min(Duration::from_secs(60));
                let until = now + pause * (1 << vain_passes.saturating_sub(1));
                Self::Resting { until, vain_passes, holes: heap.holes }
            }
            Self::Resting { holes, .. } if heap.holes > holes + 2 * heap.tolerance() => Self::Dense,
            // Deletes that went on during the first pass have left holes behind it.
            Self::Resting { vain_passes: 1, .. } if is_short || heap.holes > heap.allocated => {
                Self::Moving { since: now, vain_passes: 1 }
            }
            Self::Resting { until, .. } if now < until => self,
            Self::Resting { vain_passes, .. } if is_sparse => {
                Self::Moving { since: now, vain_passes }
            }
            Self::Resting { .. } => Self::Dense,
        }
    }
}

#[derive(Default)]
pub struct Fragmentation {
    heap: Heap,
    charged: usize,
    /// The budget's use and clock at the last measurement.
    measured_at: (usize, u64),
    phase: Phase,
}

impl Fragmentation {
    pub fn tick(&mut self, server: &Server) {
        let (budget, (used, clock)) = (&server.budget, self.measured_at);
        let was_moving = matches!(self.phase, Phase::Moving { .. });
        // Before the measurement, so that the one after a pass has all of it.
        let is_moving = was_moving && server.defrag.is_running();
        let has_changed =
            budget.used().abs_diff(used) >= STEP || budget.clock() - clock >= STEP as u64;
        if (has_changed || was_moving)
            && let Some(heap) = Heap::measure()
        {
            let excess = heap.holes.saturating_sub(ALLOWANCE);
            budget.change_overhead(std::mem::replace(&mut self.charged, excess), excess);
            (self.heap, self.measured_at) = (heap, (budget.used(), budget.clock()));
        }
        self.phase = self.phase.next(self.heap, Instant::now(), budget.is_short(0), is_moving);
        if !was_moving && matches!(self.phase, Phase::Moving { .. }) {
            server.defrag.start();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The passes that start in an hour, each of which takes a tick.
    fn passes(holes: impl Fn(u32) -> usize) -> usize {
        let (start, mut phase) = (Instant::now(), Phase::Dense);
        let starts_pass = |&tick: &u32| {
            let heap = Heap { allocated: 500 << 20, holes: holes(tick) };
            phase = phase.next(heap, start + Duration::from_millis(100) * tick, false, false);
            matches!(phase, Phase::Moving { .. })
        };
        (0..36_000).filter(starts_pass).count()
    }

    #[test]
    fn passes_are_for_many_holes_that_last_and_grow_rare_while_they_are_in_vain() {
        assert_eq!(passes(|_| 40 << 20), 0);
        assert_eq!(passes(|tick| if tick % 10 < 2 { 200 << 20 } else { 0 }), 0);
        assert_eq!(passes(|tick| if tick % 100 < 4 { 200 << 20 } else { 0 }), 360);
        assert!((10..20).contains(&passes(|_| 200 << 20)));
    }

    #[test]
    fn a_slow_pass_that_leaves_mostly_holes_is_repeated_at_once_but_only_once() {
        let (start, heap) = (Instant::now(), Heap { allocated: 5 << 20, holes: 50 << 20 });
        let after_pass = |vain_passes| {
            let next =
                |phase: Phase| phase.next(heap, start + Duration::from_secs(2), false, false);
            next(next(Phase::Moving { since: start, vain_passes }))
        };
        assert!(matches!(after_pass(0), Phase::Moving { .. }));
        assert!(matches!(after_pass(1), Phase::Resting { .. }));
    }
}
