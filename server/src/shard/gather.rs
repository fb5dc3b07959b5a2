//! Commands that need several shards at once. They run at the client's core.
//!
//! ```text
//! on its keys:  claim ─▶ owners hand over the values ─▶ run on a scratch store ─▶ write back
//! on all keys:  ask   ─▶ owners lend their stores    ─▶ run on those           ─▶ return them
//! ```
//!
//! A command that only reads holds nothing: the values are those at its place in the order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use shale_engine::internal::{Db, Key, Millis, Pace, Record};

use super::claims::Ticket;
use super::inbox::Message;
use super::keyspace::{Context, Keyspace, Shortage, Store};
use super::part::{Part, Task};
use super::{Core, Session, ShardId};
use crate::commands::{Command, Error, Flag, Result, Run};
use crate::protocol::{Reply, Requests};

/// One shard's share of a command's keys.
#[derive(Default)]
pub struct Claim {
    keys: Vec<Claimed>,
    /// Whether the keys stay claimed until a [`Release`].
    pub holds: bool,
    pub ticket: Ticket,
    /// The memory to ask for, and the answer.
    needs: Option<usize>,
    refusal: Option<Error>,
}

struct Claimed {
    db: Db,
    /// Which argument names it.
    arg: u32,
    hash: u64,
    record: Option<Record>,
}

/// The end of a claim, with the new state of the keys that changed.
pub struct Release {
    pub ticket: Ticket,
    pub now: Millis,
    writes: Vec<(Db, Box<[u8]>, Option<Record>)>,
}

impl Claim {
    pub fn keys(&self) -> Vec<u64> {
        self.keys.iter().map(|key| key.hash).collect()
    }

    /// Fills in the values, at their owner.
    pub fn hand_over(
        &mut self,
        requests: &Requests,
        store: &mut Box<Store>,
        context: Context<'_>,
    ) -> Result {
        let mut db = Keyspace::new(std::slice::from_mut(store), context);
        match self.needs.map_or(Ok(()), |bytes| db.reserve(bytes)) {
            Err(Error::Wait) => return Err(Error::Wait),
            result => self.refusal = result.err(),
        }
        for key in &mut self.keys {
            key.record = store.engine.get(key.db, key.key(requests)).map(|entry| entry.to_record());
        }
        Ok(())
    }
}

impl Claimed {
    fn key<'a>(&self, requests: &'a Requests) -> Key<'a> {
        Key { bytes: requests.arg(self.arg), hash: self.hash }
    }
}

impl Release {
    /// Applies the writes, at their owner.
    pub fn write_back(&self, db: &mut Keyspace<'_>) {
        for (database, key, record) in &self.writes {
            db.select(*database, None);
            let is_stored =
                record.as_ref().is_some_and(|record| db.set(key, record.entry()).is_ok());
            // Should the shard's address space be used up, absent is better than stale.
            if !is_stored {
                db.remove(key);
            }
        }
    }
}

/// A request that runs on its own.
pub struct Request<'a> {
    pub command: &'static Command,
    pub requests: &'a Arc<Requests>,
    pub args: Range<u32>,
}

