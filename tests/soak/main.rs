//! Keeps a server busy for a set time, and checks every reply.
//!
//! A run is a series of *rounds*. The `plan` says how much room a round has and how it ends, the
//! `conductor` brings that about, and the `clients` work meanwhile, each on a thread. What must outlive
//! a round is in their `model`. Between rounds the server is at rest, and its `vitals` are taken.
//! The last rounds are of `overload`.

mod clients;
mod conductor;
mod fault;
mod link;
mod model;
mod overload;
mod plan;
mod round;
mod subject;
mod tally;
mod vitals;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

use conductor::Conductor;

const MIB: usize = 1 << 20;

/// Keeps a server busy with all kinds of clients, restarts and kills it, and checks every reply.
#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 30)]
    minutes: u64,
    /// The length of the run, in place of --minutes
    #[arg(long, conflicts_with = "minutes")]
    seconds: Option<u64>,
    /// Picks the keys, values and requests [default: a random one]
    #[arg(long, default_value_t = fastrand::u64(..1_000_000), hide_default_value = true)]
    seed: u64,
    /// The server [default: the shale beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    /// The most requests a second, apart from those that read all keys back after a restart
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..))]
    rate: u32,
    /// The usual maxmemory, in MiB. The data and the SSD tier are sized by it
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(4..=4096))]
    memory: u16,
    /// Runs without an SSD tier
    #[arg(long)]
    ram_only: bool,
    /// Neither restarts nor kills the server
    #[arg(long)]
    one_process: bool,
    /// The seconds from which a request counts as a hang
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=60))]
    hang: u64,
    /// More flags for the server, such as --io-backend epoll
    #[arg(last = true)]
    flags: Vec<String>,
}

impl Options {
    fn length(&self) -> Duration {
        Duration::from_secs(self.seconds.unwrap_or(self.minutes.saturating_mul(60)))
    }

    fn round_length(&self) -> Duration {
        Duration::from_secs(10).min(self.length() / 12)
    }

    fn memory(&self) -> usize {
        usize::from(self.memory) * MIB
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    println!("seed {}", options.seed);
    let mut conductor = Conductor::new(&options);
    let outcome = conductor.run();
    conductor.report();
    let Err(fault) = outcome else { return ExitCode::SUCCESS };
    eprintln!("the server's log:\n{}\nFAILED with seed {}: {fault}", conductor.log(), options.seed);
    ExitCode::FAILURE
}
