//! How long commands take.
//!
//! Reading the clock costs a tenth of a pipelined GET. So neighbouring steps with the same quick
//! command are timed together, and each is put down for an equal share.

use std::time::{Duration, Instant};

use super::Session;
use super::steps::{Role, Step};
use crate::clients::{Client, Sender};
use crate::commands::{Command, Flag, Run};
use crate::config::Tunable;
use crate::protocol::{Args, Requests};
use crate::server::Server;
use crate::stats::Stats;

/// With a threshold for SLOWLOG below this, a run of quick commands could reach it.
const TIME_EACH_BELOW: Duration = Duration::from_millis(1);

/// A step that belongs in SLOWLOG, or a share of one.
pub struct Slow {
    command: &'static Command,
    /// The number of one of its arguments.
    arg: u32,
    elapsed: Duration,
}

#[inline]
fn threshold(server: &Server) -> Duration {
    Duration::from_micros(server.tunables.get(Tunable::SlowlogLogSlowerThan) as u64)
}

/// Times the steps of a part.
pub struct Stopwatch<'a> {
    stats: &'a Stats,
    threshold: Duration,
    started: Instant,
    /// The first step that has not been put down.
    first: usize,
}

impl<'a> Stopwatch<'a> {
    #[inline]
    pub fn start(server: &Server, stats: &'a Stats, first: usize) -> Self {
        Self { stats, threshold: threshold(server), started: Instant::now(), first }
    }

    /// The command that the step after `step` must have to be timed with it.
    #[inline(always)]
    pub fn partner(&self, step: &Step) -> *const Command {
        let joins =
            (step.role.is_share() || step.command.is_quick()) && self.threshold >= TIME_EACH_BELOW;
        if joins { step.command } else { std::ptr::null() }
    }

    /// Puts down the steps that have run since the last lap, which end with those `done`.
    #[inline]
    pub fn lap(&mut self, done: &[Step], requests: &Requests, slow: &mut Vec<Slow>) {
        let steps = &done[std::mem::replace(&mut self.first, done.len())..];
        let Some(Step { command, .. }) = steps.first() else { return };
        let now = Instant::now();
        let elapsed = now.saturating_duration_since(std::mem::replace(&mut self.started, now));
        let calls = match command.run {
            Run::EachKey(..) => steps.iter().filter(|step| step.role != Role::LaterShare).count(),
            _ => steps.len(),
        };
        self.stats.by_command.of(command).note_calls(calls, elapsed);
        if elapsed >= self.threshold {
            blame(steps, elapsed, requests, slow);
        }
    }

    /// Leaves out the step that has just blocked, which is counted when it ends. A batch ends with such a
    /// step, so no other has been timed with it.
    #[cold]
    pub fn leave_out(&mut self) {
        self.first += 1;
    }
}

/// Quick commands are slow only by their size.
#[cold]
fn blame(steps: &[Step], elapsed: Duration, requests: &Requests, slow: &mut Vec<Slow>) {
    let largest = steps.iter().max_by_key(|step| requests.args(step.args.clone()).size());
    slow.extend(largest.map(|step| Slow { command: step.command, arg: step.args.start, elapsed }));
}

impl Session {
    /// Puts down a command that has run at this core.
    #[inline]
    pub(super) fn note_call(&self, command: &Command, args: Args<'_>, started: Instant) {
        self.sender().note_call(&self.client, (command, args), started.elapsed());
    }

    /// Logs the slow steps of a batch in the order of their requests, each request once.
    #[cold]
    pub(super) fn log_slow_steps(&self, slow: &mut Vec<Slow>, requests: &Requests) {
        slow.sort_by_key(|it| it.arg);
        let range = |slow: &Slow| requests.range_around(slow.arg);
        for shares in slow.chunk_by(|a, b| range(a) == range(b)) {
            let elapsed = shares.iter().map(|share| share.elapsed).sum();
            let request = (shares[0].command, requests.args(range(&shares[0])));
            self.sender().log_slow(&self.client, request, elapsed);
        }
        slow.clear();
    }
}

impl Sender<'_> {
    /// Counts a command that has ended at this core, and logs it if it was slow.
    #[inline]
    pub(super) fn note_call(
        self,
        client: &Client,
        request: (&Command, Args<'_>),
        elapsed: Duration,
    ) {
        self.server.stats[self.core].by_command.of(request.0).note_calls(1, elapsed);
        if elapsed >= threshold(self.server) {
            self.log_slow(client, request, elapsed);
        }
    }

    fn log_slow(self, client: &Client, request: (&Command, Args<'_>), elapsed: Duration) {
        if !request.0.has(Flag::SkipSlowlog) {
            let max_len = self.server.tunables.get(Tunable::SlowlogMaxLen) as usize;
            self.server.slowlog.add(client, request, elapsed, max_len);
        }
    }
}
