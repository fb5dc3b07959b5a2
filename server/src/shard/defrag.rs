//! The passes in which shards move their large values, so that the allocator frees sparse pages.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use shale_engine::internal::Shard;

use super::ShardId;
use crate::sys;

/// How long one turn moves values. The last step may take it over that.
const SLICE: Duration = Duration::from_micros(400);

/// By shard: whether it has a pass to finish.
pub struct Defrag(Box<[AtomicBool]>);

impl Defrag {
    pub fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| false.into()).collect())
    }

    /// Each shard begins at its next tick.
    pub fn start(&self) {
        self.0.iter().for_each(|is_due| is_due.store(true, Relaxed));
    }

    pub fn is_running(&self) -> bool {
        self.0.iter().any(|is_due| is_due.load(Relaxed))
    }

    /// Does a slice of a shard's pass, if it has one, and says whether more is left.
    #[inline]
    pub fn advance(&self, id: ShardId, engine: &mut Shard) -> bool {
        // A snapshot shares values, which would then be passed over.
        if !self.0[id].load(Relaxed) || engine.is_capturing() {
            return false;
        }
        // The thread's cache would hand out the blocks that have just been vacated.
        let (had_cache, start) = (sys::set_thread_cache(false), Instant::now());
        let mut has_more = engine.defragment();
        while has_more && start.elapsed() < SLICE {
            has_more = engine.defragment();
        }
        sys::set_thread_cache(had_cache);
        self.0[id].store(has_more, Relaxed);
        has_more
    }
}
