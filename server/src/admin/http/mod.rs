//! The admin port: probes and metrics over HTTP, on threads of its own.
//!
//! ```text
//! listener ─▶ exchange (a thread each) ─▶ routes ─▶ metrics
//! ```
//!
//! It reads counters and what the shards noted at their last tick, so no worker can hold it up.

mod basic;
mod exchange;
mod listener;
mod metrics;
mod routes;

#[cfg(any(test, fuzzing))]
pub use basic::credentials;
pub use listener::start;

use super::samples::latency;
use crate::config::{Config, Custom};

/// The admin port, and what INFO shows.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The TCP port for /health, /ready and /metrics, on the --bind addresses. 0 is none
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    admin_port: u16,

    #[command(flatten)]
    pub latency: latency::Tracking,
}

pub static SETTINGS: &[Custom] = &[
    Custom { name: "admin-port", get: |it| it.config.admin.admin_port.to_string(), set: None },
    latency::TRACKING,
    latency::PERCENTILES,
];

/// The most descriptors that it has open: on each address a listener, a newcomer and the others.
pub fn descriptors(config: &Config) -> u64 {
    let addresses = if config.admin.admin_port == 0 { 0 } else { config.bind.len() };
    (addresses * (2 + listener::MAX_CONNECTIONS)) as u64
}
