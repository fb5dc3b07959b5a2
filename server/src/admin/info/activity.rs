//! The sections about clients and their commands.

use super::Report;
use crate::clients::Topic;
use crate::stats::CommandTotals;

pub fn clients(report: &mut Report<'_, '_>) {
    let (server, clients) = (report.server, &report.server.clients);
    report.field("connected_clients", server.connected_clients());
    report.field("cluster_connections", 0);
    report.field("maxclients", server.maxclients());
    report.field("client_recent_max_input_buffer", report.buffers().max_input);
    report.field("client_recent_max_output_buffer", report.buffers().max_output);
    report.field("blocked_clients", server.blocked_clients());
    report.field("tracking_clients", clients.tracking.clients());
    let [keys, on_loss] = clients.blocked.keys();
    report.field("total_blocking_keys", keys);
    report.field("total_blocking_keys_on_nokey", on_loss);
}

pub fn stats(report: &mut Report<'_, '_>) {
    let (server, clients) = (report.server, &report.server.clients);
    let (engines, rates) =
        (report.census.shards.iter().map(|it| it.engine), server.samples.rates());
    report.field("total_connections_received", server.connections_received.get());
    report.field("total_commands_processed", server.calls());
    report.field("instantaneous_ops_per_sec", rates.commands.round());
    report.total("total_net_input_bytes", |stats| &stats.bytes_in);
    report.total("total_net_output_bytes", |stats| &stats.bytes_out);
    report.zeros(&["total_net_repl_input_bytes", "total_net_repl_output_bytes"]);
    report.decimal("instantaneous_input_kbps", rates.bytes_in / 1024.0);
    report.decimal("instantaneous_output_kbps", rates.bytes_out / 1024.0);
    report.decimal("instantaneous_input_repl_kbps", 0.0);
    report.decimal("instantaneous_output_repl_kbps", 0.0);
    report.field("rejected_connections", server.connections_rejected.get());
    report.zeros(&["sync_full", "sync_partial_ok", "sync_partial_err"]);
    report.field("expired_keys", engines.clone().map(|it| it.expired).sum::<u64>());
    report.field("evicted_keys", engines.clone().map(|it| it.evicted).sum::<u64>());
    report.field("evicted_clients", clients.memory.evicted.get());
    report.total("keyspace_hits", |stats| &stats.hits);
    report.total("keyspace_misses", |stats| &stats.misses);
    report.field("pubsub_channels", clients.channels.count(Topic::Channel));
    report.field("pubsub_patterns", clients.channels.count(Topic::Pattern));
    report.field("pubsubshard_channels", clients.channels.count(Topic::ShardChannel));
    report.zeros(&[
        "latest_fork_usec",
        "total_forks",
        "migrate_cached_sockets",
        "slave_expires_tracked_keys",
        "active_defrag_hits",
        "active_defrag_misses",
        "active_defrag_key_hits",
        "active_defrag_key_misses",
        "total_active_defrag_time",
        "current_active_defrag_time",
    ]);
    report.field("tracking_total_keys", clients.tracking.table.keys());
    report.field("tracking_total_items", clients.tracking.table.items());
    report.field("tracking_total_prefixes", clients.tracking.broadcasts.prefix_count());
    // These would be errors in replaying a log or a master's stream.
    report.zeros(&["unexpected_error_replies"]);
    report.total("total_error_replies", |stats| &stats.errors);
    report.fields(server.acl.info());
    report.total("client_query_buffer_limit_disconnections", |it| &it.closed_at_input_limit);
    report.total("client_output_buffer_limit_disconnections", |it| &it.closed_at_output_limit);
    report.field("compacted_segments", engines.map(|it| it.compacted_segments).sum::<u64>());
}

pub fn commands(report: &mut Report<'_, '_>) {
    for (name, CommandTotals { calls, time, failed, rejected, .. }) in
        report.server.command_totals()
    {
        let mean = if calls == 0 { 0.0 } else { time.as_secs_f64() * 1e6 / calls as f64 };
        report.field(
            format_args!("cmdstat_{name}"),
            format_args!(
                "calls={calls},usec={},usec_per_call={mean:.2},rejected_calls={rejected},\
                 failed_calls={failed}",
                time.as_micros()
            ),
        );
    }
}

pub fn errors(report: &mut Report<'_, '_>) {
    for (code, count) in report.server.error_totals() {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn latencies(report: &mut Report<'_, '_>) {
    let tracking = report.server.latency_tracking();
    if !tracking.is_on || tracking.percentiles.0.is_empty() {
        return;
    }
    for (name, totals) in report.server.command_totals().filter(|it| it.1.latencies.count() > 0) {
        let entry = |&percent: &f64| {
            format!("p{percent}={:.3}", totals.latencies.percentile(percent).as_secs_f64() * 1e6)
        };
        let entries: Vec<_> = tracking.percentiles.0.iter().map(entry).collect();
        report.field(format_args!("latency_percentiles_usec_{name}"), entries.join(","));
    }
}
