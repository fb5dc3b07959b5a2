//! The longest that a request waits while a server has a large job to do.
//!
//! The load has few connections, so a round trip is little more than the time that the server spent
//! on something else. The first job is none, and shows what the machine itself adds.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use crate::Options;
use crate::bench::Bench;
use crate::load::STALL_LIMIT;
use crate::report::median;
use crate::server::Server;
use crate::suites::STRINGS;
use crate::workload::{Script, Source, key, request};

/// Returns the longest round trip. The server is new.
type Job = fn(&Bench<'_>, &Server, &Source) -> io::Result<Duration>;

const JOBS: [(&str, Job); 5] = [
    ("nothing else to do", |bench, server, _| probe(bench, server, "EXISTS key")),
    ("growing", grow),
    ("evicting", evict),
    ("expiring all keys at once", expire),
    ("freeing a huge hash", free),
];
/// Enough that neither side falls asleep, which on a virtual machine can take milliseconds to undo.
const CONNECTIONS: u16 = 8;
/// The most time that storing a key may take, for all to be there before they expire.
const TIME_TO_STORE: Duration = Duration::from_micros(8);

pub fn run(bench: &Bench<'_>) -> io::Result<()> {
    let options = Options { connections: CONNECTIONS, ..bench.options.clone() };
    let bench = &Bench { options: &options, ..*bench };
    let commands = [bench.shale("--shards 1")?, options.peer.clone()];
    let source = Source::new(options.keys, options.value_bytes);
    bench.chart.heading("the longest round trip");
    println!(
        "\n{:30}{:>11}{:>11}{:>11}{:>11}",
        "longest round trip, ms", "median", "worst", "against", "worst"
    );
    for (name, job) in JOBS {
        let mut runs = [Vec::new(), Vec::new()];
        for side in (0..options.rounds).flat_map(|_| 0..2) {
            let longest = job(bench, &bench.start(&commands[side])?, &source)?;
            runs[side].push(longest.as_secs_f64() * 1e3);
        }
        let [ours, theirs] = runs.each_ref().map(|runs| median(runs.iter().copied()));
        let [our_worst, their_worst] = runs.map(|runs| runs.into_iter().fold(0.0, f64::max));
        println!("{name:30}{ours:>11.1}{our_worst:>11.1}{theirs:>11.1}{their_worst:>11.1}");
        bench.chart.bar(name, ours, true);
    }
    Ok(())
}

/// Repeats a request for the length of a run.
fn probe(bench: &Bench<'_>, server: &Server, text: &str) -> io::Result<Duration> {
    let script = Script::pipelined([request(text)], 1);
    Ok(bench.measure(server, &script, bench.duration())?.outcome.longest)
}

fn store(bench: &Bench<'_>, server: &Server, source: &Source, keys: u32) -> io::Result<Duration> {
    Ok(bench.store(server, 0..keys, |id| (STRINGS.store)(source, id))?.outcome.longest)
}

fn grow(bench: &Bench<'_>, server: &Server, source: &Source) -> io::Result<Duration> {
    store(bench, server, source, source.keys.saturating_mul(20))
}

fn evict(bench: &Bench<'_>, server: &Server, source: &Source) -> io::Result<Duration> {
    let limit = bench.memory_for_keys();
    server.expect(&format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-lru"), "+OK")?;
    store(bench, server, source, 3 * source.keys)
}

fn expire(bench: &Bench<'_>, server: &Server, source: &Source) -> io::Result<Duration> {
    let time = TIME_TO_STORE * source.keys + Duration::from_millis(200);
    let deadline = SystemTime::now() + time;
    let millis =
        deadline.duration_since(SystemTime::UNIX_EPOCH).map_err(io::Error::other)?.as_millis();
    bench.store(server, 0..source.keys, |id| {
        vec![request(format!("SET {} {} PXAT {millis}", key(id), source.value))]
    })?;
    let time_left = deadline.duration_since(SystemTime::now()).unwrap_or_default();
    std::thread::sleep(time_left.saturating_sub(bench.run_length() / 10));
    let (mut longest, start) = (Duration::ZERO, Instant::now());
    while start.elapsed() < STALL_LIMIT {
        longest = longest.max(probe(bench, server, "EXISTS key")?);
        if server.ask("DBSIZE")?.starts_with(":0") {
            return Ok(longest);
        }
    }
    Err(io::Error::other("the keys did not expire"))
}

fn free(bench: &Bench<'_>, server: &Server, source: &Source) -> io::Result<Duration> {
    bench.store(server, 0..5 * source.keys, |id| {
        vec![request(format!("HSET c {} {id}", key(id)))]
    })?;
    probe(bench, server, "DEL c")
}
