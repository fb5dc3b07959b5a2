//! The sections about the process, and its place among other servers.

use std::env::consts::ARCH;
use std::sync::LazyLock;

use super::{REDIS_VERSION, Report};
use crate::admin::lifecycle::TICK;
use crate::config::spelling;

const TICKS_PER_SECOND: u128 = 1000 / TICK.as_millis();

static OS: LazyLock<String> = LazyLock::new(|| {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease");
    release.map_or(format!("Linux {ARCH}"), |release| format!("Linux {} {ARCH}", release.trim()))
});

pub fn server(report: &mut Report<'_, '_>) {
    let (server, config) = (report.server, &report.server.config);
    let uptime = server.started.elapsed().as_secs();
    report.field("redis_version", REDIS_VERSION);
    report.field("shale_version", env!("CARGO_PKG_VERSION"));
    report.field("redis_mode", if server.cluster.is_some() { "cluster" } else { "standalone" });
    report.foreign("os", &OS);
    report.field("arch_bits", usize::BITS);
    let backend = server.backend.get().copied();
    report.field("multiplexing_api", backend.map(spelling).unwrap_or_default());
    report.field("process_id", std::process::id());
    report.field("run_id", &server.run_id);
    report.field("tcp_port", config.port);
    report.field("server_time_usec", report.census.now * 1000);
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / 86_400);
    report.field("hz", TICKS_PER_SECOND);
    report.field("configured_hz", TICKS_PER_SECOND);
    report.foreign("executable", &config.executable.to_string_lossy());
    report.foreign("config_file", &config.file.clone().unwrap_or_default().to_string_lossy());
}

pub fn replication(report: &mut Report<'_, '_>) {
    report.field("role", "master");
    report.field("connected_slaves", 0);
    report.field("master_failover_state", "no-failover");
    // It names the history of the data, and each run has one of its own.
    report.field("master_replid", &report.server.run_id);
    report.field("master_replid2", "0".repeat(report.server.run_id.len()));
    report.field("master_repl_offset", 0);
    report.field("second_repl_offset", -1);
    report.zeros(&[
        "repl_backlog_active",
        "repl_backlog_size",
        "repl_backlog_first_byte_offset",
        "repl_backlog_histlen",
    ]);
}

pub fn cpu(report: &mut Report<'_, '_>) {
    let (user, system) = crate::sys::cpu_time();
    for (name, seconds) in [
        ("used_cpu_sys", system.as_secs_f64()),
        ("used_cpu_user", user.as_secs_f64()),
        ("used_cpu_sys_children", 0.0),
        ("used_cpu_user_children", 0.0),
    ] {
        report.field(name, format_args!("{seconds:.6}"));
    }
}

pub fn cluster(report: &mut Report<'_, '_>) {
    report.field("cluster_enabled", u8::from(report.server.cluster.is_some()));
}
