//! One client's state, and the running of its requests.

use std::sync::Arc;
use std::time::Instant;

use shale_engine::internal::{Db, Millis};

use super::attachments::Subscriptions;
use super::batch::{Batch, Offer};
use super::gather::{Call, Job};
use super::loans::Scope;
use super::part::Task;
use super::route::Reach;
use super::transaction::{Transaction, aborted_by};
use super::{Core, ShardId};
use crate::acl::Access;
use crate::clients::{Client, Door, Peer, Source, Tracker};
use crate::cluster::CROSS_SLOT;
use crate::commands::{self, Command, Error, Flag, Result};
use crate::memcached;
use crate::protocol::{Args, ProtocolError, Reply, Requests, Resp};
use crate::server::Server;
use crate::stats::Stats;

/// What CLIENT REPLY has asked for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
}

pub struct Session {
    pub server: Arc<Server>,
    pub client: Arc<Client>,
    /// The core that runs its commands, which for a transaction with scripts may be another.
    pub(super) core: ShardId,
    pub db: Db,
    pub resp: Resp,
    pub transaction: Transaction,
    /// Whether its commands are those of a transaction, whose reply nothing may interrupt.
    pub is_in_exec: bool,
    /// No further request is run, and the connection closes once its replies are sent.
    pub is_closing: bool,
    pub(super) subscriptions: Option<Box<Subscriptions>>,
    pub tracker: Option<Arc<Tracker>>,
    /// Whether CLIENT CACHING has made an exception for the next command.
    pub is_caching_marked: bool,
    pub replies: Replies,
    /// Whether the replies of the current batch are dropped.
    pub(super) is_muted: bool,
    /// While it may be blocked: the deadline, if there is one.
    pub(super) wait: Option<Option<Millis>>,
    /// Whether the server was still loading when last asked.
    pub(super) is_loading: bool,
    /// Whether all its requests take the slow way into the current batch.
    pub(super) is_screened: bool,
    /// Whether CLIENT PAUSE holds its next request.
    pub is_paused: bool,
    pub(super) is_monitor: bool,
    pub access: Access,
    pub last_command: Option<&'static Command>,
}

impl Session {
    /// [`Session::close`] must follow.
    pub fn new(core: &Core, id: u64, peer: Peer) -> Self {
        let client = Client::new(id, core.id, peer);
        core.server.clients.add(&client);
        let mut session = Self::of(core.server.clone(), client);
        session.greet();
        session
    }

    pub(super) fn of(server: Arc<Server>, client: Arc<Client>) -> Self {
        Self {
            server,
            core: client.core,
            client,
            db: 0,
            resp: Resp::Two,
            transaction: Transaction::default(),
            is_in_exec: false,
            is_closing: false,
            subscriptions: None,
            tracker: None,
            is_caching_marked: false,
            replies: Replies::On,
            is_muted: false,
            wait: None,
            is_loading: true,
            is_screened: true,
            is_paused: false,
            is_monitor: false,
            access: Access::default(),
            last_command: None,
        }
    }

    pub(super) fn stats(&self) -> &Stats {
        &self.server.stats[self.core]
    }

    /// Runs the requests in order from `next` on, and appends their replies to `out`. It stops after
    /// one that [blocks](Self::is_blocked), and returns the number of the one after the last. The
    /// future must be run to its end, or keys could stay claimed.
    pub async fn run(
        &mut self,
        core: &Core,
        requests: &Arc<Requests>,
        mut next: usize,
        out: &mut Reply,
    ) -> usize {
        self.is_loading = self.is_loading && self.server.is_loading();
        self.is_paused = false;
        let mut batch = core.take_batch();
        while next < requests.len() && !self.is_closing && self.wait.is_none() && !self.is_paused {
            let (first, mut offer) = (next, Offer::Taken);
            self.is_screened = self.needs_screening();
            while next < requests.len() && matches!(offer, Offer::Taken) && !self.is_closing {
                if !requests.intents.is_empty() {
                    offer = batch.offer_memcached(self, requests, next);
                } else {
                    next = batch.take_plain(self, requests, next);
                    if next == requests.len() {
                        break;
                    }
                    offer = batch.offer(self, requests, requests.range(next));
                }
                next += usize::from(!matches!(offer, Offer::Later));
            }
            self.stats().commands.add(next - first);
            batch.name_writer(self);
            if self.server.limits_client_memory() {
                batch.name_payer(self, out);
            }
            // What is boxed here would make the state of every connection's task large.
            match batch.scope.take() {
                None => core.exchange(&mut batch.parts, requests).await,
                Some(scope) => Box::pin(run_scripts(core, scope, &mut batch, requests)).await,
            }
            let start = out.mark();
            batch.join(self, requests, out);
            if !batch.unserved.is_empty() {
                Box::pin(core.serve(std::mem::take(&mut batch.unserved))).await;
            }
            let mut may_block = matches!(offer, Offer::Last);
            if let Offer::Alone(command, reach) = offer {
                let call = Call { command, args: requests.range(next - 1) };
                Box::pin(self.run_alone(core, requests, call, reach, out)).await;
                may_block = command.has(Flag::Blocking);
            }
            if std::mem::take(&mut self.is_muted) {
                out.truncate(start);
            }
            if may_block {
                self.note_wait(core);
            }
            // It may have been served already, and that reply goes before the next.
            if (may_block || self.gets_pushes())
                && self.wait.is_none()
                && !self.is_closing
                && next < requests.len()
            {
                self.take_last_messages(out);
            }
            self.is_closing |= self.client.is_killed() | self.client.is_evicted();
        }
        core.return_batch(batch);
        self.sender().broadcast(Some(self.client.id));
        core.look_for_mail();
        next
    }

