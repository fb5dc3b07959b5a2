//! The main thread's watch on memory: it charges the budget for what no shard counts.

mod fragmentation;

use fragmentation::Fragmentation;

use crate::server::Server;

#[derive(Default)]
pub struct MemoryWatch {
    fragmentation: Fragmentation,
}

impl MemoryWatch {
    pub fn tick(&mut self, server: &Server) {
        self.fragmentation.tick(server);
    }
}
