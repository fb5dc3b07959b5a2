//! Runs shale and a peer turn about under the same load, and prints the medians of the ratios.
//!
//! ```text
//! suites ─▶ workload: requests, encoded beforehand ─▶ load: connections ─▶ server: a process and its CPU time
//!    └─▶ bench: rounds of both sides ─▶ report, chart
//! ```
//!
//! A machine's speed drifts, so each figure is a ratio between two runs that follow each other.
//! `peers` has the plain comparisons. Each other suite has a file, for its own load or baseline.

mod apps;
mod bench;
mod chart;
mod growth;
mod hops;
mod load;
mod peers;
mod replicas;
mod report;
mod server;
mod ssd;
mod suites;
mod tails;
mod workload;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use bench::Bench;
use chart::Chart;
use clap::{Parser, ValueEnum};
use suites::Suite;

/// Measures shale beside a peer. In a command, {port} stands for a free port.
#[derive(Clone, Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// The suites to run [default: all]
    suites: Vec<Suite>,
    /// The server to compare with, as a shell command
    #[arg(long, default_value = "redis-server --port {port} --bind 127.0.0.1 --save ''")]
    peer: String,
    /// A further server to measure against the peer, in strings, ycsb, shards and values
    #[arg(long, value_name = "NAME=COMMAND", value_parser = name_and_command)]
    beside: Vec<(String, String)>,
    /// The peer for the memcached suite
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
    /// A folder for a chart of each suite
    #[arg(long)]
    charts: Option<PathBuf>,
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
    let is_pinned = !matches!(suite, Suite::Shards | Suite::Replicas | Suite::Hops);
    let cpus = core_affinity::get_core_ids().filter(|_| is_pinned).unwrap_or_default();
    let (chart, keys) = (Chart::default(), options.keys);
    let bench = &Bench { options, cpus: &cpus, chart: &chart };
    match suite {
        Suite::Strings => peers::run(bench, "strings", 1, &suites::STRINGS, keys),
        Suite::Shards => peers::run(bench, "strings on two shards", 2, &suites::SHARDS, keys),
        Suite::Ycsb => peers::run(bench, "YCSB records", 1, &suites::YCSB, keys / 5),
        Suite::Memcached => peers::run_memcached(bench),
        Suite::Values => peers::run_large_values(bench),
        Suite::Apps => apps::run(bench),
        Suite::Replicas => replicas::run(bench),
        Suite::Ssd => ssd::run(bench),
        Suite::Growth => growth::run(bench),
        Suite::Tails => tails::run(bench),
        Suite::Hops => hops::run(bench),
    }?;
    let (Some(folder), Some(name)) = (&options.charts, suite.to_possible_value()) else {
        return Ok(());
    };
    std::fs::create_dir_all(folder)?;
    std::fs::write(folder.join(name.get_name()).with_extension("svg"), chart.draw(suite.axis()))
}

fn name_and_command(text: &str) -> Result<(String, String), &'static str> {
    let (name, command) = text.split_once('=').ok_or("expected NAME=COMMAND")?;
    Ok((name.into(), command.into()))
}
