//! Writing the dump file: one point in time across all shards, without a fork.
//!
//! ```text
//! borrow all stores ─▶ each shard captures its keys ─▶ queue ─▶ saver ─▶ draft ─ rename ─▶ dump.rdb
//! ```
//!
//! The engine's `capture` keeps what writes would change. This module has one [`Job`] at a time.

mod file;
mod job;
mod queue;
mod report;
mod saver;
mod schedule;
mod settings;

use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub use job::{Cause, Failure, Job};
pub use schedule::{finish, tick};
use settings::Settings;
pub use settings::{Flags, SETTINGS};
use shale_engine::internal::{Millis, wall_clock};

use crate::commands::Error;
use crate::config::Config;
use crate::locks::lock;
use crate::scripts::Catalog;
use crate::server::{Saving, Server};
use crate::shard::{ShardId, Store};

const STUCK: &str = "ERR the disk has yet to answer for an earlier snapshot";

pub const IN_PROGRESS: Error = Error::Fixed("ERR Background save already in progress");
const MISCONF: Error = Error::Fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
    disk. Commands that may modify the data set are disabled, because this instance is configured \
    to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). \
    Please check the Redis logs for details about the RDB error.",
);

pub struct Snapshots {
    state: Mutex<State>,
    has_changed: Condvar,
    refuses_writes: AtomicBool,
    is_running: AtomicBool,
    /// By shard.
    writes: Box<[Tally]>,
}

#[derive(Default)]
#[repr(align(128))]
struct Tally(AtomicU64);

/// The thread that writes the file. Whoever takes it out of `Busy` concludes its job.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Saver {
    Absent,
    Idle,
    Busy,
    /// In a write for a job that has been given up.
    Stuck,
}

struct State {
    settings: Settings,
    job: Option<Arc<Job>>,
    /// Whether one is to start as soon as it can.
    is_scheduled: bool,
    is_stopping: bool,
    saver: Saver,
    /// The end of the last good one, or else the server's start.
    saved: Instant,
    saved_at: Millis,
    /// How many changes that one has.
    saved_changes: u64,
    /// The end of the last one in the background, if it failed and none has succeeded since.
    failed: Option<Instant>,
    last_duration: Option<Duration>,
    attempts: u64,
    /// The functions when they were last looked at, and how often they had changed by then.
    functions: Option<(Arc<Catalog>, u64)>,
}

impl State {
    fn begin(&mut self, cause: Cause) -> Arc<Job> {
        (self.is_scheduled, self.attempts) = (false, self.attempts + 1);
        self.job.insert(Arc::new(Job::new(cause))).clone()
    }

    fn try_begin(&mut self, cause: Cause) -> Result<Arc<Job>, Error> {
        match self.job {
            _ if self.is_stopping => Err(Error::Fixed("ERR the server is stopping")),
            _ if self.saver == Saver::Stuck => Err(Error::Fixed(STUCK)),
            Some(_) => Err(IN_PROGRESS),
            None => Ok(self.begin(cause)),
        }
    }

    fn function_changes(&mut self, server: &Server) -> u64 {
        // Those that are being loaded are no change.
        if server.is_loading() {
            return 0;
        }
        let current = server.scripts.functions.catalog();
        let count = |(seen, changes)| changes + u64::from(!Arc::ptr_eq(&seen, &current));
        let changes = self.functions.take().map_or(0, count);
        self.functions.insert((current, changes)).1
    }

    fn unsaved_changes(&mut self, server: &Server) -> u64 {
        let writes: u64 = server.snapshots.writes.iter().map(|it| it.0.load(Relaxed)).sum();
        (writes + self.function_changes(server)).saturating_sub(self.saved_changes)
    }
}