    async fn run_alone(
        &mut self,
        core: &Core,
        requests: &Arc<Requests>,
        call: Call,
        reach: Reach,
        out: &mut Reply,
    ) {
        let (job, command) =
            (Job { requests, calls: std::slice::from_ref(&call), watched: None }, call.command);
        match reach {
            Reach::NamedKeys => job.run_on_its_keys(core, self, out).await,
            Reach::AllKeys => self.run_on_all_keys(core, job, out).await,
            Reach::Census => self.report(core, requests, call, out).await,
            Reach::Sweep => {
                let (args, started) = (requests.args(call.args.clone()), Instant::now());
                let deleted = self.delete_matches(core, args.at(1)).await;
                self.reply(command, out, |_, reply| deleted.map(|count| reply.integer(count)));
                self.note_call(command, args, started);
            }
            Reach::Watch => self.watch(core, requests, call, out).await,
            Reach::Exec => {
                let (args, started, db) = (requests.args(call.args), Instant::now(), self.db);
                self.exec(core, command, out).await;
                self.note_call(command, args, started);
                self.sender().show(Source::Client(&self.client), db, command, args);
            }
        }
        self.is_caching_marked &= self.transaction.is_open();
        if !out.has_overflowed() {
            // The command may have been the CONFIG SET that lifts the limit.
            out.set_ceiling(None);
        }
    }

    /// Runs and times a command at this core, and replies with its error if it has one.
    pub(super) fn answer(
        &mut self,
        command: &Command,
        args: Args<'_>,
        reply: &mut Reply,
        run: impl FnOnce(&mut Self, &mut Reply) -> Result,
    ) {
        let started = Instant::now();
        self.reply(command, reply, run);
        self.note_call(command, args, started);
    }

    /// The same for a command that is timed elsewhere.
    pub(super) fn reply(
        &mut self,
        command: &Command,
        reply: &mut Reply,
        run: impl FnOnce(&mut Self, &mut Reply) -> Result,
    ) {
        let start = reply.mark();
        reply.resp = self.resp;
        if let Err(error) = run(self, reply) {
            reply.truncate(start);
            self.stats().fail(command, &error, reply);
        }
    }

    /// Answers a request that is not to be run.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        args: Args<'_>,
        error: &Error,
        command: Option<&Command>,
        reply: &mut Reply,
    ) {
        if commands::is_http(args) {
            tracing::debug!("closed client {}, which spoke HTTP", self.client.id);
            self.is_closing = true;
        } else if command.is_some_and(|it| it.name == "exec") {
            self.transaction.discard();
            self.update_profile();
            // Cluster clients go by the error's code.
            let error = if *error == CROSS_SLOT { CROSS_SLOT } else { aborted_by(error) };
            self.stats().reject(command, &error, reply);
        } else {
            self.transaction.spoil();
            self.stats().reject(command, error, reply);
        }
    }

    pub fn write_protocol_error(&self, error: ProtocolError, reply: &mut Reply) {
        match self.client.peer.door {
            Door::Memcached => memcached::write_error(&error.message(), reply),
            _ => reply.error(&error.message()),
        }
    }
}

/// Runs the one part of a batch of scripts.
async fn run_scripts(core: &Core, mut scope: Scope, batch: &mut Batch, requests: &Arc<Requests>) {
    while let Some(Task::Steps(steps)) = batch.parts.first().map(|part| &part.task)
        && let Some(first) = steps.steps.get(steps.outcomes.len())
    {
        if core.server.folder.is_some() || core.server.snapshots.is_running() {
            let calls: Vec<_> = steps
                .steps
                .iter()
                .map(|it| Call { command: it.command, args: it.args.clone() })
                .collect();
            Job { requests, calls: &calls, watched: None }.prepare_keys(core, first.db).await;
        }
        let part = batch.parts.swap_remove(0);
        core.run_on_loan(&scope, part, requests, &mut batch.parts).await;
        // What is left begins with a script that has strayed from its keys.
        scope = Scope::All;
    }
}
