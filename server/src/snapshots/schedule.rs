//! The main thread's part: the snapshots that nobody asks for, and the one at a stop.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use tracing::info;

use super::{Cause, Failure, Job, Saver, State, saver};
use crate::admin::{StartError, broadcast};
use crate::server::{Saving, Server};
use crate::shard::Control;

/// How long a rule waits after a failure.
const RETRY_DELAY: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

impl State {
    fn is_due(&mut self, server: &Server) -> bool {
        let (changes, age) = (self.unsaved_changes(server), self.saved.elapsed().as_secs());
        let mut rules = self.settings.rules.iter();
        self.is_scheduled
            || self.failed.is_none_or(|at| at.elapsed() >= RETRY_DELAY)
                && rules.any(|rule| changes >= rule.changes && age >= rule.seconds)
    }
}

/// The main thread's work for each tick.
pub fn tick(server: &Arc<Server>) {
    if server.snapshots.state().is_due(server) && server.scripts.busy().is_none() {
        // It may find one under way.
        let _ = server.snapshots.request(Cause::Background);
    }
    server.snapshots.job().inspect(|job| watch(server, job));
    start_saver(server);
}

/// Ends a job in the saver's place, if the disk has that stuck.
fn watch(server: &Server, job: &Job) {
    if let Err(failure) = job.queue.check_progress()
        && server.snapshots.give_up_on(job)
    {
        saver::conclude(server, job, Err(failure));
    }
}

/// A thread that a worker started would be pinned to that worker's CPU.
fn start_saver(server: &Arc<Server>) {
    if server.snapshots.state().saver != Saver::Absent {
        return;
    }
    server.snapshots.state().saver = Saver::Idle;
    let shared = server.clone();
    let spawned =
        thread::Builder::new().name("snapshots".into()).spawn(move || saver::run(&shared));
    if let Err(error) = spawned {
        server.snapshots.state().saver = Saver::Absent;
        if let Some(job) = server.snapshots.job() {
            let failure = Failure::Fault(format!("cannot start a thread: {error}"));
            saver::conclude(server, &job, Err(failure));
        }
    }
}

/// Goes after the last request, and before the SSD tier is saved.
pub fn finish(server: &Arc<Server>, saving: Saving) -> Result<(), StartError> {
    let snapshots = &server.snapshots;
    if let Some(job) = snapshots.call_off() {
        // Its draft must be gone, however it ends.
        let _ = wait_for(server, &job);
    }
    if !snapshots.saves_at_stop(saving) {
        return Ok(());
    }
    info!("saving a snapshot before the stop");
    let outcome = loop {
        if snapshots.state().saver == Saver::Stuck {
            break Err(Failure::Fault(super::STUCK.trim_start_matches("ERR ").into()));
        }
        let job = snapshots.update(|state| state.begin(Cause::Awaited));
        match wait_for(server, &job) {
            Err(Failure::Flushed) => {}
            outcome => break outcome,
        }
    };
    let action = format!("save {:?}", server.config.snapshots.dbfilename);
    outcome.map_err(io::Error::other).map_err(StartError::cannot(action))
}

fn wait_for(server: &Arc<Server>, job: &Job) -> Result<(), Failure> {
    loop {
        start_saver(server);
        watch(server, job);
        if let Some(outcome) = job.outcome.get() {
            return outcome.clone();
        }
        thread::sleep(POLL_INTERVAL);
        // Without ticks, a request for the stores would wait for ever behind a script that is busy.
        broadcast(server, || Control::Tick);
    }
}
