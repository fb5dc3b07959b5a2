//! The metrics about the process, and the load on each of its shards.

use std::collections::BTreeMap;
use std::fs;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use super::Page;
use crate::admin::http::routes::hindrance;
use crate::server::Server;
use crate::shard::ShardId;
use crate::stats::Inventory;

/// The unit of the times in /proc, which is part of Linux's ABI.
const TICKS_PER_SECOND: f64 = 100.0;

/// One moment by both clocks, so that the start time is the same in every scrape.
static ANCHOR: LazyLock<(SystemTime, Instant)> =
    LazyLock::new(|| (SystemTime::now(), Instant::now()));

pub fn process(page: &mut Page, server: &Server) {
    let version = [(env!("CARGO_PKG_VERSION"), 1)];
    page.by("version", "shale_build_info", "Always 1, with the version as a label.", version);
    let is_ready = hindrance(server).is_none();
    page.one("shale_ready", "1 unless it is starting, loading or draining.", u8::from(is_ready));
    let started = ANCHOR.0 - ANCHOR.1.duration_since(server.started);
    let started = started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    page.one("process_start_time_seconds", "When it started, in Unix time.", started);
    let (user, system) = crate::sys::cpu_time();
    let cpu = (user + system).as_secs_f64();
    page.one("process_cpu_seconds_total", "The CPU time of all threads.", cpu);
}

pub fn shards(page: &mut Page, server: &Server, shards: &[Inventory]) {
    let mut each = |name, help, value: &dyn Fn(ShardId) -> u64| {
        page.by("shard", name, help, (0..shards.len()).map(|id| (id, value(id))));
    };
    each("shale_shard_keys", "The keys that a shard owns.", &|id| shards[id].keys() as u64);
    each("shale_shard_memory_bytes", "A shard's part of the used memory.", &|id| {
        shards[id].memory as u64
    });
    each("shale_shard_clients", "The connections that a shard's core serves.", &|id| {
        server.connections[id].load(Relaxed) as u64
    });
    each("shale_shard_requests_total", "Requests from those connections.", &|id| {
        server.stats[id].commands.get()
    });
    each("shale_shard_remote_commands_total", "Commands that it sent to other shards.", &|id| {
        server.stats[id].remote_commands.get()
    });
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let times: BTreeMap<_, _> = threads
        .filter_map(|it| worker_time(&fs::read_to_string(it.path().join("stat")).ok()?))
        .collect();
    page.by("shard", "shale_shard_cpu_seconds_total", "The CPU time of a shard's thread.", times);
}

/// A worker's shard and CPU seconds, from its thread's line in /proc.
fn worker_time(stat: &str) -> Option<(ShardId, f64)> {
    let (id, fields) = stat.split_once(" (shard-")?.1.split_once(") ")?;
    let user_and_system = fields.split(' ').skip(11).take(2).map(|it| it.parse::<f64>().ok());
    Some((id.parse().ok()?, user_and_system.sum::<Option<f64>>()? / TICKS_PER_SECOND))
}
