//! The main thread's watch on memory: it charges the budget for what no shard counts.

mod fragmentation;

use std::sync::atomic::Ordering::Relaxed;

use fragmentation::Fragmentation;
use tracing::warn;

use crate::server::Server;

#[derive(Default)]
pub struct MemoryWatch {
    fragmentation: Fragmentation,
    /// The part of the workers' own memory that the budget pays for.
    for_workers: usize,
}

impl MemoryWatch {
    /// Follows the loading of the data, which the charge for the workers must not displace.
    pub fn start(server: &Server) -> Self {
        let mut watch = Self::default();
        watch.charge_for_workers(server);
        watch
    }

    /// A quarter of any limit is left for data.
    fn charge_for_workers(&mut self, server: &Server) {
        let overhead = server.workers().overhead();
        let charge = overhead.min(server.budget.limit() / 4 * 3);
        // Files from a release without the charge may fill the whole limit. It then waits for room.
        let would_displace = charge > self.for_workers
            && server.budget.is_short(charge - self.for_workers)
            && !server.has_evicted.load(Relaxed)
            && server.folder.is_none();
        if charge == self.for_workers || would_displace {
            return;
        }
        server.budget.change_overhead(std::mem::replace(&mut self.for_workers, charge), charge);
        if charge < overhead {
            warn!(
                "{} shards take {} MiB for themselves, so resident memory may pass maxmemory by \
                more than 24 MiB; raise maxmemory, or lower --shards",
                server.shards(),
                overhead >> 20,
            );
        }
    }

    pub fn tick(&mut self, server: &Server) {
        self.charge_for_workers(server);
        self.fragmentation.tick(server);
    }
}
