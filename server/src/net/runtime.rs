//! Chooses between io_uring and epoll, and makes a worker's runtime.

use std::io;
use std::sync::LazyLock;

use io_uring::IoUring;
use monoio::{FusionRuntime, IoUringDriver, LegacyDriver, RuntimeBuilder};
use tracing::{info, warn};

use crate::admin::StartError;
use crate::config::IoBackend;
use crate::shard::ShardId;

/// More operations than this are submitted in several calls, and the kernel keeps the completions
/// that do not fit.
const RING_ENTRIES: u32 = 1024;
/// The least that monoio allows. Each entry takes 100 bytes.
const LEAN_RING_ENTRIES: u32 = 256;

type Runtime = FusionRuntime<IoUringDriver, LegacyDriver>;

/// A runtime for the calling thread, and what it runs on.
pub fn start(
    shard: ShardId,
    wanted: IoBackend,
    is_lean: bool,
) -> Result<(Runtime, IoBackend), StartError> {
    if wanted != IoBackend::Epoll {
        match ring(if is_lean { LEAN_RING_ENTRIES } else { RING_ENTRIES }) {
            Ok(runtime) => return Ok((runtime, IoBackend::IoUring)),
            Err(error) if wanted == IoBackend::Auto => report_fallback(shard, &error),
            Err(error) => return Err(StartError::cannot("use io_uring")(error)),
        }
    }
    let runtime =
        RuntimeBuilder::<LegacyDriver>::new().build().map_err(StartError::cannot("use epoll"))?;
    Ok((runtime.into(), IoBackend::Epoll))
}

/// A want of memory is a warning, since nobody has chosen it and it may hit only some shards.
fn report_fallback(shard: ShardId, error: &io::Error) {
    let report =
        format!("shard {shard} falls back to epoll, since io_uring is unavailable: {error}");
    match error.kind() {
        io::ErrorKind::OutOfMemory => warn!("{report}. Raise RLIMIT_MEMLOCK (ulimit -l)"),
        _ => info!("{report}"),
    }
}

fn ring(entries: u32) -> io::Result<Runtime> {
    static TRIAL: LazyLock<io::Result<()>> = LazyLock::new(try_a_ring);
    TRIAL.as_ref().map_err(|error| io::Error::new(error.kind(), error))?;
    let builder = || RuntimeBuilder::<IoUringDriver>::new().with_entries(entries);
    // Completions then run in batches when the worker asks for them, not as interruptions.
    let mut deferred = IoUring::builder();
    deferred.setup_single_issuer().setup_defer_taskrun();
    // Those flags came with Linux 6.1.
    builder().uring_builder(deferred).build().or_else(|_| builder().build()).map(Runtime::from)
}

/// When monoio's wait fails, it waits again without taking any completion. So an error that lasts
/// would leave the worker spinning, and must be found now.
fn try_a_ring() -> io::Result<()> {
    let ring = IoUring::new(1)?;
    // This feature marks Linux 5.13. Before it, a full completion queue is such an error.
    if !ring.params().is_feature_resource_tagging() {
        return Err(io::Error::other("it takes Linux 5.13 or later"));
    }
    // So is a sandbox that lets a ring be made but not entered.
    ring.submit().map(drop)
}