impl Snapshots {
    pub fn new(config: &Config, shards: usize) -> Self {
        let state = State {
            settings: Settings::new(&config.snapshots),
            job: None,
            is_scheduled: false,
            is_stopping: false,
            saver: Saver::Absent,
            saved: Instant::now(),
            saved_at: wall_clock(),
            saved_changes: 0,
            failed: None,
            last_duration: None,
            attempts: 0,
            functions: None,
        };
        Self {
            state: Mutex::new(state),
            has_changed: Condvar::new(),
            refuses_writes: AtomicBool::new(false),
            is_running: AtomicBool::new(false),
            writes: (0..shards).map(|_| Tally::default()).collect(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// For a change that the saver or the clients must hear of.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        let Settings { stops_writes, ref rules, .. } = state.settings;
        let refuses = stops_writes && !rules.is_empty() && state.failed.is_some();
        self.refuses_writes.store(refuses, Relaxed);
        self.is_running.store(state.job.is_some(), Relaxed);
        self.has_changed.notify_all();
        result
    }

    /// The error for writes, while snapshots are failing.
    #[inline]
    pub fn objection_to_writes(&self) -> Option<Error> {
        self.refuses_writes.load(Relaxed).then_some(MISCONF)
    }

    /// Takes a shard's count of all its writes.
    #[inline]
    pub fn note_writes(&self, shard: ShardId, writes: u64) {
        self.writes[shard].0.store(writes, Relaxed);
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    /// The one that is under way.
    pub fn job(&self) -> Option<Arc<Job>> {
        self.state().job.clone()
    }

    /// Starts a snapshot of a moment that is yet to come.
    pub fn request(&self, cause: Cause) -> Result<Arc<Job>, Error> {
        self.update(|state| state.try_begin(cause))
    }

    /// Starts one in the background, of all `stores` as they are now.
    pub fn begin(
        &self,
        server: &Server,
        stores: &mut [Box<Store>],
        now: Millis,
    ) -> Result<(), Error> {
        self.update(|state| {
            let job = state.try_begin(Cause::Background)?;
            job.capture(server, stores, now, state.function_changes(server));
            Ok(())
        })
    }

    /// Has one start with the next tick.
    pub fn schedule(&self) -> Result<(), Error> {
        let mut state = self.state();
        if state.job.is_some() {
            return Err(IN_PROGRESS);
        }
        state.is_scheduled = true;
        Ok(())
    }

    /// Goes before FLUSHALL. With rules, the keys must not come back from the file after a crash.
    pub fn note_flush_all(&self) {
        let mut state = self.state();
        if let Some(job) = state.job.as_ref().filter(|job| job.moment.get().is_some()) {
            job.queue.close(Failure::Flushed);
        }
        state.is_scheduled |= !state.settings.rules.is_empty();
    }

    /// For a stop: ends the one that is under way, and lets clients start no other.
    pub fn call_off(&self) -> Option<Arc<Job>> {
        self.state().is_stopping = true;
        self.job().inspect(|job| job.queue.close(Failure::Stopping))
    }

    pub fn saves_at_stop(&self, saving: Saving) -> bool {
        match saving {
            Saving::Nothing => false,
            Saving::AsConfigured => !self.state().settings.rules.is_empty(),
            Saving::Everything => true,
        }
    }

    /// Tries whether a file can be made. One that is under way has shown that, and has the name.
    pub fn check_folder(&self, config: &Config) -> std::io::Result<()> {
        let state = self.state();
        if state.job.is_some() { Ok(()) } else { file::Draft::create(config).map(drop) }
    }

    fn next_job(&self) -> Arc<Job> {
        let mut state = self.state();
        loop {
            // One that was given up may not have been concluded yet.
            if let Some(job) = state.job.clone().filter(|job| !job.is_given_up.load(Relaxed)) {
                state.saver = Saver::Busy;
                return job;
            }
            state = self.has_changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Follows the saver's work on a job, and says whether that is still its to conclude.
    fn rest(&self) -> bool {
        std::mem::replace(&mut self.state().saver, Saver::Idle) == Saver::Busy
    }

    /// Says whether the saver was still at it. If so, the caller concludes it.
    fn give_up_on(&self, job: &Job) -> bool {
        let mut state = self.state();
        let is_at_it =
            state.saver == Saver::Busy && state.job.as_deref().is_some_and(|it| ptr::eq(it, job));
        if is_at_it {
            state.saver = Saver::Stuck;
            job.is_given_up.store(true, Relaxed);
        }
        is_at_it
    }

    fn note_outcome(&self, job: &Job, outcome: Result<(), Failure>) {
        self.update(|state| {
            match (&outcome, job.cause) {
                (Ok(()), _) => {
                    (state.saved, state.saved_at, state.failed) =
                        (Instant::now(), wall_clock(), None);
                    state.saved_changes = job.moment.get().map_or(0, |moment| moment.changes);
                }
                (Err(Failure::Fault(_)), Cause::Background) => state.failed = Some(Instant::now()),
                (Err(Failure::Busy), Cause::Background) => state.is_scheduled = true,
                _ => {}
            }
            if job.cause == Cause::Background {
                state.last_duration = Some(job.started.elapsed());
            }
            state.job = None;
        });
        job.outcome.get_or_init(|| outcome);
    }
}
