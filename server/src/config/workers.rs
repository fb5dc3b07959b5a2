//! What the workers take for themselves: stacks, io_uring queues, the allocator's caches and a
//! queue to each peer. The figures are measured ones, after a load from many clients.

/// So many workers fit in the 24 MiB that the process has beyond the budget.
const UNCHARGED: usize = 8;
/// With less memory than this for each shard, further workers trade speed for size.
const LEAN_BELOW: usize = 16 << 20;
const FULL_SIZE: usize = 512 << 10;
const LEAN_SIZE: usize = 160 << 10;
const SIZE_PER_PEER: usize = 128;

#[derive(Clone, Copy)]
pub struct Workers {
    count: usize,
    /// Whether they do without the allocator's thread cache, and have short io_uring queues.
    pub are_lean: bool,
}

impl Workers {
    /// `maxmemory` is the one at the start.
    pub fn new(count: usize, maxmemory: usize) -> Self {
        Self { count, are_lean: count > UNCHARGED && maxmemory / count < LEAN_BELOW }
    }

    /// The bytes that the budget must pay for.
    pub fn overhead(self) -> usize {
        let size = if self.are_lean { LEAN_SIZE } else { FULL_SIZE };
        self.count.saturating_sub(UNCHARGED) * (size + self.count * SIZE_PER_PEER)
    }
}
