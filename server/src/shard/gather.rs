//! Commands and transactions that need several shards at once. They run at the client's core.
//!
//! ```text
//! on its keys:  claim ─▶ owners hand over the values ─▶ run on a scratch store ─▶ write back
//! on all keys:  ask   ─▶ owners lend their stores    ─▶ run on those           ─▶ return them
//! ```

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use shale_engine::internal::{Db, Millis, Pace};

use super::handover::{Claim, Claimed, Purpose, Release};
use super::keyspace::{Extent, Keyspace};
use super::message::Message;
use super::part::{Part, Task};
use super::store::Store;
use super::watches::Watch;
use super::{Core, Session, ShardId};
use crate::clients::{Client, Payer, Slot, Source};
use crate::commands::{self, Command, Error, Flag, Growth, OUT_OF_MEMORY, Run};
use crate::protocol::{Reply, Requests};
use crate::server::Server;

/// How many blocked clients of one key a job prepares to serve, and how many keys it takes for them.
const MAX_SERVED: usize = 8;
const MAX_ADDED_KEYS: usize = 128;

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

/// Frees the copies of a large job at once, since many more jobs may run before the next upkeep.
/// Says whether there is work for that.
fn tidy(scratch: &mut Store) -> bool {
    const MAX_LEFT: usize = 1 << 20;
    while scratch.engine.memory() > MAX_LEFT && scratch.engine.maintain(Pace::Turn) {}
    scratch.engine.settle()
}

