//! The figures that INFO, MEMORY, LATENCY and the metrics have in common: sums over the cores, and
//! the peaks and rates that the main thread notes as time goes by.

pub(super) mod latency;
mod memory;
mod watchdog;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::time::Instant;

use crate::commands;
use crate::locks::lock;
use crate::server::Server;
use crate::stats::{CommandTotals, Counter, Stats};

/// How many ticks a rate is taken over, as in Redis.
const WINDOW: usize = 16;

#[derive(Default)]
pub struct Samples {
    /// The oldest is first.
    traffic: Mutex<VecDeque<(Instant, [u64; 3])>>,
    memory: memory::Notes,
    pub watchdog: watchdog::Watchdog,
    ram_hits: Mutex<u64>,
    /// Once CONFIG SET has changed what the flags said.
    latency: Mutex<Option<latency::Tracking>>,
}

/// In a second.
#[derive(Default)]
pub struct Rates {
    pub commands: f64,
    pub bytes_in: f64,
    pub bytes_out: f64,
}

impl Samples {
    pub fn tick(&self, server: &Server) {
        self.memory.tick(&server.budget);
        self.watchdog.tick(&server.stats);
        // The totals are read under the lock, so that none from before a reset outlives it.
        let mut traffic = lock(&self.traffic);
        if traffic.len() > WINDOW {
            traffic.pop_front();
        }
        let totals =
            [server.calls(), server.total(|it| &it.bytes_in), server.total(|it| &it.bytes_out)];
        traffic.push_back((Instant::now(), totals));
    }

    /// As in Redis, the peak of memory stays.
    pub fn reset(&self) {
        lock(&self.traffic).clear();
        *lock(&self.ram_hits) = 0;
    }

    /// The hits that remain after those `elsewhere`. The two are not counted at one instant, and a
    /// counter that fell would be taken for a restart, so this is the most that there have been.
    pub fn ram_hits(&self, server: &Server, elsewhere: u64) -> u64 {
        let mut most = lock(&self.ram_hits);
        *most = server.total(|it| &it.hits).saturating_sub(elsewhere).max(*most);
        *most
    }

    pub fn rates(&self) -> Rates {
        let traffic = lock(&self.traffic);
        let ends = traffic.front().zip(traffic.back()).filter(|(old, new)| old.0 < new.0);
        let Some(((start, before), (end, after))) = ends else { return Rates::default() };
        let [commands, bytes_in, bytes_out] = std::array::from_fn(|it| {
            after[it].saturating_sub(before[it]) as f64 / (*end - *start).as_secs_f64()
        });
        Rates { commands, bytes_in, bytes_out }
    }
}

impl Server {
    pub fn total(&self, counter: fn(&Stats) -> &Counter) -> u64 {
        self.stats.iter().map(|stats| counter(stats).get()).sum()
    }

    /// As in Redis, those that CLIENT PAUSE holds up are among them.
    pub fn blocked_clients(&self) -> usize {
        self.clients.blocked.count() + self.clients.pause.held()
    }

    /// The commands that have run, those in scripts and transactions included.
    pub fn calls(&self) -> u64 {
        self.stats.iter().map(|stats| stats.by_command.calls()).sum()
    }

    /// The commands that have been used, by name.
    pub fn command_totals(&self) -> impl Iterator<Item = (&'static str, CommandTotals)> {
        let used = |it: &&commands::Command| Some((it.name, CommandTotals::of(it, &self.stats)?));
        commands::numbered().iter().filter_map(used)
    }

    /// The error replies, by code.
    pub fn error_totals(&self) -> BTreeMap<String, u64> {
        let mut totals = BTreeMap::new();
        for stats in &self.stats {
            for (code, count) in lock(&stats.errors_by_code).iter() {
                *totals.entry(code.clone()).or_default() += count;
            }
        }
        totals
    }
}
