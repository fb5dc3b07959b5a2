//! The server's memory and descriptors: against the promise, and for a trend.

use std::fs;

use shale_tests::Server;

use crate::MIB;
use crate::fault::{Outcome, ensure};

/// What the server may take beyond `maxmemory` and its clients' buffers.
const PROMISE: usize = 24 * MIB;
/// What the clients here may have under way, with the replies that stalled ones leave unread.
const CLIENT_BUFFERS: usize = 16 * MIB;
/// More than a release build's code and libraries take.
const CODE: usize = 8 * MIB;
/// A shorter life is still warming up.
const ROUNDS_FOR_A_TREND: usize = 24;
/// How much the memory at rest may rise in a life.
const DRIFT: usize = 3 * MIB;

#[derive(Default)]
pub struct Vitals {
    /// The resident bytes after each round of this process.
    at_rest: Vec<usize>,
    descriptors: Option<usize>,
    /// The most that any process has had beyond its highest limit.
    peak_excess: usize,
}

impl Vitals {
    pub fn begin_life(&mut self) {
        (self.at_rest, self.descriptors) = (Vec::new(), None);
    }

    /// Checks a server that has no client but the conductor. It may need a moment to get there.
    pub fn check_at_rest(&self, server: &Server, limit: usize) -> Outcome {
        let (resident, open) = (resident(server, "VmRSS"), descriptors(server));
        ensure!(resident <= limit + PROMISE, "{} are resident at rest", mib(resident));
        let first = self.descriptors.unwrap_or(open);
        ensure!(open <= first, "the open descriptors have gone from {first} to {open}");
        Ok(())
    }

    /// Returns the resident bytes.
    pub fn record(&mut self, server: &Server, highest_limit: usize) -> Outcome<usize> {
        let (resident, peak) = (resident(server, "VmRSS"), resident(server, "VmHWM"));
        self.at_rest.push(resident);
        self.descriptors.get_or_insert(descriptors(server));
        self.peak_excess = self.peak_excess.max(peak.saturating_sub(highest_limit));
        ensure!(self.peak_excess <= PROMISE + CLIENT_BUFFERS, "{} were resident", mib(peak));
        Ok(resident)
    }

    pub fn check_trend(&self) -> Outcome {
        let Some([early, late]) = self.trend() else { return Ok(()) };
        ensure!(late <= early + DRIFT, "memory rose from {} to {}", mib(early), mib(late));
        Ok(())
    }

    /// The medians of the second and the last quarter of this life.
    fn trend(&self) -> Option<[usize; 2]> {
        let quarter = self.at_rest.len() / 4;
        let median = |from: usize| {
            let mut samples = self.at_rest[from..from + quarter].to_vec();
            *samples.select_nth_unstable(quarter / 2).1
        };
        let last = self.at_rest.len() - quarter;
        (self.at_rest.len() >= ROUNDS_FOR_A_TREND).then(|| [median(quarter), median(last)])
    }

    pub fn report(&self) {
        let trend = self.trend().map(|it| it.map(mib).join(", then "));
        let trend = trend.unwrap_or("too few for a trend".into());
        println!("resident at rest: {trend} ({} rounds of one process)", self.at_rest.len());
        println!("resident at the peak: {} over the highest limit", mib(self.peak_excess));
        println!("descriptors at rest: {}", self.descriptors.unwrap_or(0));
    }
}

pub fn mib(bytes: usize) -> String {
    format!("{:.1} MiB", bytes as f64 / MIB as f64)
}

/// A size from the process's status, without the excess of a debug build's code.
fn resident(server: &Server, field: &str) -> usize {
    let excess = server.memory("RssFile").saturating_sub(CODE);
    server.memory(field).saturating_sub(excess)
}

fn descriptors(server: &Server) -> usize {
    fs::read_dir(format!("/proc/{}/fd", server.pid())).map_or(0, Iterator::count)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn life(resident: impl Fn(usize) -> usize) -> Vitals {
        Vitals { at_rest: (0..100).map(resident).collect(), ..Vitals::default() }
    }

    #[test]
    fn a_steady_rise_is_a_leak_but_warming_up_and_swings_are_not() {
        assert!(life(|round| round * MIB / 10).check_trend().is_err());
        assert!(life(|round| (round.min(20) + round % 2 * 8) * MIB).check_trend().is_ok());
    }
}
