//! Commands and transactions that need several shards at once. They run at the client's core.
//!
//! ```text
//! on its keys:  claim ─▶ owners hand over the values ─▶ run on a scratch store ─▶ write back
//! on all keys:  ask   ─▶ owners lend their stores    ─▶ run on those           ─▶ return them
//! ```

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use ahash::AHashSet;
use shale_engine::internal::{Db, Millis};

use super::handover::{Claim, Claimed, Purpose, Release};
use super::keyspace::{Context, Keyspace, Shortage};
use super::message::Message;
use super::part::{Part, Task};
use super::store::Store;
use super::watches::Watch;
use super::{Core, Session, ShardId, transaction};
use crate::commands::{self, Command, Flag, OUT_OF_MEMORY, Run};
use crate::protocol::{Reply, Requests};

/// A request with its command.
pub struct Call {
    pub command: &'static Command,
    pub args: Range<u32>,
}

/// One command or one transaction.
pub struct Job<'a> {
    pub requests: &'a Arc<Requests>,
    pub calls: &'a [Call],
    /// For a transaction, the watches that must hold.
    pub watched: Option<&'a [Watch]>,
}

impl Core {
    /// Has every shard lend its store. Returns them, and the time of their place in the order.
    async fn borrow_stores(
        &self,
        requests: &Arc<Requests>,
        may_write: bool,
    ) -> (Vec<Box<Store>>, Millis) {
        let mut parts: Vec<_> =
            (0..self.server.shards()).map(|shard| Part::new(shard, Task::Lend(None))).collect();
        parts.iter_mut().for_each(|part| part.may_write_any = may_write);
        self.exchange(&mut parts, requests).await;
        let now = parts.first().map_or(0, |part| part.now);
        let loan = |part: Box<Part>| if let Task::Lend(store) = part.task { store } else { None };
        (parts.into_iter().filter_map(loan).collect(), now)
    }

    /// The same for the main thread, which may keep them.
    pub async fn borrow_all(&self) -> Vec<Box<Store>> {
        self.borrow_stores(&Arc::default(), true).await.0
    }
}

