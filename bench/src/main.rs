//! Runs shale and a peer turn about under the same load, and prints the medians of the ratios.

mod load;
mod server;
mod workload;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use core_affinity::CoreId;
use load::Load;
use server::Server;
use workload::{Operation, Script, Shape};

/// Measures shale beside a peer. In a command, {port} stands for a free port.
#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// The suites to run [default: all]
    suites: Vec<Suite>,
    /// The server to compare with, as a shell command
    #[arg(long, default_value = "redis-server --port {port} --bind 127.0.0.1 --save ''")]
    peer: String,
    /// More flags for shale
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,
    /// Pairs of runs for each case
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of one run
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    millis: u64,
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    #[arg(long, default_value_t = 100)]
    value_bytes: usize,
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Suite {
    /// One shard. The servers have the first CPU and the load the last
    Strings,
    /// Two shards. The servers and the load share all CPUs
    Shards,
}

impl Suite {
    fn shards(self) -> usize {
        match self {
            Self::Strings => 1,
            Self::Shards => 2,
        }
    }

    /// The operation and the pipeline depth of each case.
    fn cases(self) -> &'static [(Operation, usize)] {
        use Operation::*;
        match self {
            Self::Strings => &[(Get, 1), (Set, 1), (Get, 16), (Set, 16), (Get, 64)],
            Self::Shards => &[(Get, 1), (Get, 16), (ZipfMix, 16), (Mget, 1)],
        }
    }
}

/// One run against one server.
struct Figures {
    per_second: f64,
    cpu_nanos: f64,
    p99_micros: f64,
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
    let cpus = core_affinity::get_core_ids().filter(|_| suite.shards() == 1).unwrap_or_default();
    let (shale, flags) = (std::env::current_exe()?.with_file_name("shale"), &options.flags);
    let shards = suite.shards();
    let ours =
        format!("'{}' --port {{port}} --shards {shards} --maxmemory 4gb {flags}", shale.display());
    let start = |command| Server::start(command, cpus.first().map(|cpu| cpu.id));
    let servers = [start(&ours)?, start(&options.peer)?];
    let shape = Shape { keys: options.keys, value_bytes: options.value_bytes };
    let measure = |server: &Server, script: &Script, duration| {
        let load =
            Load { port: server.port, connections: options.connections.into(), script, duration };
        measure(server, &load, cpus.last().copied())
    };

    let fill = Script::fill(shape);
    let mut sizes = [0.0; 2];
    for (size, server) in sizes.iter_mut().zip(&servers) {
        measure(server, &fill, None)?;
        *size = server.resident_bytes()? as f64 / f64::from(options.keys);
    }
    let [ours, theirs] = sizes;
    println!(
        "\n{shards} shard(s): {ours:.0} resident bytes per key against {theirs:.0}, {:.2}x",
        ours / theirs
    );
    println!(
        "{:24}{:>12}{:>12}{:>8}{:>14}{:>14}",
        "", "throughput", "CPU/request", "p99", "shale req/s", "peer req/s"
    );

    for &(operation, depth) in suite.cases() {
        let (script, duration) =
            (Script::new(operation, shape, depth), Duration::from_millis(options.millis));
        let run = |server| measure(server, &script, Some(duration));
        let pairs = (0..options.rounds).map(|_| Ok([run(&servers[0])?, run(&servers[1])?]));
        print_case(
            &format!("{}, pipeline {depth}", operation.name()),
            &pairs.collect::<io::Result<Vec<_>>>()?,
        );
    }
    Ok(())
}

/// Applies the load from a thread of its own, so that pinning it does not confine later servers.
fn measure(server: &Server, load: &Load<'_>, cpu: Option<CoreId>) -> io::Result<Figures> {
    let cpu_before = server.cpu_nanos()?;
    let run = || {
        cpu.map(core_affinity::set_for_current);
        load.run()
    };
    let outcome = std::thread::scope(|scope| scope.spawn(run).join());
    let outcome = outcome.map_err(|_| io::Error::other("the load generator failed"))??;
    Ok(Figures {
        per_second: outcome.requests as f64 / outcome.elapsed.as_secs_f64(),
        cpu_nanos: server.cpu_nanos()?.saturating_sub(cpu_before) as f64 / outcome.requests as f64,
        p99_micros: outcome.p99.as_secs_f64() * 1e6,
    })
}

fn print_case(name: &str, pairs: &[[Figures; 2]]) {
    let median = |figure: fn(&[Figures; 2]) -> f64| {
        let mut values: Vec<_> = pairs.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
    };
    println!(
        "{name:24}{:>11.2}x{:>11.2}x{:>7.2}x{:>14.0}{:>14.0}",
        median(|[ours, theirs]| ours.per_second / theirs.per_second),
        median(|[ours, theirs]| ours.cpu_nanos / theirs.cpu_nanos),
        median(|[ours, theirs]| ours.p99_micros / theirs.p99_micros),
        median(|[ours, _]| ours.per_second),
        median(|[_, theirs]| theirs.per_second),
    );
}
