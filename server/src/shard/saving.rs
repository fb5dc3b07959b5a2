//! What waits for a snapshot: SAVE, a large FLUSHDB, and writes to keys that it still needs.

use std::time::Instant;

use shale_engine::internal::{Db, KeyHasher, Shard};

use super::gather::Job;
use super::handover::Purpose;
use super::loans::busy_error;
use super::part::{Part, Task};
use super::{Core, Session};
use crate::commands::{Command, Error, Flag, Result, Run};
use crate::protocol::Reply;
use crate::snapshots::{self, Cause, Failure};

/// A FLUSHDB of more keys waits for a snapshot to end, where it would have them copied at once.
const MAX_FLUSHED: usize = 4096;
const FLUSHES: [&str; 2] = ["flushdb", "memcached|flush_all"];

/// `gets` may give an item a token.
fn may_change_items(command: &Command) -> bool {
    command.has(Flag::Write) || command.name == "memcached|gets"
}

impl Part {
    /// Has the keys that it may write captured, and says whether it can now run without blocking.
    #[cold]
    pub(super) fn preserve_keys(&self, shard: &mut Shard, hasher: &KeyHasher) -> bool {
        let mut is_ready = true;
        match (&self.task, &self.requests) {
            (Task::Steps(steps), Some(requests)) => {
                let unrun = steps.steps[steps.outcomes.len()..].iter();
                for step in unrun.filter(|step| may_change_items(step.command)) {
                    let args = requests.args(step.args.clone());
                    let other_db = step.command.other_db.and_then(|find| find(args));
                    step.visit_keys(requests, hasher, |key| {
                        let databases = [step.db].into_iter().chain(other_db);
                        databases.for_each(|db| is_ready &= shard.is_preserved(db, key));
                        true
                    });
                }
            }
            (Task::Claim(claim), _)
                if matches!(claim.purpose, Purpose::Write | Purpose::Preserve) =>
            {
                claim.keys.iter().for_each(|it| is_ready &= shard.is_preserved(it.db, it.key()));
            }
            _ => {}
        }
        is_ready
    }
}

impl Session {
    /// As in Redis, PING fails with the writes, so that health checks notice.
    pub(super) fn objection_of_snapshots(&self, command: &Command) -> Option<Error> {
        let error = self.server.snapshots.objection_to_writes()?;
        let is_refused = match command.run {
            Run::Exec => self.transaction.queued().any(|(queued, _)| queued.has(Flag::Write)),
            _ => command.has(Flag::Write) || command.name == "ping",
        };
        is_refused.then_some(error)
    }

    /// Runs a command that needs all keys, outside a transaction.
    pub(super) async fn run_on_all_keys(&mut self, core: &Core, job: Job<'_>, out: &mut Reply) {
        match job.calls {
            [call] if call.command.name == "save" => {
                let (started, result) = (Instant::now(), core.save().await);
                self.reply(call.command, out, |_, reply| result.map(|()| reply.ok()));
                return self.note_call(call.command, job.requests.args(call.args.clone()), started);
            }
            [call] if FLUSHES.contains(&call.command.name) => core.prepare_flush(self.db).await,
            _ => {}
        }
        job.run_on_all_keys(core, self, out).await;
    }
}

impl Core {
    /// Other clients go on meanwhile. One that saves too goes first or second, as in Redis.
    async fn save(&self) -> Result {
        let snapshots = &self.server.snapshots;
        loop {
            let job = match (snapshots.request(Cause::Awaited), snapshots.job()) {
                (Ok(job), _) => job,
                (Err(_), Some(other)) if other.cause == Cause::Awaited => {
                    let _ = self.outcome_of(&other).await;
                    continue;
                }
                (Err(error), None) if error == snapshots::IN_PROGRESS => continue,
                (Err(error), _) => return Err(error),
            };
            return match self.outcome_of(&job).await {
                Ok(()) => Ok(()),
                Err(Failure::Flushed) => continue,
                Err(Failure::Busy) => Err(busy_error(&self.server)),
                Err(failure) => {
                    Err(Error::quoting("ERR cannot save: ", failure.to_string().as_bytes(), ""))
                }
            };
        }
    }

    async fn prepare_flush(&self, db: Db) {
        if let Some(job) = self.server.snapshots.job().filter(|job| job.keys_in(db) > MAX_FLUSHED) {
            let _ = self.outcome_of(&job).await;
        }
    }

    /// The end of a snapshot brings upkeep to every core.
    async fn outcome_of(&self, job: &snapshots::Job) -> std::result::Result<(), Failure> {
        loop {
            match job.outcome.get() {
                Some(outcome) => return outcome.clone(),
                None => self.upkeep.next().await,
            }
        }
    }
}
