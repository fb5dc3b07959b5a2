//! The settings, as CONFIG GET gives them.

use clap::ValueEnum;

use super::{descriptors, logging};
use crate::config::{self, Commit, Custom, LogLevel, SETTINGS, Tunable, spelling};
use crate::server::Server;
use crate::{acl, cluster, memcached, net, snapshots};

static PROCESS: &[Custom] = &[
    Custom { name: "loglevel", get: |_| spelling(logging::level()), set: Some(set_loglevel) },
    Custom { name: "maxclients", get: |it| it.maxclients().to_string(), set: Some(set_maxclients) },
];

pub fn settings(server: &Server) -> Vec<(&'static str, String)> {
    let config = &server.config;
    let bind: Vec<_> = config.bind.iter().map(ToString::to_string).collect();
    let is_zero = server.tunables.get(Tunable::MaxmemoryIsZero) != 0;
    let adapted = (server.budget.small_queue_share() * 1000.0).round() / 1000.0;
    let cpu_list = config.server_cpulist.clone().unwrap_or_default().text;
    let mut settings = vec![
        ("port", config.port.to_string()),
        ("bind", bind.join(" ")),
        ("dir", config.dir.display().to_string()),
        ("databases", server.databases().to_string()),
        ("maxmemory", if is_zero { 0 } else { server.budget.limit() }.to_string()),
        ("maxmemory-policy", spelling(server.policy.get())),
        ("logfile", config.process.logfile.display().to_string()),
        ("syslog-enabled", if config.process.syslog_enabled { "yes" } else { "no" }.into()),
        ("syslog-ident", config.process.syslog_ident.clone()),
        ("syslog-facility", spelling(config.process.syslog_facility)),
        ("syslog-socket", config.process.syslog_socket.display().to_string()),
        ("pidfile", config.process.pidfile.display().to_string()),
        ("daemonize", if config.process.daemonize { "yes" } else { "no" }.into()),
        ("supervised", spelling(config.process.supervised)),
        ("shutdown-on-sigint", spelling(config.process.shutdown_on_sigint)),
        ("shutdown-on-sigterm", spelling(config.process.shutdown_on_sigterm)),
        ("shards", server.shards().to_string()),
        ("server-cpulist", cpu_list.clone()),
        ("server_cpulist", cpu_list),
        ("pinning", spelling(config.pinning)),
        ("io-backend", spelling(config.io_backend)),
        ("eviction", spelling(config.eviction)),
        ("small-queue-ratio", config.small_queue_ratio.unwrap_or(adapted).to_string()),
        ("ghost-ratio", config.ghost_ratio.to_string()),
        ("replica-memory", config.replica_memory_under(server.budget.limit()).to_string()),
        ("miss-filter-bits", config.miss_filter_bits.to_string()),
        ("ssd-size", config.ssd_size.to_string()),
        ("ssd-backend", spelling(config.ssd_backend)),
        ("ssd-write-limit", config.ssd_write_limit.to_string()),
        ("enable-debug-command", spelling(config.enable_debug_command)),
    ];
    for setting in SETTINGS {
        settings.extend(setting.names.iter().map(|&name| (name, setting.show(&server.tunables))));
    }
    settings.extend(custom_settings().map(|setting| (setting.name, (setting.get)(server))));
    settings.extend(config.knobs.shown());
    settings
}

pub fn custom_settings() -> impl Iterator<Item = &'static Custom> {
    [
        PROCESS,
        net::SETTINGS,
        acl::SETTINGS,
        snapshots::SETTINGS,
        cluster::SETTINGS,
        memcached::SETTINGS,
        super::http::SETTINGS,
    ]
    .into_iter()
    .flatten()
}

fn set_loglevel(_: &Server, value: &[u8]) -> Result<Commit, String> {
    let level = LogLevel::from_str(&String::from_utf8_lossy(value), true).map_err(
        |_| "argument(s) must be one of the following: debug, verbose, notice, warning, nothing",
    )?;
    Ok(Box::new(move |_| logging::set_level(level)))
}

fn set_maxclients(server: &Server, value: &[u8]) -> Result<Commit, String> {
    let wanted = config::integer(&String::from_utf8_lossy(value), &(1..=u32::MAX.into()))?;
    let possible = descriptors::make_room(&server.config, wanted as u32);
    if i64::from(possible) < wanted {
        return Err(format!(
            "The operating system is not able to handle the specified number of clients, \
            try with {possible}"
        ));
    }
    Ok(Box::new(move |server| server.tunables.apply(&vec![(Tunable::Maxclients, wanted)])))
}
