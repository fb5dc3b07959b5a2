//! The sections about the data, and where it is kept.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use shale_engine::internal::TierStats;

use super::{Pick, Report};
use crate::config::{ram, spelling};

static RAM: LazyLock<Option<usize>> = LazyLock::new(ram);

/// What each core counts about other shards' keys.
const SHARING: [(&str, Pick); 8] = [
    ("remote_commands", |stats| &stats.remote_commands),
    ("replica_hits", |stats| &stats.replica_hits),
    ("replica_fills", |stats| &stats.replica_fills),
    ("replica_invalidations", |stats| &stats.replica_invalidations),
    ("replica_bytes", |stats| &stats.replica_bytes),
    ("miss_filter_hits", |stats| &stats.miss_filter_hits),
    ("shard_messages", |stats| &stats.shard_messages),
    ("shard_wakeups", |stats| &stats.shard_wakeups),
];

type TierPick = fn(&TierStats) -> u64;

const TIER: [(&str, TierPick); 13] = [
    ("ssd_keys", |it| it.keys),
    ("ssd_bytes", |it| it.bytes),
    ("ssd_index_bytes", |it| it.index_bytes),
    ("ssd_hits", |it| it.hits),
    ("ssd_reads", |it| it.reads),
    ("ssd_blocking_reads", |it| it.blocking_reads),
    ("ssd_bytes_read", |it| it.bytes_read),
    ("ssd_writes", |it| it.writes),
    ("ssd_bytes_written", |it| it.bytes_written),
    ("ssd_promotions", |it| it.promotions),
    ("ssd_demotions", |it| it.demotions),
    ("ssd_evictions", |it| it.evictions),
    ("ssd_turned_away", |it| it.turned_away),
];

pub fn memory(report: &mut Report<'_, '_>) {
    let server = report.server;
    let memory = server.memory_use();
    report.bytes("used_memory", memory.used);
    report.bytes("used_memory_rss", memory.resident);
    report.bytes("used_memory_peak", memory.peak);
    report.percent("used_memory_peak_perc", memory.percent_of_peak());
    let dataset = report.census.shards.iter().map(|shard| shard.item_memory).sum();
    report.field("used_memory_overhead", memory.used.saturating_sub(dataset));
    report.field("used_memory_dataset", dataset);
    report.percent("used_memory_dataset_perc", memory.percent_taken_by(dataset));
    report.field("allocator_allocated", memory.heap.allocated);
    report.field("allocator_active", memory.heap.active);
    report.field("allocator_resident", memory.heap.resident);
    RAM.inspect(|&bytes| report.bytes("total_system_memory", bytes));
    scripts(report);
    report.bytes("maxmemory", server.budget.limit());
    report.field("maxmemory_policy", spelling(server.policy.get()));
    for (ratio, bytes, excess) in [
        ("allocator_frag_ratio", "allocator_frag_bytes", memory.heap.holes()),
        ("allocator_rss_ratio", "allocator_rss_bytes", memory.heap.idle_pages()),
        ("mem_fragmentation_ratio", "mem_fragmentation_bytes", memory.beyond_budget()),
    ] {
        report.decimal(ratio, excess.ratio);
        report.field(bytes, excess.bytes);
    }
    report.zeros(&[
        "mem_not_counted_for_evict",
        "mem_replication_backlog",
        "mem_total_replication_buffers",
        "mem_clients_slaves",
    ]);
    report.field("mem_clients_normal", report.buffers().total);
    report.zeros(&["mem_cluster_links", "mem_aof_buffer"]);
    report.field("mem_allocator", "jemalloc");
    report.zeros(&["active_defrag_running"]);
    report.field("eviction", spelling(server.config.eviction));
    report.field("segment_size", server.budget.page_size());
}

fn scripts(report: &mut Report<'_, '_>) {
    let server = report.server;
    let ((scripts, bytes), catalog) =
        (server.scripts.cache.usage(), server.scripts.functions.catalog());
    report.field("used_memory_scripts_eval", bytes);
    report.field("number_of_cached_scripts", scripts);
    report.field("number_of_functions", catalog.function_count());
    report.field("number_of_libraries", catalog.libraries().len());
    report.field("used_memory_functions", server.function_memory());
    report.bytes("used_memory_scripts", bytes + server.function_memory());
}

pub fn persistence(report: &mut Report<'_, '_>) {
    let server = report.server;
    report.field("loading", u8::from(server.is_loading()));
    report.zeros(&["async_loading"]);
    if server.is_loading() {
        report.fields(server.loading.info());
    }
    report.zeros(&["current_cow_peak", "current_cow_size", "current_cow_size_age"]);
    report.fields(server.snapshots.info(server));
    report.zeros(&["aof_enabled", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]);
    report.field("aof_last_rewrite_time_sec", -1);
    report.field("aof_current_rewrite_time_sec", -1);
    report.field("aof_last_bgrewrite_status", "ok");
    report.zeros(&["aof_rewrites", "aof_rewrites_consecutive_failures"]);
    report.field("aof_last_write_status", "ok");
    report.zeros(&["aof_last_cow_size", "module_fork_in_progress", "module_fork_last_cow_size"]);
}

pub fn shards(report: &mut Report<'_, '_>) {
    let server = report.server;
    report.field("shards", server.shards());
    SHARING.iter().for_each(|&(name, counter)| report.total(name, counter));
    report.field("miss_filter_bytes", server.sharing.filter_bytes());
    for shard in &report.census.shards {
        let (id, keys, memory) = (shard.shard, shard.keys(), shard.memory);
        let (stats, clients) = (&server.stats[id], server.connections[id].load(Relaxed));
        let counts = SHARING.map(|(name, it)| format!(",{name}={}", it(stats).get())).concat();
        let commands = stats.commands.get();
        report.field(
            format_args!("shard{id}"),
            format_args!(
                "keys={keys},memory={memory},clients={clients},commands={commands}{counts}"
            ),
        );
    }
}

pub fn ssd(report: &mut Report<'_, '_>) {
    report.field("ssd_enabled", u8::from(report.server.folder.is_some()));
    let Some(folder) = &report.server.folder else { return };
    let is_direct = folder.volumes.iter().all(|volume| volume.file.direct_file().is_some());
    report.field("ssd_backend", if is_direct { "direct" } else { "mmap" });
    report.field("ssd_size", folder.volumes.iter().map(|it| it.geometry().bytes()).sum::<u64>());
    let tiers: Vec<_> = report.census.shards.iter().filter_map(|shard| shard.tier).collect();
    let total = |pick: TierPick| tiers.iter().map(pick).sum::<u64>();
    TIER.iter().for_each(|&(name, pick)| report.field(name, total(pick)));
    report.field("ssd_errors", folder.errors + total(|it| it.errors));
}

pub fn keyspace(report: &mut Report<'_, '_>) {
    for (db, size) in report.census.sizes() {
        let mean_deadline = size.deadline_sum / size.expiring.max(1) as u128;
        let ttl = mean_deadline.saturating_sub(report.census.now.into());
        let line = format!("keys={},expires={},avg_ttl={ttl}", size.keys, size.expiring);
        report.field(format_args!("db{db}"), line);
    }
}
