//! Runs shale and a peer turn about under the same load, and prints the medians of the ratios.

mod load;
mod server;
mod suites;
mod workload;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use core_affinity::CoreId;
use load::Load;
use server::Server;
use suites::{Case, Suite, Workload};
use workload::{Script, Source};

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
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(100..400_000_000))]
    keys: u32,
    #[arg(long, default_value_t = 100)]
    value_bytes: usize,
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
}

/// How many keys are encoded at a time for a fill.
const FILL_CHUNK: usize = 500_000;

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
    let cpus = core_affinity::get_core_ids().filter(|_| suite != Suite::Shards).unwrap_or_default();
    let bench = Bench { options, cpus, shards: if suite == Suite::Shards { 2 } else { 1 } };
    match suite {
        Suite::Strings => bench.against_peer("strings", &suites::STRINGS, options.keys),
        Suite::Shards => bench.against_peer("strings on two shards", &suites::SHARDS, options.keys),
        Suite::Ycsb => bench.against_peer("YCSB records", &suites::YCSB, options.keys / 5),
        Suite::Growth => {
            let sizes = [options.keys * 10, options.keys / 10];
            print_heading(&format!("collections of {} elements against {}", sizes[0], sizes[1]));
            suites::COLLECTIONS.iter().try_for_each(|workload| {
                let fill = |elements| bench.filled(&bench.shale()?, workload, elements);
                bench.run_cases(&mut [fill(sizes[0])?, fill(sizes[1])?], workload.cases)
            })
        }
    }
}

struct Bench<'a> {
    options: &'a Options,
    /// The servers have the first and the load the last. Without any, nothing is pinned.
    cpus: Vec<CoreId>,
    shards: usize,
}

impl Bench<'_> {
    fn shale(&self) -> io::Result<String> {
        let (path, flags) = (std::env::current_exe()?.with_file_name("shale"), &self.options.flags);
        Ok(format!(
            "'{}' --port {{port}} --shards {} --maxmemory 4gb {flags}",
            path.display(),
            self.shards
        ))
    }

    fn against_peer(&self, title: &str, workload: &Workload, keys: u32) -> io::Result<()> {
        let fill = |command| self.filled(command, workload, keys);
        let ours = self.shale()?;
        let mut sides = [fill(&ours)?, fill(&self.options.peer)?];
        let per_key =
            |side: usize| io::Result::Ok(sides[side].0.resident_bytes()? as f64 / f64::from(keys));
        let (ours, theirs) = (per_key(0)?, per_key(1)?);
        print_heading(&format!(
            "{title}: {ours:.0} resident bytes each against {theirs:.0}, {:.2}x",
            ours / theirs
        ));
        self.run_cases(&mut sides, workload.cases)
    }

    fn filled(
        &self,
        command: &str,
        workload: &Workload,
        keys: u32,
    ) -> io::Result<(Server, Source)> {
        let server = Server::start(command, self.cpus.first().map(|cpu| cpu.id))?;
        let source = Source::new(keys, self.options.value_bytes);
        for first in (0..keys).step_by(FILL_CHUNK) {
            let requests =
                (first..keys).take(FILL_CHUNK).flat_map(|id| (workload.store)(&source, id));
            self.measure(&server, &Script::once(requests), None)?;
        }
        Ok((server, source))
    }

    fn run_cases(&self, sides: &mut [(Server, Source); 2], cases: &[Case]) -> io::Result<()> {
        let duration = Some(Duration::from_millis(self.options.millis));
        for &(name, operation, depth) in cases {
            let scripts =
                sides.each_mut().map(|(_, source)| Script::repeating(operation, source, depth));
            let run = |side: usize| self.measure(&sides[side].0, &scripts[side], duration);
            let pairs = (0..self.options.rounds).map(|_| Ok([run(0)?, run(1)?]));
            print_case(
                &format!("{name}, pipeline {depth}"),
                &pairs.collect::<io::Result<Vec<_>>>()?,
            );
        }
        Ok(())
    }

    /// Applies the load from a thread of its own, so that pinning it does not confine later servers.
    fn measure(
        &self,
        server: &Server,
        script: &Script,
        duration: Option<Duration>,
    ) -> io::Result<Figures> {
        let load = Load {
            port: server.port,
            connections: self.options.connections.into(),
            script,
            duration,
        };
        let cpu_before = server.cpu_nanos()?;
        let run = || {
            self.cpus.last().copied().map(core_affinity::set_for_current);
            load.run()
        };
        let outcome = std::thread::scope(|scope| scope.spawn(run).join());
        let outcome = outcome.map_err(|_| io::Error::other("the load generator failed"))??;
        Ok(Figures {
            per_second: outcome.requests as f64 / outcome.elapsed.as_secs_f64(),
            cpu_nanos: server.cpu_nanos()?.saturating_sub(cpu_before) as f64
                / outcome.requests as f64,
            p99_micros: outcome.p99.as_secs_f64() * 1e6,
        })
    }
}

fn print_heading(title: &str) {
    println!("\n{title}");
    println!(
        "{:30}{:>11}{:>13}{:>8}{:>12}{:>12}",
        "", "throughput", "CPU/request", "p99", "requests/s", "against"
    );
}

fn print_case(name: &str, pairs: &[[Figures; 2]]) {
    let median = |figure: fn(&[Figures; 2]) -> f64| {
        let mut values: Vec<_> = pairs.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
    };
    println!(
        "{name:30}{:>10.2}x{:>12.2}x{:>7.2}x{:>12.0}{:>12.0}",
        median(|[ours, theirs]| ours.per_second / theirs.per_second),
        median(|[ours, theirs]| ours.cpu_nanos / theirs.cpu_nanos),
        median(|[ours, theirs]| ours.p99_micros / theirs.p99_micros),
        median(|[ours, _]| ours.per_second),
        median(|[_, theirs]| theirs.per_second),
    );
}
