//! Runs shale and a peer turn about under the same load, and prints the medians of the ratios.
//!
//! ```text
//! suites ─▶ workload: requests, encoded beforehand ─▶ load: connections ─▶ server: a process and its CPU time
//!    └─▶ bench: rounds of both sides ─▶ report
//! ```
//!
//! A machine's speed drifts, so each figure is a ratio between two runs that follow each other.
//! `apps`, `replicas` and `ssd` are suites that need a load or a baseline of their own.

mod apps;
mod bench;
mod load;
mod replicas;
mod report;
mod server;
mod ssd;
mod suites;
mod workload;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use bench::{Bench, Side};
use clap::{Parser, ValueEnum};
use report::print_heading;
use suites::{Suite, Workload};
use workload::Protocol;

/// Measures shale beside a peer. In a command, {port} stands for a free port.
#[derive(Clone, Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// The suites to run [default: all]
    suites: Vec<Suite>,
    /// The server to compare with, as a shell command
    #[arg(long, default_value = "redis-server --port {port} --bind 127.0.0.1 --save ''")]
    peer: String,
    /// The same for the memcached suite
    #[arg(long, default_value = "memcached -p {port} -l 127.0.0.1 -t 1 -m 4096 -R 256 -u nobody")]
    memcached: String,
    /// More flags for shale
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,
    /// Pairs of runs for each case
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of one run
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    millis: u64,
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(100..400_000_000))]
    keys: u32,
    #[arg(long, default_value_t = 100)]
    value_bytes: usize,
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    /// A folder on the disk to measure [default: the build's]
    #[arg(long)]
    ssd_dir: Option<PathBuf>,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let suites = if options.suites.is_empty() { Suite::value_variants() } else { &options.suites };
    match suites.iter().try_for_each(|&suite| run_suite(suite, &options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("bench: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run_suite(suite: Suite, options: &Options) -> io::Result<()> {
    let is_pinned = !matches!(suite, Suite::Shards | Suite::Replicas);
    let cpus = core_affinity::get_core_ids().filter(|_| is_pinned).unwrap_or_default();
    let (bench, keys) = (Bench { options, cpus }, options.keys);
    match suite {
        Suite::Strings => against_peer(&bench, "strings", 1, &suites::STRINGS, keys),
        Suite::Shards => against_peer(&bench, "strings on two shards", 2, &suites::SHARDS, keys),
        Suite::Ycsb => against_peer(&bench, "YCSB records", 1, &suites::YCSB, keys / 5),
        Suite::Memcached => against_memcached(&bench, keys),
        Suite::Apps => apps::run(&bench),
        Suite::Replicas => replicas::run(&bench),
        Suite::Ssd => ssd::run(&bench),
        Suite::Growth => {
            let sizes = [keys * 10, keys / 10];
            print_heading(&format!("collections of {} elements against {}", sizes[0], sizes[1]));
            suites::COLLECTIONS.iter().try_for_each(|workload| {
                let fill = |elements| bench.filled(&bench.shale("--shards 1")?, workload, elements);
                bench.run_cases(&mut [fill(sizes[0])?, fill(sizes[1])?], workload.cases)
            })
        }
    }
}

fn against_peer(
    bench: &Bench<'_>,
    title: &str,
    shards: usize,
    workload: &Workload,
    keys: u32,
) -> io::Result<()> {
    let fill = |command| bench.filled(command, workload, keys);
    let ours = bench.shale(&format!("--shards {shards}"))?;
    compare(bench, title, [fill(&ours)?, fill(&bench.options.peer)?], workload)
}

fn against_memcached(bench: &Bench<'_>, keys: u32) -> io::Result<()> {
    let workload = &suites::MEMCACHED;
    let fill =
        |command| bench.fill(bench.start_speaking(command, Protocol::Memcached)?, workload, keys);
    let ours = bench.shale("--shards 1 --port 0 --memcached-port {port}")?;
    let sides = [fill(&ours)?, fill(&bench.options.memcached)?];
    compare(bench, "strings against memcached", sides, workload)
}

fn compare(
    bench: &Bench<'_>,
    title: &str,
    mut sides: [Side; 2],
    workload: &Workload,
) -> io::Result<()> {
    let per_key = |Side { server, source, .. }: &Side| {
        io::Result::Ok(server.resident_bytes()? as f64 / f64::from(source.keys))
    };
    let (ours, theirs) = (per_key(&sides[0])?, per_key(&sides[1])?);
    print_heading(&format!(
        "{title}: {ours:.0} resident bytes each against {theirs:.0}, {:.2}x",
        ours / theirs
    ));
    bench.run_cases(&mut sides, workload.cases)
}
