//! The main thread's watch on memory: it charges the budget for what no shard counts, and reports
//! the first eviction.

mod fragmentation;

use fragmentation::Fragmentation;
use tracing::warn;

use crate::config::spelling;
use crate::locks::lock;
use crate::server::Server;

#[derive(Default)]
pub struct MemoryWatch {
    fragmentation: Fragmentation,
    /// The part of the workers' own memory that the budget pays for.
    for_workers: usize,
    has_evicted: bool,
}

impl MemoryWatch {
    /// Goes before any data is loaded.
    pub fn start(server: &Server) -> Self {
        let mut watch = Self::default();
        watch.charge_for_workers(server);
        watch
    }

    /// A quarter of any limit is left for data.
    fn charge_for_workers(&mut self, server: &Server) {
        let overhead = server.workers().overhead();
        let charge = overhead.min(server.budget.limit() / 4 * 3);
        if charge == self.for_workers {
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
        if !self.has_evicted && server.stats.iter().any(|it| lock(&it.inventory).engine.evicted > 0)
        {
            self.has_evicted = true;
            warn!(
                "keys are being evicted under maxmemory-policy {}, with maxmemory {} MiB; to refuse \
                writes instead, set maxmemory-policy noeviction. This is logged once",
                spelling(server.policy.get()),
                server.budget.limit() >> 20,
            );
        }
    }
}
