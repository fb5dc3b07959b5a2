//! One client's state, and the running of its requests.

use std::sync::Arc;

use shale_engine::internal::Db;

use super::batch::Reach;
use super::{Core, ShardId, gather};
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
    /// No further request is run, and the connection closes once its replies are sent.
    pub is_closing: bool,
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
            is_closing: false,
        }
    }

    fn stats(&self) -> &Stats {
        &self.server.stats[self.core]
    }

    /// Runs the requests in order, and appends their replies to `out`. The future must be run to
    /// its end, or keys could stay claimed.
    pub async fn run(&mut self, core: &Core, requests: &Arc<Requests>, out: &mut Reply) {
        let (mut batch, mut next) = (core.take_batch(), 0);
        while next < requests.len() && !self.is_closing {
            let (first, mut alone) = (next, None);
            while next < requests.len() && alone.is_none() && !self.is_closing {
                alone = batch.add(self, requests, requests.range(next));
                next += 1;
            }
            self.stats().commands.add(next - first);
            core.exchange(&mut batch.parts, requests).await;
            batch.join(out);
            let Some((command, reach)) = alone else { continue };
            let request = gather::Request { command, requests, args: requests.range(next - 1) };
            out.resp = self.resp;
            // Boxed, to keep the state of every connection's task small.
            match reach {
                Reach::NamedKeys => Box::pin(request.run_on_its_keys(core, self, out)).await,
                Reach::AllKeys => Box::pin(request.run_on_all_keys(core, self, out)).await,
            }
        }
        core.return_batch(batch);
    }

    /// Runs a command at this core, and replies with its error if it has one.
    pub(super) fn answer(
        &mut self,
        command: &Command,
        reply: &mut Reply,
        run: impl FnOnce(&mut Self, &mut Reply) -> Result,
    ) {
        let start = reply.mark();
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
        error.write(command, reply);
    }
}
