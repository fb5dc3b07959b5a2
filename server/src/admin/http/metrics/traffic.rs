//! The metrics about clients, their commands, and where their keys were found.

use super::Page;
use crate::server::Server;
use crate::stats::{CommandTotals, Inventory};

pub fn clients(page: &mut Page, server: &Server) {
    page.one("shale_clients", "Open connections.", server.connected_clients());
    page.one("shale_clients_limit", "The setting maxclients.", server.maxclients());
    let blocked = server.blocked_clients();
    page.one(
        "shale_blocked_clients",
        "Clients that wait in a blocking command or a pause.",
        blocked,
    );
    let usage = server.clients.buffer_usage();
    let buffers = [("input", usage.input), ("output", usage.output)];
    page.by("direction", "shale_client_buffer_bytes", "The size of all clients' buffers.", buffers);
    let help = "The memory of all clients, as maxmemory-clients counts it.";
    page.one("shale_client_memory_bytes", help, usage.total);
    let accepted = server.connections_received.get();
    page.one("shale_connections_accepted_total", "Connections that were let in.", accepted);
    let rejected = server.connections_rejected.get();
    page.one("shale_connections_rejected_total", "Connections that were turned away.", rejected);
    let evicted = server.clients.memory.evicted.get();
    page.one("shale_clients_evicted_total", "Clients closed by maxmemory-clients.", evicted);
    let received = server.total(|it| &it.bytes_in);
    page.one("shale_network_received_bytes_total", "Bytes read from clients.", received);
    let sent = server.total(|it| &it.bytes_out);
    page.one("shale_network_sent_bytes_total", "Bytes written to clients.", sent);
}

pub fn commands(page: &mut Page, server: &Server) {
    let commands: Vec<_> = server.command_totals().collect();
    let mut each = |name, help, value: fn(&CommandTotals) -> u64| {
        page.by("command", name, help, commands.iter().map(|(name, it)| (name, value(it))));
    };
    // Not `calls`, which falls back when a write turns out to lack memory.
    each("shale_commands_total", "Commands that were run.", |it| it.latencies.count());
    each("shale_commands_failed_total", "Commands that ran and gave an error.", |it| it.failed);
    each("shale_commands_rejected_total", "Commands that were refused.", |it| it.rejected);
    page.durations(
        "shale_command_duration_seconds",
        "The time spent running a command.",
        &commands,
    );
    page.by("code", "shale_errors_total", "Error replies, by first word.", server.error_totals());
}

pub fn hits(page: &mut Page, server: &Server, shards: &[Inventory]) {
    let (hits, misses) = (server.total(|it| &it.hits), server.total(|it| &it.misses));
    page.one("shale_keyspace_hits_total", "Reads that found their key.", hits);
    page.one("shale_keyspace_misses_total", "Reads that did not find their key.", misses);
    let replica = server.total(|it| &it.replica_hits);
    let ssd = shards.iter().filter_map(|shard| Some(shard.tier?.hits)).sum();
    let ram = server.samples.ram_hits(server, replica + ssd);
    let tiers = [("replica", replica), ("ram", ram), ("ssd", ssd)];
    page.by("tier", "shale_tier_hits_total", "Keys found, by where they were.", tiers);
}

pub fn replicas(page: &mut Page, server: &Server) {
    let fills = server.total(|it| &it.replica_fills);
    page.one("shale_replica_fills_total", "Copies made of other shards' hot keys.", fills);
    let stale = server.total(|it| &it.replica_invalidations);
    page.one("shale_replica_invalidations_total", "Copies found to be out of date.", stale);
    let bytes = server.total(|it| &it.replica_bytes);
    page.one("shale_replica_memory_bytes", "The memory that the copies take.", bytes);
    let denied = server.total(|it| &it.miss_filter_hits);
    page.one("shale_miss_filter_hits_total", "Misses that were answered without a hop.", denied);
}
