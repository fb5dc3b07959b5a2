//! A fixed-window rate limiter, as a plain script with one key.

use std::io;

use super::unexpected;
use crate::bench::Bench;
use crate::server::Server;
use crate::workload::{Script, Source, key, request};

const LIMITER: &str = "local hits = redis.call('INCR', KEYS[1]) \
    if hits == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end \
    return hits";
/// Longer than any run.
const WINDOW_MILLIS: u32 = 3_600_000;
const HITS_PER_KEY: usize = 10;
/// About what Redis manages without pipelining.
const HITS_PER_MILLI: usize = 100;

/// A run is a number of requests to an empty server and not a length of time, since a faster
/// server would otherwise have a smaller share of first hits, which cost more.
pub fn compare(bench: &Bench<'_>, servers: &[Server; 2], depth: usize) -> io::Result<()> {
    let count = bench.options.millis as usize * HITS_PER_MILLI * depth.isqrt();
    let mut source = Source::new((count / HITS_PER_KEY) as u32, 0);
    let visitors: Vec<_> = (0..count).map(|_| source.uniform()).collect();
    let [digest, _] = [load(&servers[0])?, load(&servers[1])?];
    let hit = |&id: &u32| request(format!("EVALSHA {digest} 1 {} {WINDOW_MILLIS}", key(id)));
    let script = Script::pipelined(visitors.iter().map(hit), depth);
    let (sample, hits) =
        (key(visitors[0]), visitors.iter().filter(|&&id| id == visitors[0]).count());

    bench.run_pairs(&format!("EVALSHA limiter, pipeline {depth}"), |side| {
        let server = &servers[side];
        server.expect("FLUSHALL SYNC", "+OK")?;
        let figures = bench.measure(server, &script, None)?;
        server.expect(&format!("INCRBY {sample} 0"), &format!(":{hits}"))?;
        server.expect(&format!("PERSIST {sample}"), ":1")?;
        Ok(figures)
    })
}

/// Returns the script's digest.
fn load(server: &Server) -> io::Result<String> {
    let reply = server.ask(&format!("SCRIPT LOAD \"{LIMITER}\""))?;
    let digest = reply.strip_prefix("$40\r\n").and_then(|rest| rest.lines().next());
    digest.map(String::from).ok_or_else(|| unexpected(reply.as_bytes()))
}
