//! A connection's MULTI queue and watches, and the running of EXEC.
//!
//! A batch is atomic already, so a transaction that fits in one runs as one. With watches, or with
//! a command that needs several shards at once, it is gathered like such a command. With scripts,
//! or if it may have to evict as it goes, it borrows the stores.

use std::sync::Arc;
use std::time::Instant;

use super::gather::{Call, Job};
use super::handover::Purpose;
use super::keyspace::{Extent, Keyspace};
use super::loans::Scope;
use super::part::{Part, Task};
use super::route::{Reach, Route, route};
use super::watches::Watch;
use super::{Core, Session};
use crate::clients::{Events, Payer};
use crate::commands::{Command, Error, Flag, OUT_OF_MEMORY, Result, Run};
use crate::protocol::{Args, Reply, Requests};

/// The most memory that a connection's queued commands may take.
const MAX_QUEUED: usize = 1 << 30;
/// The most keys that a connection may watch, and the most bytes in their names.
const MAX_WATCHES: usize = 1 << 20;
const MAX_WATCHED_BYTES: usize = 256 << 20;
/// What a watch takes besides its key, at the client and at the shard.
const WATCH_OVERHEAD: usize = 128;

#[derive(Default)]
struct Queue {
    requests: Requests,
    calls: Vec<Call>,
    /// Whether a command was refused, which dooms the rest.
    is_spoiled: bool,
}

#[derive(Default)]
pub struct Transaction {
    /// From MULTI on.
    queue: Option<Box<Queue>>,
    watches: Vec<Watch>,
    watched_bytes: usize,
}

impl Transaction {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.queue.is_some()
    }

    /// The commands that are queued, with their requests.
    pub fn queued(&self) -> impl Iterator<Item = (&'static Command, Args<'_>)> {
        self.queue.iter().flat_map(|queue| {
            queue.calls.iter().map(|call| (call.command, queue.requests.args(call.args.clone())))
        })
    }

    /// How many commands are queued, and the memory that they take.
    pub fn size(&self) -> Option<(usize, usize)> {
        self.queue.as_ref().map(|queue| (queue.calls.len(), queue.requests.size()))
    }

    #[inline]
    pub fn watches_size(&self) -> usize {
        self.watched_bytes + self.watches.len() * WATCH_OVERHEAD
    }

    pub fn open(&mut self) {
        self.queue = Some(Box::default());
    }

    pub fn discard(&mut self) {
        *self = Self::default();
    }

    pub fn unwatch(&mut self) {
        self.take_watches();
    }

    fn take_watches(&mut self) -> Vec<Watch> {
        self.watched_bytes = 0;
        std::mem::take(&mut self.watches)
    }

    pub(super) fn spoil(&mut self) {
        self.queue
            .iter_mut()
            .for_each(|queue| **queue = Queue { is_spoiled: true, ..Queue::default() });
    }
}

/// A transaction, with all that it needs to run as part of a loan.
pub struct Exec {
    pub session: Session,
    calls: Vec<Call>,
    watches: Vec<Watch>,
    pub reply: Reply,
}

impl Exec {
    pub fn run(&mut self, requests: &Arc<Requests>, db: &mut Keyspace<'_>) {
        let job = Job { requests, calls: &self.calls, watched: Some(&self.watches) };
        let ceiling = db.server().reply_ceiling(&self.session.client);
        self.reply.set_ceiling(ceiling);
        self.session.core = db.core();
        job.run(&mut self.session, db, &mut self.reply);
        self.session.core = self.session.client.core;
        db.serve(Extent::Everything, &mut Vec::new());
        if ceiling.is_some() {
            Payer::new(&self.session.client).admit(db.server(), &mut self.reply);
        }
    }
}

pub(super) fn aborted_by(error: &Error) -> Error {
    let cause = error.message("exec");
    Error::quoting(
        "EXECABORT Transaction discarded because of: ",
        cause.strip_prefix(b"ERR ").unwrap_or(&cause),
        "",
    )
}

impl Session {
    /// Answers an EXEC that was itself refused.
    pub(super) fn abort(&self, error: &Error, reply: &mut Reply) {
        self.stats().reject(None, &aborted_by(error), reply);
    }

    pub(super) fn enqueue(&mut self, command: &'static Command, args: Args<'_>) -> Result {
        let Some(queue) = &mut self.transaction.queue else { return Ok(()) };
        let needs = if command.has(Flag::DenyOom) { args.size() } else { 0 };
        let refusal = if command.has(Flag::NoMulti) {
            Error::Fixed("ERR Command not allowed inside a transaction")
        } else if !self.server.budget.might_hold(needs) {
            OUT_OF_MEMORY
        } else if queue.requests.size() + queue.calls.len() * size_of::<Call>() + args.size()
            > MAX_QUEUED
        {
            Error::Fixed("ERR the transaction is larger than 1 GiB")
        } else {
            if !queue.is_spoiled {
                queue.requests.append(args.iter());
                queue.calls.push(Call { command, args: queue.requests.range(queue.calls.len()) });
            }

            return Ok(());
        };
        self.transaction.spoil();
        Err(refusal)
    }