impl Job<'_> {
    fn any_has(&self, flag: Flag) -> bool {
        self.calls.iter().any(|call| call.command.has(flag))
    }

    /// The size of the requests that need memory, if there are any.
    pub fn needs(&self) -> Option<usize> {
        self.sizes().reduce(|sum, size| sum + size)
    }

    fn sizes(&self) -> impl Iterator<Item = usize> {
        let calls = self.calls.iter().filter(|call| call.command.has(Flag::DenyOom));
        calls.map(|call| self.requests.args(call.args.clone()).size())
    }

    /// Whether it may add more than a scratch store, which cannot evict, should take.
    pub fn may_outgrow(&self, overdraft: usize) -> bool {
        let is_unknown =
            |call: &&Call| matches!(call.command.growth, Growth::Unknown | Growth::Pads);
        self.calls.iter().filter(is_unknown).count() > 1
            || self.needs().is_some_and(|bytes| bytes > overdraft)
    }

    /// Every key that it names or watches, starting in database `db`.
    fn visit_keys<'a>(&'a self, server: &Server, mut db: Db, mut visit: impl FnMut(Db, &'a [u8])) {
        for Call { command, args } in self.calls {
            let args = self.requests.args(args.clone());
            let other_db = command.other_db.and_then(|find| find(args));
            for position in command.key_positions(args).filter(|_| !command.has(Flag::PubSub)) {
                [db].into_iter().chain(other_db).for_each(|db| visit(db, args.at(position)));
            }
            db = commands::selected_by(server, command, args).unwrap_or(db);
        }
        self.watched.into_iter().flatten().for_each(|watch| visit(watch.db, watch.key()));
    }

    /// Claims its keys. Returns the owners' answers, and the time of its place in the order.
    pub async fn claim(
        &self,
        core: &Core,
        db: Db,
        purpose: Purpose,
        payer: Option<&Arc<Client>>,
    ) -> (Vec<(ShardId, Claim)>, Millis) {
        let mut keys = Vec::new();
        self.visit_keys(&core.server, db, |db, key| {
            keys.push(Claimed::new(db, core.server.hasher.key(key)))
        });
        if purpose == Purpose::Write && core.server.clients.blocked.has_wide() {
            add_keys_of_blocked(&core.server, &mut keys);
        }
        keys.sort_unstable_by(|a, b| (a.db, a.hash, &a.key).cmp(&(b.db, b.hash, &b.key)));
        keys.dedup_by(|a, b| (a.db, &a.key) == (b.db, &b.key));
        let mut claims = BTreeMap::<ShardId, Claim>::new();
        for claimed in keys {
            claims.entry(core.server.shard_of(&claimed.key)).or_default().keys.push(claimed);
        }
        let needs = self
            .needs()
            .filter(|_| !matches!(purpose, Purpose::Load | Purpose::Preserve))
            .map(|bytes| bytes / claims.len().max(1));
        let part = |(shard, claim): (ShardId, Claim)| {
            let written = if purpose == Purpose::Write { claim.keys() } else { Vec::new() };
            let claim = Claim { purpose, needs, payer: payer.map(Payer::new), ..claim };
            let mut part = Part::new(shard, Task::Claim(claim));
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
        // A client blocks, and is told of a write, only while the keys are held.
        let holds =
            self.any_has(Flag::Write) || self.any_has(Flag::Blocking) || session.tracker.is_some();
        let reading = if session.client.is_touchless() { Purpose::Peek } else { Purpose::Read };
        let purpose = if holds { Purpose::Write } else { reading };
        let payer = core.server.reply_ceiling(&session.client).map(|_| &session.client);
        let (mut claims, now) = self.claim(core, session.db, purpose, payer).await;
        let unserved = self.run_on_claims(core, session, (&mut claims, now), out);
        let releases = take_results(claims, &mut core.scratch(), now);
        if tidy(&mut core.scratch()) {
            core.wants_upkeep.notify();
        }
        core.send(releases.into_iter().map(|(shard, it)| (shard, Message::Release(Box::new(it)))));
        core.serve(unserved).await;
    }

    /// Returns the keys whose blocked clients are still to be served.
    fn run_on_claims(
        &self,
        core: &Core,
        session: &mut Session,
        (claims, now): (&mut [(ShardId, Claim)], Millis),
        out: &mut Reply,
    ) -> Vec<Slot> {
        let (mut scratch, mut refusal, mut unserved) = (core.scratch(), None, Vec::new());
        scratch.engine.set_time(now);
        for (_, claim) in claims.iter_mut() {
            refusal = refusal.or(claim.refusal.take());
            for claimed in &mut claim.keys {
                let Some(record) = claimed.record.take() else { continue };
                let stored = scratch.engine.set(claimed.db, claimed.key(), record.entry());
                refusal = refusal.or(stored.err().map(Error::from));
            }
        }
        if let Some(error) = refusal {
            self.refuse(session, error, out);
            return unserved;
        }
        let (stores, caller) = (std::slice::from_mut(&mut *scratch), session.caller());
        let context = core.job_context(stores, now);
        let mut db = Keyspace::new(stores, context);
        db.act_for(Some(&caller));
        self.run(session, &mut db, out);
        if db.has_ready() {
            let keys = claims.iter().flat_map(|(_, claim)| &claim.keys);
            let mut slots: Vec<_> = keys.map(|claimed| (claimed.db, claimed.hash)).collect();
            slots.sort_unstable();
            db.serve(Extent::Claimed(&slots), &mut unserved);
        }
        unserved
    }

    /// Does the waiting for its keys that it cannot do on lent stores. There it would block for a
    /// read from the SSD, and copy a large value that a snapshot is writing.
    pub async fn prepare_keys(&self, core: &Core, db: Db) {
        let may_write = |Call { command, .. }: &Call| match command.run {
            Run::Script(..) => !command.has(Flag::ReadOnly),
            _ => command.has(Flag::Write),
        };
        if core.server.snapshots.is_running() && self.calls.iter().any(may_write) {
            self.claim(core, db, Purpose::Preserve, None).await;
        } else if core.server.folder.is_some() {
            self.claim(core, db, Purpose::Load, None).await;
        }
    }

    pub async fn run_on_all_keys(&self, core: &Core, session: &mut Session, out: &mut Reply) {
        self.prepare_keys(core, session.db).await;
        let (may_write, caller) = (self.any_has(Flag::Write), session.caller());
        let run = core.on_all_keys(may_write, Some(&caller), |db| self.run(session, db, out));
        if let Err(error) = run.await {
            self.refuse(session, error, out);
        }
    }

    fn refuse(&self, session: &mut Session, error: Error, out: &mut Reply) {
        match self.calls {
            [call] if self.watched.is_none() => {
                session.stats().reject(Some(call.command), &error, out)
            }
            _ => session.abort(&error, out),
        }
    }

    /// Runs it on a keyspace that has all that it needs.
    pub fn run(&self, session: &mut Session, db: &mut Keyspace<'_>, out: &mut Reply) {
        if let Some(watches) = self.watched {
            out.resp = session.resp;
            let needs = if db.can_evict_any() { self.sizes().max() } else { self.needs() };
            if needs.is_some_and(|bytes| db.reserve(bytes).is_err()) {
                return session.abort(&OUT_OF_MEMORY, out);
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
        session.is_in_exec = self.watched.is_some();
        for &Call { command, ref args } in self.calls {
            let args = self.requests.args(args.clone());
            db.select(session.db, None);
            if session.is_in_exec {
                if let Some(error) = session.denial_in_exec(command, args) {
                    session.stats().reject(Some(command), &error, out);
                    continue;
                }
                session.sender().show(Source::Client(&session.client), session.db, command, args);
            }
            let (started, mut blocked) = (Instant::now(), None);
            session.reply(command, out, |session, reply| match command.run {
                Run::Session(run) => run(session, args, reply),
                _ => match command.execute(db, args, reply) {
                    Err(Error::Blocked(block)) => {
                        blocked = Some(block);
                        Ok(())
                    }
                    result => result,
                },
            });
            match blocked {
                // It is counted when it ends.
                Some(block) => db.block((command, args), session.resp, *block),
                None => session.note_call(command, args, started),
            }
            if !matches!(command.run, Run::Script(..)) {
                db.track(command, args);
            }
        }
        session.is_in_exec = false;
    }
}

/// Adds the other keys of the first clients that are blocked on `keys`, so that a write can serve
/// them at its own place in the order.
fn add_keys_of_blocked(server: &Server, keys: &mut Vec<Claimed>) {
    let (blocked, named, mut index) = (&server.clients.blocked, keys.len(), 0);
    while let Some(slot) = keys.get(index).map(|claimed| (claimed.db, claimed.hash)) {
        let first = blocked.has_wide_on(slot).then(|| blocked.next(slot, 0)).flatten();
        for (_, client, _) in
            std::iter::successors(first, |it| blocked.next(slot, it.0)).take(MAX_SERVED)
        {
            client.with_wait(|wait| {
                for position in wait.command.key_positions(wait.args()) {
                    let key = server.hasher.key(wait.args().at(position));
                    let is_known = |it: &Claimed| (it.db, it.hash) == (wait.db, key.hash);
                    if keys.len() - named < MAX_ADDED_KEYS && !keys[named..].iter().any(is_known) {
                        keys.push(Claimed::new(wait.db, key));
                    }
                }
            });
        }
        index += 1;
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
