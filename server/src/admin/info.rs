//! The text of INFO, with Redis's sections and field names.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use shale_engine::internal::{DATABASES, Db, TierStats};

use crate::clients::Topic;
use crate::config::{spelling, status_bytes};
use crate::server::Server;
use crate::shard::Keyspace;
use crate::stats::{Counter, Stats};

/// The Redis whose behaviour this server has. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.2.4";

struct Report<'a, 'k> {
    server: &'a Server,
    db: &'a Keyspace<'k>,
    text: String,
}

/// A title, and what writes the fields under it.
type Section = (&'static str, fn(&mut Report<'_, '_>));

type Pick = fn(&Stats) -> &Counter;

/// What each core counts about other shards' keys.
const SHARING: [(&str, Pick); 6] = [
    ("remote_commands", |stats| &stats.remote_commands),
    ("replica_hits", |stats| &stats.replica_hits),
    ("replica_fills", |stats| &stats.replica_fills),
    ("replica_invalidations", |stats| &stats.replica_invalidations),
    ("replica_bytes", |stats| &stats.replica_bytes),
    ("miss_filter_hits", |stats| &stats.miss_filter_hits),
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

/// The sections whose titles `is_wanted` picks.
pub fn info(server: &Server, db: &Keyspace<'_>, is_wanted: impl Fn(&str) -> bool) -> String {
    let sections: [Section; 11] = [
        ("Server", |report| report.server()),
        ("Clients", |report| report.clients()),
        ("Memory", |report| report.memory()),
        ("Persistence", |report| {
            report.field("loading", u8::from(report.server.is_loading()));
            report
                .server
                .snapshots
                .info(report.server)
                .into_iter()
                .for_each(|(name, value)| report.field(name, value));
            report.zeros(&["aof_enabled"])
        }),
        ("Stats", |report| report.stats()),
        ("Replication", |report| report.replication()),
        ("CPU", |report| report.cpu()),
        ("Cluster", |report| report.zeros(&["cluster_enabled"])),
        ("Shards", |report| report.shards()),
        ("SSD", |report| report.ssd()),
        ("Keyspace", |report| report.keyspace()),
    ];
    let mut report = Report { server, db, text: String::new() };
    for (title, write) in sections.into_iter().filter(|(title, _)| is_wanted(title)) {
        let gap = if report.text.is_empty() { "" } else { "\r\n" };
        report.text += &format!("{gap}# {title}\r\n");
        write(&mut report);
    }
    report.text
}

impl Report<'_, '_> {
    fn field(&mut self, name: impl Display, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.text, "{name}:{value}\r\n");
    }

    fn zeros(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.field(name, 0));
    }

    fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(4);
        let human = match power {
            0 => format!("{bytes}B"),
            _ => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                b" KMGT"[power as usize] as char
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }

    fn total(&mut self, name: &str, counter: Pick) {
        self.field(name, self.server.stats.iter().map(|stats| counter(stats).get()).sum::<u64>());
    }

    fn server(&mut self) {
        let (server, uptime) = (self.server, self.server.started.elapsed().as_secs());
        self.field("redis_version", REDIS_VERSION);
        self.field("shale_version", env!("CARGO_PKG_VERSION"));
        self.field("redis_mode", "standalone");
        self.field("os", format_args!("Linux {}", std::env::consts::ARCH));
        self.field("arch_bits", usize::BITS);
        self.field(
            "multiplexing_api",
            server.backend.get().copied().map(spelling).unwrap_or_default(),
        );
        self.field("process_id", std::process::id());
        self.field("run_id", &server.run_id);
        self.field("tcp_port", server.config.port);
        self.field("server_time_usec", self.db.now() * 1000);
        self.field("uptime_in_seconds", uptime);
        self.field("uptime_in_days", uptime / 86_400);
    }

    fn clients(&mut self) {
        self.field("connected_clients", self.server.connected_clients());
        self.field("maxclients", self.server.config.maxclients);
        let clients = &self.server.clients;
        self.field("blocked_clients", clients.blocked.count());
        self.field("tracking_clients", clients.tracking.clients());
        let [keys, on_loss] = clients.blocked.keys();
        self.field("total_blocking_keys", keys);
        self.field("total_blocking_keys_on_nokey", on_loss);
    }

    fn memory(&mut self) {
        let config = &self.server.config;
        self.bytes("used_memory", self.server.budget.used());
        self.bytes("used_memory_rss", status_bytes("/proc/self/status", "VmRSS:").unwrap_or(0));
        self.bytes("maxmemory", self.server.budget.limit());
        self.field("maxmemory_policy", spelling(self.server.policy.get()));
        self.field("eviction", spelling(config.eviction));
        let (scripts, bytes) = self.server.scripts.cache.usage();
        self.field("number_of_cached_scripts", scripts);
        self.field("used_memory_scripts_eval", bytes);
        self.field("mem_allocator", "jemalloc");
        self.field("segment_size", self.server.budget.page_size());
    }

    fn stats(&mut self) {
        let engines = self.db.shards().map(|shard| shard.stats());
        self.field("total_connections_received", self.server.connections_received.get());
        self.total("total_commands_processed", |stats| &stats.commands);
        self.total("total_net_input_bytes", |stats| &stats.bytes_in);
        self.total("total_net_output_bytes", |stats| &stats.bytes_out);
        self.field("rejected_connections", self.server.connections_rejected.get());
        self.field("expired_keys", engines.clone().map(|it| it.expired).sum::<u64>());
        self.field("evicted_keys", engines.clone().map(|it| it.evicted).sum::<u64>());
        self.field("compacted_segments", engines.map(|it| it.compacted_segments).sum::<u64>());
        self.total("keyspace_hits", |stats| &stats.hits);
        self.total("keyspace_misses", |stats| &stats.misses);
        let clients = &self.server.clients;
        self.field("pubsub_channels", clients.channels.count(Topic::Channel));
        self.field("pubsub_patterns", clients.channels.count(Topic::Pattern));
        self.field("pubsubshard_channels", clients.channels.count(Topic::ShardChannel));
        self.field("tracking_total_keys", clients.tracking.keys());
        self.server.acl.info().into_iter().for_each(|(name, value)| self.field(name, value));
        self.total("total_error_replies", |stats| &stats.errors);
        self.total("client_query_buffer_limit_disconnections", |stats| {
            &stats.closed_at_input_limit
        });
        self.total("client_output_buffer_limit_disconnections", |stats| {
            &stats.closed_at_output_limit
        });
    }

    fn replication(&mut self) {
        self.field("role", "master");
        self.field("connected_slaves", 0);
    }

    fn cpu(&mut self) {
        let (user, system) = crate::sys::cpu_time();
        self.field("used_cpu_sys", format_args!("{:.6}", system.as_secs_f64()));
        self.field("used_cpu_user", format_args!("{:.6}", user.as_secs_f64()));
    }

    fn shards(&mut self) {
        self.field("shards", self.server.shards());
        SHARING.iter().for_each(|&(name, counter)| self.total(name, counter));
        self.field("miss_filter_bytes", self.server.sharing.filter_bytes());
        for (id, shard) in self.db.shards().enumerate() {
            let (keys, memory, clients) =
                (shard.keys(), shard.memory(), self.server.connections[id].load(Relaxed));
            let stats = &self.server.stats[id];
            let counts =
                SHARING.map(|(name, counter)| format!(",{name}={}", counter(stats).get())).concat();
            let commands = stats.commands.get();
            self.field(
                format_args!("shard{id}"),
                format_args!(
                    "keys={keys},memory={memory},clients={clients},commands={commands}{counts}"
                ),
            );
        }
    }

    fn ssd(&mut self) {
        self.field("ssd_enabled", u8::from(self.server.folder.is_some()));
        let Some(folder) = &self.server.folder else { return };
        let is_direct = folder.volumes.iter().all(|volume| volume.file.direct_file().is_some());
        self.field("ssd_backend", if is_direct { "direct" } else { "mmap" });
        self.field("ssd_size", folder.volumes.iter().map(|it| it.geometry().bytes()).sum::<u64>());
        let tiers: Vec<_> = self.db.shards().filter_map(|shard| shard.tier_stats()).collect();
        let total = |pick: TierPick| tiers.iter().map(pick).sum::<u64>();
        TIER.iter().for_each(|&(name, pick)| self.field(name, total(pick)));
        self.field("ssd_errors", folder.errors + total(|it| it.errors));
    }

    fn keyspace(&mut self) {
        for db in 0..DATABASES as Db {
            let size = self.db.size(db);
            let mean_deadline = size.deadline_sum / size.expiring.max(1) as u128;
            let ttl = mean_deadline.saturating_sub(self.db.now().into());
            if size.keys > 0 {
                let line = format!("keys={},expires={},avg_ttl={ttl}", size.keys, size.expiring);
                self.field(format_args!("db{db}"), line);
            }
        }
    }
}