    pub(super) async fn watch(
        &mut self,
        core: &Core,
        requests: &Arc<Requests>,
        call: Call,
        out: &mut Reply,
    ) {
        let started = Instant::now();
        let bytes: usize = requests.args(call.args.clone()).skip(1).iter().map(<[u8]>::len).sum();
        let result = if self.transaction.is_open() {
            Err(Error::Fixed("ERR WATCH inside MULTI is not allowed"))
        } else if self.transaction.watches.len() + call.args.len() - 1 > MAX_WATCHES {
            Err(Error::Fixed("ERR a connection may watch 1048576 keys at most"))
        } else if self.transaction.watched_bytes + bytes > MAX_WATCHED_BYTES {
            Err(Error::Fixed("ERR a connection's watched keys may take 256 MiB at most"))
        } else {
            self.transaction.watched_bytes += bytes;
            let job = Job { requests, calls: std::slice::from_ref(&call), watched: None };
            let (claims, _) = job.claim(core, self.db, Purpose::Watch, None).await;
            claims.into_iter().try_for_each(|(_, claim)| {
                self.transaction.watches.extend(claim.watches);
                claim.refusal.map_or(Ok(()), Err)
            })
        };
        self.reply(call.command, out, |_, reply| result.map(|()| reply.ok()));
        self.note_call(call.command, requests.args(call.args), started);
    }

    pub(super) async fn exec(&mut self, core: &Core, exec: &Command, out: &mut Reply) {
        let Some(queue) = self.transaction.queue.take() else {
            return self.reply(exec, out, |_, _| Err(Error::Fixed("ERR EXEC without MULTI")));
        };
        let (requests, watches) = (&Arc::new(queue.requests), self.transaction.take_watches());
        self.update_profile();
        if queue.is_spoiled {
            let error = Error::Fixed("EXECABORT Transaction discarded because of previous errors.");
            return self.reply(exec, out, |_, _| Err(error));
        }
        let job = Job { requests, calls: &queue.calls, watched: Some(&watches) };
        let reach = |call: &Call| match route(
            &core.server,
            call.command,
            requests.args(call.args.clone()),
            true,
        ) {
            Route::Alone(reach) => Some(reach),
            _ => None,
        };
        let reaches: Vec<_> = queue.calls.iter().filter_map(reach).collect();
        let surely_fits = job.needs().is_none_or(|bytes| core.server.budget.could_hold(bytes));
        let is_batch = reaches.is_empty()
            && watches.is_empty()
            && surely_fits
            && !self.is_observed(&job)
            && !self.needs_checks(&job);
        if is_batch {
            self.exec_as_batch(core, &job, out).await;
        } else if !surely_fits
            || job.may_outgrow(core.server.budget.overdraft())
            || queue.calls.iter().any(|call| matches!(call.command.run, Run::Script(..)))
        {
            job.prepare_keys(core, self.db).await;
            self.exec_on_loan(core, requests, (queue.calls, watches), out).await;
        } else if reaches.contains(&Reach::AllKeys) {
            job.run_on_all_keys(core, self, out).await;
        } else {
            job.run_on_its_keys(core, self, out).await;
        }
    }

    /// Whether a transaction has effects outside the keyspace, which must wait for its turn.
    fn is_observed(&self, job: &Job<'_>) -> bool {
        let may_wake =
            |call: &Call| self.may_wake_wide(call.command, job.requests.args(call.args.clone()));
        job.calls
            .iter()
            .any(|call| call.command.follows_batch || matches!(call.command.run, Run::Session(_)))
            || self.tracker.is_some()
            || self.server.clients.monitors.has_any()
            || self.is_screened
                && (Events::audible(&self.server).has_actions() || job.calls.iter().any(may_wake))
    }

    /// Whether its user's rules may stop one of a transaction's commands.
    fn needs_checks(&mut self, job: &Job<'_>) -> bool {
        self.is_restricted()
            && job.calls.iter().any(|Call { command, args }| {
                self.is_checked_while_running(command)
                    || self.would_be_denied(command, job.requests.args(args.clone()))
            })
    }

    async fn exec_as_batch(&mut self, core: &Core, job: &Job<'_>, out: &mut Reply) {
        let mut batch = core.take_batch();
        for Call { command, args } in job.calls {
            batch.add(self, command, job.requests, args.clone(), true);
        }
        if self.client.is_touchless() {
            batch.name_caller(self);
        }
        batch.name_writer(self);
        for part in &mut batch.parts {
            if let Task::Steps(steps) = &mut part.task {
                steps.is_transaction = true;
            }
        }
        if core.server.limits_client_memory() {
            batch.name_payer(self, out);
        }
        core.exchange(&mut batch.parts, job.requests).await;
        let refusals = batch.parts.iter_mut().filter_map(|part| {
            if let Task::Steps(steps) = &mut part.task { steps.refusal.take() } else { None }
        });
        let (refusal, start) = (refusals.last(), out.mark());
        out.array(job.calls.len());
        batch.join(self, job.requests, out);
        if let Some(error) = refusal {
            out.truncate(start);
            self.abort(&error, out);
        }
        core.serve(std::mem::take(&mut batch.unserved)).await;
        core.return_batch(batch);
    }

    async fn exec_on_loan(
        &mut self,
        core: &Core,
        requests: &Arc<Requests>,
        (calls, watches): (Vec<Call>, Vec<Watch>),
        out: &mut Reply,
    ) {
        let session = std::mem::replace(self, Self::of(self.server.clone(), self.client.clone()));
        let exec = Box::new(Exec { session, calls, watches, reply: Reply::default() });
        let mut parts = Vec::new();
        core.run_on_loan(
            &Scope::All,
            Part::new(core.id, Task::Transaction(exec)),
            requests,
            &mut parts,
        )
        .await;
        if let Some(Task::Transaction(mut exec)) = parts.pop().map(|part| part.task) {
            out.absorb(&mut exec.reply);
            *self = exec.session;
        }
    }
}
