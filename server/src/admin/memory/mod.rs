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
    has_evicted: bool,
}

impl MemoryWatch {
    pub fn tick(&mut self, server: &Server) {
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
