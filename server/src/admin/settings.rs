//! The settings, as CONFIG GET gives them.

use shale_engine::internal::{DATABASES, MAX_LEN};

use crate::config::{Custom, SETTINGS, spelling};
use crate::protocol::MAX_BUFFERED;
use crate::server::Server;
use crate::{acl, cluster, memcached, net, snapshots};

pub fn settings(server: &Server) -> Vec<(&'static str, String)> {
    let config = &server.config;
    let bind: Vec<_> = config.bind.iter().map(ToString::to_string).collect();
    let mut settings = vec![
        ("port", config.port.to_string()),
        ("bind", bind.join(" ")),
        ("dir", config.dir.display().to_string()),
        ("maxmemory", server.budget.limit().to_string()),
        ("maxmemory-policy", spelling(server.policy.get())),
        ("maxclients", config.maxclients.to_string()),
        ("loglevel", spelling(config.loglevel)),
        ("shards", server.shards().to_string()),
        ("io-backend", spelling(config.io_backend)),
        ("eviction", spelling(config.eviction)),
        ("small-queue-ratio", config.small_queue_ratio.to_string()),
        ("ghost-ratio", config.ghost_ratio.to_string()),
        ("replica-memory", config.replica_memory_under(server.budget.limit()).to_string()),
        ("miss-filter-bits", config.miss_filter_bits.to_string()),
        ("ssd-size", config.ssd_size.to_string()),
        ("ssd-backend", spelling(config.ssd_backend)),
        ("ssd-write-limit", config.ssd_write_limit.to_string()),
        ("enable-debug-command", spelling(config.enable_debug_command)),
        // Fixed here, and asked for by Redis's tools and client libraries.
        ("databases", DATABASES.to_string()),
        ("save", String::new()),
        ("appendonly", "no".to_owned()),
        ("proto-max-bulk-len", MAX_LEN.to_string()),
        ("client-query-buffer-limit", MAX_BUFFERED.to_string()),
        ("lazyfree-lazy-server-del", "yes".to_owned()),
        ("sanitize-dump-payload", "yes".to_owned()),
    ];
    for setting in SETTINGS {
        settings.extend(setting.names.iter().map(|&name| (name, setting.show(&server.tunables))));
    }
    for setting in custom_settings() {
        settings.retain(|(name, _)| *name != setting.name);
        settings.push((setting.name, (setting.get)(server)));
    }
    settings
}

pub fn custom_settings() -> impl Iterator<Item = &'static Custom> {
    [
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
