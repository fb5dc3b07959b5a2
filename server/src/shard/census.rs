//! Reports on all shards, such as INFO and DBSIZE. Each shard counts what it has, and lends nothing.

use std::collections::BTreeMap;

use shale_engine::internal::{Db, DbStats, Millis};

use super::gather::Call;
use super::loans::busy_error;
use super::part::{Part, Task};
use super::{Core, Session, ShardId};
use crate::commands::{Precision, Result, Run};
use crate::protocol::{Reply, Requests};
use crate::server::Server;
use crate::stats::Inventory;

/// What a report is made from.
pub struct Census<'a> {
    pub server: &'a Server,
    pub now: Millis,
    /// The client's database.
    pub db: Db,
    /// The cluster node that the client is connected to.
    pub node: Option<ShardId>,
    /// All of them, but for a cluster node's script, which has its own alone.
    pub shards: Vec<Inventory>,
}

impl Census<'_> {
    /// The client's databases that have keys.
    pub fn sizes(&self) -> BTreeMap<Db, DbStats> {
        let visible = self.shards.iter().filter(|it| self.node.is_none_or(|node| it.shard == node));
        DbStats::totals(visible.flat_map(|it| it.databases.iter().copied()))
    }

    /// The keys in the client's database.
    pub fn keys(&self) -> usize {
        self.sizes().get(&self.db).map_or(0, |size| size.keys)
    }
}

impl Session {
    /// It fails while a script is busy.
    pub(super) async fn take_census<'a>(
        &self,
        core: &'a Core,
        precision: Precision,
    ) -> Result<Census<'a>> {
        let server = &*core.server;
        let ask = |shard| Part::new(shard, Task::Count(precision, None));
        let parts = core.exchange_on_whole_shards(|| (0..server.shards()).map(ask).collect()).await;
        let now = parts.first().map_or(0, |part| part.now);
        let answer = |part: Box<Part>| match part.task {
            Task::Count(_, inventory) => inventory.map(|it| *it),
            _ => None,
        };
        let shards = parts.into_iter().map(answer).collect::<Option<_>>();
        let shards = shards.ok_or_else(|| busy_error(server))?;
        Ok(Census { server, now, db: self.db, node: self.client.peer.door.node(), shards })
    }

    pub(super) async fn report(
        &mut self,
        core: &Core,
        requests: &Requests,
        Call { command, args }: Call,
        out: &mut Reply,
    ) {
        let Run::Report(run, precision) = command.run else { unreachable!("it was routed as one") };
        let args = requests.args(args);
        match self.take_census(core, precision).await {
            Ok(census) => self.answer(command, args, out, |_, reply| run(&census, args, reply)),
            Err(error) => self.stats().reject(Some(command), &error, out),
        }
    }
}