impl Request<'_> {
    pub async fn run_on_its_keys(&self, core: &Core, session: &mut Session, out: &mut Reply) {
        let mut parts = self.claims(session);
        core.exchange(&mut parts, self.requests).await;
        let now = parts.first().map_or(0, |part| part.now);
        let mut claims: Vec<(ShardId, Claim)> = (parts.into_iter())
            .filter_map(|part| match part.task {
                Task::Claim(claim) => Some((part.shard, claim)),
                _ => None,
            })
            .collect();
        let scratch = &mut *core.scratch();
        scratch.engine.set_time(now);
        session.answer(self.command, out, |session, reply| {
            for (_, claim) in &mut claims {
                claim.refusal.take().map_or(Ok(()), Err)?;
                for key in &mut claim.keys {
                    let Some(record) = key.record.take() else { continue };
                    scratch.engine.set(key.db, key.key(self.requests), record.entry())?;
                }
            }
            self.run(core, session, std::slice::from_mut(scratch), now, reply)
        });
        self.release(core, claims, scratch, now);
    }

    fn claims(&self, session: &Session) -> Vec<Box<Part>> {
        let (server, args) = (&session.server, self.requests.args(self.args.clone()));
        let other_db =
            self.command.other_db.and_then(|find| find(args)).filter(|&db| db != session.db);
        let mut claims = BTreeMap::<ShardId, Claim>::new();
        for position in self.command.key_positions(args) {
            let (arg, hash) =
                (self.args.start + position as u32, server.hasher.key(&args[position]).hash);
            let keys = [session.db].into_iter().chain(other_db).map(|db| Claimed {
                db,
                arg,
                hash,
                record: None,
            });
            claims.entry(server.shard_of(&args[position])).or_default().keys.extend(keys);
        }
        let holds = self.command.has(Flag::Write);
        let needs = self.command.has(Flag::DenyOom).then(|| args.size() / claims.len().max(1));
        let part = |(shard, claim)| Part::new(shard, Task::Claim(Claim { holds, needs, ..claim }));
        claims.into_iter().map(part).collect()
    }

    /// Sends the owners what changed, and leaves the scratch store empty.
    fn release(
        &self,
        core: &Core,
        claims: Vec<(ShardId, Claim)>,
        scratch: &mut Store,
        now: Millis,
    ) {
        let mut changes = scratch.changes.replace(Vec::new()).unwrap_or_default();
        changes.sort_unstable();
        let mut releases = Vec::new();
        for (shard, claim) in &claims {
            let changed =
                claim.keys.iter().filter(|it| changes.binary_search(&(it.db, it.hash)).is_ok());
            let writes = changed.map(|claimed| {
                let key = claimed.key(self.requests);
                (
                    claimed.db,
                    key.bytes.into(),
                    scratch.engine.peek(claimed.db, key).map(|it| it.to_record()),
                )
            });
            let release = Release { ticket: claim.ticket, now, writes: writes.collect() };
            releases.extend(claim.holds.then(|| (*shard, Message::Release(Box::new(release)))));
        }
        for key in claims.iter().flat_map(|(_, claim)| &claim.keys) {
            scratch.engine.remove(key.db, key.key(self.requests));
        }
        while scratch.engine.settle() && scratch.engine.maintain(Pace::Turn) {}
        core.send(releases);
    }

    pub async fn run_on_all_keys(&self, core: &Core, session: &mut Session, out: &mut Reply) {
        let shards = 0..core.server.shards();
        let mut parts: Vec<_> =
            shards.clone().map(|shard| Part::new(shard, Task::Lend(None))).collect();
        core.exchange(&mut parts, self.requests).await;
        let now = parts.first().map_or(0, |part| part.now);
        let mut stores: Vec<_> = (parts.into_iter())
            .filter_map(|part| match part.task {
                Task::Lend(store) => store,
                _ => None,
            })
            .collect();
        session.answer(self.command, out, |session, reply| {
            self.run(core, session, &mut stores, now, reply)
        });
        core.send(shards.zip(stores.into_iter().map(Message::Return)));
    }

    fn run(
        &self,
        core: &Core,
        session: &mut Session,
        stores: &mut [Box<Store>],
        now: Millis,
        reply: &mut Reply,
    ) -> Result {
        let context =
            Context { server: &core.server, core: core.id, now, shortage: Shortage::Trust };
        let (mut db, args) =
            (Keyspace::new(stores, context), self.requests.args(self.args.clone()));
        db.select(session.db, None);
        match self.command.run {
            Run::Server(run) => run(session, &mut db, args, reply),
            _ => self.command.execute(&mut db, args, reply),
        }
    }
}
