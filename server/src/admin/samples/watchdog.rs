//! Notices a shard that makes no progress, for `/health` and the log.

use std::sync::Mutex;

use tracing::{info, warn};

use crate::locks::lock;
use crate::stats::{Pulse, Stats, Wait};

/// Five seconds. They are counted in the main thread's ticks, so a pause of the whole process is no stall.
const PATIENCE: u32 = 50;

/// By shard.
#[derive(Default)]
pub struct Watchdog(Mutex<Vec<Observation>>);

#[derive(Clone, Copy, Default)]
struct Observation {
    pulse: Pulse,
    /// The ticks since the shard last answered one, and since it last got further.
    silent: u32,
    stalled: u32,
}

impl Observation {
    fn note(&mut self, pulse: Pulse) {
        let count = |ticks: u32, is_same| if is_same { ticks.saturating_add(1) } else { 0 };
        self.silent = count(self.silent, pulse.ticks == self.pulse.ticks);
        self.stalled = count(self.stalled, pulse.last_progress == self.pulse.last_progress);
        self.pulse = pulse;
    }

    /// `None` if it is the shard's thread that does not get on.
    fn wait(&self) -> Option<Wait> {
        self.pulse.wait.filter(|_| self.silent < PATIENCE / 2)
    }

    /// A snapshot that is stuck fails by itself, and a turn is held by a shard that reports its own wait.
    fn is_fault(&self) -> bool {
        self.stalled >= PATIENCE && !matches!(self.wait(), Some(Wait::Snapshot | Wait::Turn))
    }

    fn describe(&self, shard: usize) -> String {
        let cause = match self.wait() {
            None => "its thread is in one long command, or blocked in a system call",
            Some(Wait::Loan) => "it waits for a script, or a command on all keys, to end",
            Some(Wait::Disk) => "a command waits for the SSD",
            Some(Wait::Memory) => "a command waits for memory",
            Some(Wait::Turn) => "a command waits for its turn to have large values in RAM",
            Some(Wait::Snapshot) => "a write waits for the snapshot",
        };
        format!("shard {shard} makes no progress: {cause}")
    }
}

impl Watchdog {
    pub fn tick(&self, shards: &[Stats]) {
        let mut observations = lock(&self.0).clone();
        observations.resize(shards.len(), Observation::default());
        for (shard, (stats, seen)) in shards.iter().zip(&mut observations).enumerate() {
            let (was_stalled, pulse) = (seen.stalled >= PATIENCE, *lock(&stats.pulse));
            seen.note(pulse);
            match (was_stalled, seen.stalled >= PATIENCE) {
                (false, true) => warn!("{}", seen.describe(shard)),
                (true, false) => info!("shard {shard} makes progress again"),
                _ => {}
            }
        }
        *lock(&self.0) = observations;
    }

    /// Why the server is not healthy, if it is not.
    pub fn fault(&self) -> Option<String> {
        let observations = lock(&self.0);
        let (shard, seen) = observations.iter().enumerate().find(|(_, seen)| seen.is_fault())?;
        Some(seen.describe(shard))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_is_at_fault_while_it_is_silent_or_waits_for_what_nobody_else_watches() {
        let (watchdog, shards) = (Watchdog::default(), [Stats::default()]);
        let after = |ticks: u32, beat: Option<Option<Wait>>| {
            for _ in 0..ticks {
                beat.inspect(|&wait| lock(&shards[0].pulse).beat(wait));
                watchdog.tick(&shards);
            }
            watchdog.fault()
        };
        assert_eq!(after(PATIENCE, Some(None)), None);
        assert_eq!(after(PATIENCE - 1, Some(Some(Wait::Disk))), None);
        assert!(after(1, Some(Some(Wait::Disk))).unwrap().ends_with("waits for the SSD"));
        assert_eq!(after(PATIENCE, Some(Some(Wait::Snapshot))), None);
        assert!(after(PATIENCE, None).unwrap().contains("its thread"));
        assert_eq!(after(1, Some(None)), None);
    }
}
