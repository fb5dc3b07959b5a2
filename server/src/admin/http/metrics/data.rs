//! The metrics about the data, and where it is kept.

use shale_engine::internal::{DbStats, TierStats};

use super::Page;
use crate::server::Server;
use crate::stats::Inventory;

pub fn keys(page: &mut Page, shards: &[Inventory]) {
    let mut in_use = DbStats::totals(shards.iter().flat_map(|it| it.databases.iter().copied()));
    in_use.entry(0).or_default();
    let keys = in_use.iter().map(|(db, size)| (db, size.keys));
    page.by("db", "shale_keys", "Keys, in RAM or on the SSD.", keys);
    let expiring = in_use.iter().map(|(db, size)| (db, size.expiring));
    page.by("db", "shale_expiring_keys", "Keys that have a time to live.", expiring);
    let expired: u64 = shards.iter().map(|it| it.engine.expired).sum();
    page.one("shale_expired_keys_total", "Keys that were removed at their deadline.", expired);
    let evicted: u64 = shards.iter().map(|it| it.engine.evicted).sum();
    page.one("shale_evicted_keys_total", "Keys that were dropped for lack of room.", evicted);
}

pub fn memory(page: &mut Page, server: &Server) {
    let memory = server.memory_use();
    page.one("shale_memory_used_bytes", "The memory that counts against maxmemory.", memory.used);
    page.one("shale_memory_peak_bytes", "The most of that since the start.", memory.peak);
    page.one("shale_memory_limit_bytes", "The setting maxmemory.", server.budget.limit());
    page.one("process_resident_memory_bytes", "The resident set size.", memory.resident);
}

pub fn snapshots(page: &mut Page, Server { snapshots, .. }: &Server) {
    let (time, has_failed) = (snapshots.last_save(), u8::from(snapshots.has_failed()));
    page.one("shale_snapshot_last_success_timestamp_seconds", "What LASTSAVE gives.", time);
    page.one(
        "shale_snapshot_failed",
        "1 from a failed background save until a good one.",
        has_failed,
    );
}

pub fn ssd(page: &mut Page, server: &Server, shards: &[Inventory]) {
    let Some(folder) = &server.folder else { return };
    let size: u64 = folder.volumes.iter().map(|it| it.geometry().bytes()).sum();
    page.one("shale_ssd_limit_bytes", "The size of the SSD tier.", size);
    let total = |pick: fn(TierStats) -> u64| shards.iter().flat_map(|it| it.tier).map(pick).sum();
    let errors: u64 = total(|it| it.errors);
    page.one("shale_ssd_errors_total", "Faults of the disk or its files.", folder.errors + errors);
    let mut sum = |name, help, pick| page.one(name, help, total(pick));
    sum("shale_ssd_used_bytes", "The size of its live records.", |it| it.bytes);
    sum("shale_ssd_keys", "Its keys, with those that are in RAM too.", |it| it.keys);
    sum("shale_ssd_index_memory_bytes", "The RAM that its index takes.", |it| it.index_bytes);
    sum("shale_ssd_reads_total", "Reads from the disk.", |it| it.reads);
    sum("shale_ssd_blocking_reads_total", "Reads that held a core up.", |it| it.blocking_reads);
    sum("shale_ssd_read_bytes_total", "Bytes read from the disk.", |it| it.bytes_read);
    sum("shale_ssd_writes_total", "Segments written to the disk.", |it| it.writes);
    sum("shale_ssd_written_bytes_total", "Bytes written to the disk.", |it| it.bytes_written);
    sum("shale_ssd_promotions_total", "Keys that came from the tier to RAM.", |it| it.promotions);
    sum("shale_ssd_demotions_total", "Keys that left RAM for the tier.", |it| it.demotions);
    sum("shale_ssd_evicted_keys_total", "Keys that the tier dropped.", |it| it.evictions);
    sum("shale_ssd_turned_away_total", "Keys kept out by ssd-write-limit.", |it| it.turned_away);
}
