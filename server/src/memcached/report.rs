//! `stats` and `version`.

use std::fmt::Display;

use super::counts::Event::{self, *};
use super::errors::Fault;
use crate::commands::Result;
use crate::protocol::{Args, Reply};
use crate::server::Server;
use crate::shard::{Census, Keyspace, ShardId};
use crate::sys;

/// Clients take 1.6 to mean that they may use the meta commands.
const VERSION: &str = "1.5.22";

/// Each is the sum of some events.
const COUNTS: &[(&str, &[Event])] = &[
    ("cmd_get", &[GetHit, GetMiss]),
    ("cmd_set", &[Stored, NotStored, CasHit, CasMiss, CasConflict]),
    ("cmd_flush", &[Flush]),
    ("cmd_touch", &[TouchHit, TouchMiss]),
    ("get_hits", &[GetHit]),
    ("get_misses", &[GetMiss]),
    ("delete_misses", &[DeleteMiss]),
    ("delete_hits", &[DeleteHit]),
    ("incr_misses", &[IncrMiss]),
    ("incr_hits", &[IncrHit]),
    ("decr_misses", &[DecrMiss]),
    ("decr_hits", &[DecrHit]),
    ("cas_misses", &[CasMiss]),
    ("cas_hits", &[CasHit]),
    ("cas_badval", &[CasConflict]),
    ("touch_hits", &[TouchHit]),
    ("touch_misses", &[TouchMiss]),
    ("store_too_large", &[TooLarge]),
    ("auth_cmds", &[Admitted, NotAdmitted]),
    ("auth_errors", &[NotAdmitted]),
    ("total_items", &[Stored, CasHit]),
];

pub fn version(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.text(format!("VERSION {VERSION}").as_bytes());
    Ok(())
}

pub fn stats(census: &Census<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut report = Report(reply);
    match args.get(1) {
        None => {
            report.process(census);
            report.activity(census.server);
            report.storage(census);
        }
        Some(b"settings") => report.settings(census.server),
        // There are no slabs, and so no classes of items.
        Some(b"items") => {}
        Some(b"slabs") => {
            ["active_slabs", "total_malloced"].into_iter().for_each(|name| report.field(name, 0))
        }
        Some(_) => return Err(Fault::Unknown.into()),
    }
    reply.text(b"END");
    Ok(())
}

pub fn reset_stats(db: &mut Keyspace<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    db.reset_stats();
    db.server().reset_stats();
    reply.text(b"RESET");
    Ok(())
}

struct Report<'a>(&'a mut Reply);

impl Report<'_> {
    fn field(&mut self, name: &str, value: impl Display) {
        self.0.text(format!("STAT {name} {value}").as_bytes());
    }

    fn process(&mut self, census: &Census<'_>) {
        let (server, (user, system)) = (census.server, sys::cpu_time());
        self.field("pid", std::process::id());
        self.field("uptime", server.started.elapsed().as_secs());
        self.field("time", census.now / 1000);
        self.field("version", VERSION);
        self.field("shale_version", env!("CARGO_PKG_VERSION"));
        self.field("pointer_size", usize::BITS);
        self.field("rusage_user", format_args!("{:.6}", user.as_secs_f64()));
        self.field("rusage_system", format_args!("{:.6}", system.as_secs_f64()));
        self.field("threads", server.shards());
    }

    fn activity(&mut self, server: &Server) {
        self.field("max_connections", server.maxclients());
        self.field("curr_connections", server.connected_clients());
        self.field("total_connections", server.connections_received.get());
        self.field("rejected_connections", server.connections_rejected.get());
        self.field("bytes_read", server.stats.iter().map(|it| it.bytes_in.get()).sum::<u64>());
        self.field("bytes_written", server.stats.iter().map(|it| it.bytes_out.get()).sum::<u64>());
        for (name, events) in COUNTS {
            self.field(name, events.iter().map(|event| event.total(server)).sum::<u64>());
        }
    }

    fn storage(&mut self, census: &Census<'_>) {
        let (budget, engines) = (&census.server.budget, census.shards.iter().map(|it| it.engine));
        self.field("limit_maxbytes", budget.limit());
        self.field("bytes", budget.used());
        self.field("curr_items", census.keys());
        self.field("evictions", engines.clone().map(|it| it.evicted).sum::<u64>());
        self.field("reclaimed", engines.map(|it| it.expired).sum::<u64>());
    }

    fn settings(&mut self, server: &Server) {
        let flags = &server.config.memcached;
        self.field("maxbytes", server.budget.limit());
        self.field("maxconns", server.maxclients());
        self.field("tcpport", flags.memcached_port);
        self.field("udpport", 0);
        self.field("num_threads", server.shards());
        self.field("cas_enabled", "yes");
        self.field("flush_enabled", "yes");
        self.field("binding_protocol", "ascii");
        self.field("item_size_max", flags.max_item_size());
    }
}
