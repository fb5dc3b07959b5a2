//! How much memory the process has, by the budget, the allocator and the kernel.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use shale_engine::internal::Budget;
use tikv_jemalloc_ctl::{epoch, stats};

use crate::config::status_bytes;
use crate::locks::lock;
use crate::server::Server;

/// Asking the allocator takes its locks, so the main thread does it, and seldom.
const HEAP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Notes {
    peak: AtomicUsize,
    heap: Mutex<Option<(Instant, Heap)>>,
}

/// The allocator's bytes. Segments and indexes are not among them.
#[derive(Clone, Copy)]
pub struct Heap {
    pub allocated: usize,
    pub active: usize,
    pub resident: usize,
}

pub struct MemoryUse {
    /// What counts against `maxmemory`.
    pub used: usize,
    pub peak: usize,
    pub resident: usize,
    pub heap: Heap,
}

/// How one amount compares with another.
pub struct Excess {
    /// 0 if the other is nothing.
    pub ratio: f64,
    pub bytes: i64,
}

impl Notes {
    pub fn tick(&self, budget: &Budget) {
        self.peak.fetch_max(budget.used(), Relaxed);
        if lock(&self.heap).is_none_or(|(time, _)| time.elapsed() >= HEAP_INTERVAL) {
            let measured = Heap::measure();
            *lock(&self.heap) = Some((Instant::now(), measured));
        }
    }
}

impl Heap {
    fn measure() -> Self {
        // These calls fail only in a jemalloc that was built without statistics.
        let _ = epoch::advance();
        Self {
            allocated: stats::allocated::read().unwrap_or(0),
            active: stats::active::read().unwrap_or(0),
            resident: stats::resident::read().unwrap_or(0),
        }
    }

    pub fn holes(self) -> Excess {
        Excess::of(self.active, self.allocated)
    }

    pub fn idle_pages(self) -> Excess {
        Excess::of(self.resident, self.active)
    }
}

impl MemoryUse {
    pub fn percent_of_peak(&self) -> f64 {
        Excess::of(self.used, self.peak).ratio * 100.0
    }

    pub fn percent_taken_by(&self, bytes: usize) -> f64 {
        Excess::of(bytes, self.used).ratio * 100.0
    }

    pub fn beyond_budget(&self) -> Excess {
        Excess::of(self.resident, self.used)
    }
}

impl Excess {
    fn of(amount: usize, other: usize) -> Self {
        Self {
            ratio: if other > 0 { amount as f64 / other as f64 } else { 0.0 },
            bytes: amount as i64 - other as i64,
        }
    }
}

impl Server {
    /// The sources of the function libraries.
    pub fn function_memory(&self) -> usize {
        self.scripts.functions.catalog().libraries().map(|it| it.source.len()).sum()
    }

    pub fn memory_use(&self) -> MemoryUse {
        let (notes, used) = (&self.samples.memory, self.budget.used());
        let noted = *lock(&notes.heap);
        MemoryUse {
            used,
            peak: notes.peak.fetch_max(used, Relaxed).max(used),
            resident: status_bytes("/proc/self/status", "VmRSS:").unwrap_or(0),
            heap: noted.map_or_else(Heap::measure, |(_, heap)| heap),
        }
    }
}
