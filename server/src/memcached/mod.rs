//! memcached's text protocol, on the keys of database 0. docs/memcached.md has its behaviour.
//!
//! ```text
//! scanner ─▶ grammar ─▶ requests, each with an intent ─▶ batch ─▶ rows of `table` ─▶ keyspace
//! ```
//!
//! Only the framing and the commands are its own. Batches, shards, replicas, ACLs and counts treat
//! its rows as they do Redis's.

mod counts;
mod errors;
mod grammar;
mod maintenance;
mod numbers;
mod report;
mod retrieval;
mod scanner;
mod table;
mod updates;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use counts::Counts;
pub use errors::{Fault, write_error};
pub use grammar::Intent;
use maintenance::DelayedFlush;
pub use scanner::Scanner;
use shale_engine::internal::MAX_LEN;
pub use table::{COMMANDS, PREFIX};

use crate::config::{self, Config, Custom};

/// The memcached port.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The TCP port for memcached's text protocol. 0 is none
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    memcached_port: u16,

    /// The largest value that memcached's clients may store
    #[arg(long, value_name = "BYTES", default_value = "1mb", value_parser = item_size)]
    memcached_max_item_size: usize,
}

pub static SETTINGS: &[Custom] = &[
    Custom {
        name: "memcached-port",
        get: |it| it.config.memcached.memcached_port.to_string(),
        set: None,
    },
    Custom {
        name: "memcached-max-item-size",
        get: |it| it.config.memcached.max_item_size().to_string(),
        set: None,
    },
];

impl Flags {
    pub fn port(&self) -> Option<u16> {
        (self.memcached_port > 0).then_some(self.memcached_port)
    }

    pub fn scanner(&self) -> Scanner {
        Scanner::new(self.max_item_size())
    }

    fn max_item_size(&self) -> usize {
        self.memcached_max_item_size
    }
}

fn item_size(text: &str) -> Result<usize, String> {
    let size = Some(config::size(text)?).filter(|size| (1 << 10..=MAX_LEN).contains(size));
    size.ok_or("it must be from 1kb to 512mb".into())
}

/// What the port's clients share.
pub struct Memcached {
    pub tokens: Tokens,
    pub delayed_flush: DelayedFlush,
    /// One for each core.
    counts: Box<[Counts]>,
}

impl Memcached {
    pub fn new(config: &Config, shards: usize, is_cluster: bool) -> Result<Self, String> {
        if is_cluster && config.memcached.port().is_some() {
            return Err("--memcached-port cannot be used with --cluster-enabled yes, since \
                memcached's clients cannot be redirected to a key's node"
                .into());
        }
        let counts = (0..shards).map(|_| Counts::default()).collect();
        Ok(Self { tokens: Tokens::new(), delayed_flush: DelayedFlush::default(), counts })
    }

    pub fn reset_stats(&self) {
        self.counts.iter().for_each(Counts::reset);
    }
}

/// Hands out CAS tokens. They count up from the time of the start in nanoseconds, and cannot keep
/// pace with it, so a later run repeats none.
#[repr(align(128))]
pub struct Tokens(AtomicU64);

impl Tokens {
    fn new() -> Self {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(AtomicU64::new(now.as_nanos() as u64))
    }

    pub fn issue(&self) -> u64 {
        self.0.fetch_add(1, Relaxed) + 1
    }
}
