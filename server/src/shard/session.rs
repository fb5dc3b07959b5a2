//! One client's state, and the running of its requests.

use std::sync::Arc;

use shale_engine::internal::Db;

use super::batch::Offer;
use super::gather::{Call, Job};
use super::route::Reach;
use super::transaction::{self, Transaction};
use super::{Core, ShardId};
use crate::admin::Stats;
use crate::commands::{self, Command, Error, Result};
use crate::protocol::{Args, Reply, Requests, Resp};
use crate::server::Server;

pub struct Session {
    pub server: Arc<Server>,
    core: ShardId,
    pub id: u64,
    pub db: Db,
    pub resp: Resp,
    pub name: Option<Box<[u8]>>,
    pub library_name: Option<Box<[u8]>>,
    pub library_version: Option<Box<[u8]>>,
    pub transaction: Transaction,
    /// No further request is run, and the connection closes once its replies are sent.
    pub is_closing: bool,
    /// Whether the server was still loading when last asked.
    pub(super) is_loading: bool,
}

impl Session {
    pub fn new(core: &Core, id: u64) -> Self {
        Self {
            server: core.server.clone(),
            core: core.id,
            id,
            db: 0,
            resp: Resp::Two,
            name: None,
            library_name: None,
            library_version: None,
            transaction: Transaction::default(),
            is_closing: false,
            is_loading: true,
        }
    }

    pub(super) fn stats(&self) -> &Stats {
        &self.server.stats[self.core]
    }

    /// Runs the requests in order, and appends their replies to `out`. The future must be run to
    /// its end, or keys could stay claimed.
    pub async fn run(&mut self, core: &Core, requests: &Arc<Requests>, out: &mut Reply) {
        self.is_loading = self.is_loading && self.server.is_loading();
        let (mut batch, mut next) = (core.take_batch(), 0);
        while next < requests.len() && !self.is_closing {
            let (first, mut offer) = (next, Offer::Taken);
            while next < requests.len() && matches!(offer, Offer::Taken) && !self.is_closing {
                offer = batch.offer(self, requests, requests.range(next));
                next += usize::from(!matches!(offer, Offer::Later));
            }
            self.stats().commands.add(next - first);
            core.exchange(&mut batch.parts, requests).await;
            batch.join(out);
            if let Offer::Alone(command, reach) = offer {
                let call = Call { command, args: requests.range(next - 1) };
                // Boxed, to keep the state of every connection's task small.
                Box::pin(self.run_alone(core, requests, call, reach, out)).await;
            }
        }
        core.return_batch(batch);
    }

    async fn run_alone(
        &mut self,
        core: &Core,
        requests: &Arc<Requests>,
        call: Call,
        reach: Reach,
        out: &mut Reply,
    ) {
        let job = Job { requests, calls: std::slice::from_ref(&call), watched: None };
        match reach {
            Reach::NamedKeys => job.run_on_its_keys(core, self, out).await,
            Reach::AllKeys => job.run_on_all_keys(core, self, out).await,
            Reach::Watch => self.watch(core, requests, call, out).await,
            Reach::Exec => self.exec(core, call.command, out).await,
        }
    }

    /// Runs a command at this core, and replies with its error if it has one.
    pub(super) fn answer(
        &mut self,
        command: &Command,
        reply: &mut Reply,
        run: impl FnOnce(&mut Self, &mut Reply) -> Result,
    ) {
        let start = reply.mark();
        reply.resp = self.resp;
        if let Err(error) = run(self, reply) {
            reply.truncate(start);
            self.stats().errors.add(1);
            error.write(command.name, reply);
        }
    }

    /// Answers a request that names no command, or has the wrong number of words.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        args: Args<'_>,
        error: &Error,
        command: &str,
        reply: &mut Reply,
    ) {
        if commands::is_http(args) {
            tracing::debug!("closed client {}, which spoke HTTP", self.id);
            self.is_closing = true;
            return;
        }
        self.stats().errors.add(1);
        if command == "exec" {
            self.transaction.discard();
            return transaction::aborted_by(&error.message(command)).write(command, reply);
        }
        self.transaction.spoil();
        error.write(command, reply);
    }
}