impl Job<'_> {
    fn any_has(&self, flag: Flag) -> bool {
        self.calls.iter().any(|call| call.command.has(flag))
    }

    /// The size of the requests that need memory, if there are any.
    pub fn needs(&self) -> Option<usize> {
        let calls = self.calls.iter().filter(|call| call.command.has(Flag::DenyOom));
        calls
            .map(|call| self.requests.args(call.args.clone()).size())
            .reduce(|sum, size| sum + size)
    }

    /// Every key that it names or watches, starting in database `db`.
    fn visit_keys<'a>(&'a self, mut db: Db, mut visit: impl FnMut(Db, &'a [u8])) {
        for Call { command, args } in self.calls {
            let args = self.requests.args(args.clone());
            let other_db = command.other_db.and_then(|find| find(args));
            for position in command.key_positions(args) {
                [db].into_iter().chain(other_db).for_each(|db| visit(db, args.at(position)));
            }
            db = commands::selected_by(command, args).unwrap_or(db);
        }
        self.watched.into_iter().flatten().for_each(|watch| visit(watch.db, watch.key()));
    }

    /// Claims its keys. Returns the owners' answers, and the time of its place in the order.
    pub async fn claim(
        &self,
        core: &Core,
        db: Db,
        purpose: Purpose,
    ) -> (Vec<(ShardId, Claim)>, Millis) {
        let (mut claims, mut seen) = (BTreeMap::<ShardId, Claim>::new(), AHashSet::new());
        self.visit_keys(db, |db, key| {
            if seen.insert((db, key)) {
                let claimed = Claimed::new(db, core.server.hasher.key(key));
                claims.entry(core.server.shard_of(key)).or_default().keys.push(claimed);
            }
        });
        let needs = self
            .needs()
            .filter(|_| purpose != Purpose::Load)
            .map(|bytes| bytes / claims.len().max(1));
        let part = |(shard, claim): (ShardId, Claim)| {
            let written = if purpose == Purpose::Write { claim.keys() } else { Vec::new() };
            let mut part = Part::new(shard, Task::Claim(Claim { purpose, needs, ..claim }));
            part.written = written;
            part
        };
        let mut parts: Vec<_> = claims.into_iter().map(part).collect();
        core.exchange(&mut parts, self.requests).await;
        let now = parts.first().map_or(0, |part| part.now);
        let answer = |part: Box<Part>| match part.task {
            Task::Claim(claim) => Some((part.shard, claim)),
            _ => None,
        };
        (parts.into_iter().filter_map(answer).collect(), now)
    }

    pub async fn run_on_its_keys(&self, core: &Core, session: &mut Session, out: &mut Reply) {
        let purpose = if self.any_has(Flag::Write) { Purpose::Write } else { Purpose::Read };
        let (mut claims, now) = self.claim(core, session.db, purpose).await;
        let (mut scratch, mut is_refused) = (core.scratch(), false);
        scratch.engine.set_time(now);
        for (_, claim) in &mut claims {
            is_refused |= claim.is_refused;
            for claimed in &mut claim.keys {
                let Some(record) = claimed.record.take() else { continue };
                is_refused |=
                    scratch.engine.set(claimed.db, claimed.key(), record.entry()).is_err();
            }
        }
        self.run(core, session, std::slice::from_mut(&mut scratch), (now, is_refused), out);
        let releases = take_results(claims, &mut scratch, now);
        if scratch.engine.settle() {
            core.wants_upkeep.notify();
        }
        core.send(
            releases
                .into_iter()
                .map(|(shard, release)| (shard, Message::Release(Box::new(release)))),
        );
    }

    pub async fn run_on_all_keys(&self, core: &Core, session: &mut Session, out: &mut Reply) {
        if core.server.folder.is_some() {
            // While the stores are lent, each read from the SSD blocks.
            self.claim(core, session.db, Purpose::Load).await;
        }
        let (mut stores, now) = core.borrow_stores(self.requests, self.any_has(Flag::Write)).await;
        self.run(core, session, &mut stores, (now, false), out);
        // The client's next write may come before the owners have reported what this freed.
        stores
            .iter_mut()
            .filter(|store| store.is_dirty)
            .for_each(|store| _ = store.engine.settle());
        core.send(stores.into_iter().map(Message::Return).enumerate());
    }

    fn run(
        &self,
        core: &Core,
        session: &mut Session,
        stores: &mut [Box<Store>],
        (now, is_refused): (Millis, bool),
        out: &mut Reply,
    ) {
        let shortage =
            Shortage::Trust { baseline: stores.iter().map(|store| store.engine.memory()).sum() };
        let context = Context { server: &core.server, core: core.id, now, shortage };
        let mut db = Keyspace::new(stores, context);
        if let Some(watches) = self.watched {
            out.resp = session.resp;
            if is_refused || self.needs().is_some_and(|bytes| db.reserve(bytes).is_err()) {
                session.stats().errors.add(1);
                return transaction::aborted_by(&OUT_OF_MEMORY.message("")).write("", out);
            }
            if watches
                .iter()
                .any(|watch| watch.is_broken(db.within(watch.db, |db| db.exists(watch.key()))))
            {
                return out.null_array();
            }
            db.is_admitted = true;
            out.array(self.calls.len());
        }
        for Call { command, args } in self.calls {
            let args = self.requests.args(args.clone());
            db.select(session.db, None);
            session.answer(command, out, |session, reply| match command.run {
                _ if is_refused => Err(OUT_OF_MEMORY),
                Run::Session(run) => run(session, args, reply),
                Run::Server(run) => run(session, &mut db, args, reply),
                _ => command.execute(&mut db, args, reply),
            });
        }
    }
}

/// Empties the scratch store into the releases for the owners.
fn take_results(
    claims: Vec<(ShardId, Claim)>,
    scratch: &mut Store,
    now: Millis,
) -> Vec<(ShardId, Release)> {
    let mut changes = scratch.changes.replace(Vec::new()).unwrap_or_default();
    changes.sort_unstable();
    let mut releases = Vec::new();
    for (shard, Claim { mut keys, holds, ticket, .. }) in claims {
        keys.retain_mut(|claimed| {
            claimed.is_changed = changes.binary_search(&(claimed.db, claimed.hash)).is_ok();
            let goes_back = claimed.is_changed || claimed.is_lent;
            if goes_back {
                claimed.record =
                    scratch.engine.peek(claimed.db, claimed.key()).map(|it| it.to_record());
            }
            scratch.engine.remove(claimed.db, claimed.key());
            goes_back
        });
        releases
            .extend(holds.then(|| (shard, Release { ticket, now, keys, ..Release::default() })));
    }
    // An owner frees what the job removed, so that it stays charged and slows further writes.
    if let Some((_, release)) = releases.first_mut() {
        release.garbage = scratch.engine.take_garbage();
    }
    let (givers, mut rest): (Vec<_>, Vec<_>) =
        releases.into_iter().partition(|it| it.1.gives_up_large_value());
    for (shard, giver) in givers {
        rest = vec![(shard, Release { followers: rest, ..giver })];
    }
    rest
}
