//! The calls of each command, and how long they took.

use std::sync::OnceLock;
use std::time::Duration;

use super::histogram::{Histogram, Latencies};
use super::{Counter, Stats};
use crate::commands::{Command, MAX_COMMANDS};

/// One core's counts for one command.
#[derive(Default)]
#[repr(C)]
pub struct Counts {
    calls: Counter,
    nanos: Counter,
    pub failed: Counter,
    pub(super) rejected: Counter,
    /// Redis rejects these before the call.
    pub(super) out_of_memory: Counter,
    latencies: Histogram,
}

impl Counts {
    /// The `calls` are taken to have been equally long.
    #[inline]
    pub fn note_calls(&self, calls: usize, elapsed: Duration) {
        let nanos = elapsed.as_nanos() as u64;
        self.calls.add(calls);
        self.nanos.add(nanos as usize);
        self.latencies.add(if calls > 1 { nanos / calls as u64 } else { nanos }, calls);
    }

    fn completed(&self) -> u64 {
        self.calls.get().saturating_sub(self.out_of_memory.get())
    }
}

/// By [`Command::id`], from a command's first use on.
pub struct CommandCounts(Box<[OnceLock<Box<Counts>>; MAX_COMMANDS]>);

impl Default for CommandCounts {
    fn default() -> Self {
        Self(Box::new(std::array::from_fn(|_| OnceLock::new())))
    }
}

impl CommandCounts {
    #[inline]
    pub fn of(&self, command: &Command) -> &Counts {
        self.0[usize::from(command.id) % MAX_COMMANDS].get_or_init(Box::default)
    }

    /// Those of all commands.
    pub fn calls(&self) -> u64 {
        self.0.iter().filter_map(OnceLock::get).map(|it| it.completed()).sum()
    }

    pub(super) fn reset(&self) {
        for it in self.0.iter().filter_map(OnceLock::get) {
            [&it.calls, &it.nanos, &it.failed, &it.rejected, &it.out_of_memory]
                .into_iter()
                .for_each(Counter::reset);
            it.latencies.reset();
        }
    }
}

/// One command's counts on all cores.
#[derive(Default)]
pub struct CommandTotals {
    pub calls: u64,
    pub time: Duration,
    pub failed: u64,
    pub rejected: u64,
    pub latencies: Latencies,
}

impl CommandTotals {
    /// `None` if it has not been used since the last reset.
    pub fn of(command: &Command, cores: &[Stats]) -> Option<Self> {
        let mut totals = Self::default();
        for it in cores.iter().filter_map(|core| core.by_command.0[usize::from(command.id)].get()) {
            totals.calls += it.completed();
            totals.time += Duration::from_nanos(it.nanos.get());
            totals.failed += it.failed.get();
            totals.rejected += it.rejected.get() + it.out_of_memory.get();
            totals.latencies.add(&it.latencies);
        }
        (totals.calls + totals.failed + totals.rejected > 0).then_some(totals)
    }
}
