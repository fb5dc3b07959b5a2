//! Fits `maxclients` and the limit on open files to each other.

use super::{StartError, http};
use crate::config::{Config, Tunable};
use crate::net::Listeners;
use crate::server::Server;
use crate::sys;

/// Descriptors for other things than clients: a few for the process, and some for each worker.
const FOR_PROCESS: u64 = 32;
const PER_WORKER: u64 = 9;
/// On one address, besides those of cluster nodes.
const MAX_PORTS: usize = 4;

impl Server {
    /// As it is now. `config` has the first value.
    pub fn maxclients(&self) -> usize {
        self.tunables.get(Tunable::Maxclients) as usize
    }
}

/// Binds the listeners, and lowers `maxclients` to what is left after them.
pub fn bind_and_fit(config: &mut Config, shards: usize) -> Result<Listeners, StartError> {
    let fixed = FOR_PROCESS + PER_WORKER * shards as u64 + http::descriptors(config);
    sys::raise_file_limit(fixed + ((2 * shards + MAX_PORTS) * config.bind.len()) as u64);
    let before = open_now();
    let listeners = Listeners::bind(config, shards)?;
    config.reserved_files = fixed + open_now().saturating_sub(before);
    let possible = make_room(config, config.maxclients);
    if possible < config.maxclients {
        tracing::warn!("maxclients is lowered to {possible}, since too few files may be open");
        config.maxclients = possible;
    }
    config.tunables.push((Tunable::Maxclients, config.maxclients.into()));
    Ok(listeners)
}

/// Raises the limit for that many clients, and returns how many of them fit.
pub fn make_room(config: &Config, clients: u32) -> u32 {
    let files = sys::raise_file_limit(u64::from(clients) + config.reserved_files);
    files.saturating_sub(config.reserved_files).clamp(1, clients.into()) as u32
}

fn open_now() -> u64 {
    std::fs::read_dir("/proc/self/fd").map_or(0, |open| open.count() as u64)
}
