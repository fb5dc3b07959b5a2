//! The commands of a part, and the loop that runs them.

use std::ops::Range;

use shale_engine::internal::{Db, Hold, Key, KeyHasher, Shard, Upcoming};

use super::attachments::Caller;
use super::fetch::run_with_tier;
use super::keyspace::{Extent, Keyspace};
use super::timing::{Slow, Stopwatch};
use crate::clients::{Payer, Slot};
use crate::commands::{Command, Error, Flag, Growth, Result, Run};
use crate::protocol::{Mark, Reply, Requests, Resp};
use crate::server::Server;

/// How many of its own steps a part tells the engine to expect, if nobody has yet.
const WINDOW: usize = 64;

/// One command, or one key's share of a [`Run::EachKey`] command.
pub struct Step {
    pub command: &'static Command,
    pub args: Range<u32>,
    /// The hash of the first key, and that key's place in `args`.
    pub hash: u64,
    pub key: u32,
    pub db: Db,
    pub resp: Resp,
    pub role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Whole,
    /// It was decided beforehand that its memory can be had, as it is for all shares.
    Admitted,
    FirstShare,
    LaterShare,
}

impl Role {
    #[inline]
    pub fn is_share(self) -> bool {
        matches!(self, Self::FirstShare | Self::LaterShare)
    }
}

/// What a step did.
#[derive(Clone, Copy)]
pub struct Outcome {
    /// Where its reply ends.
    pub end: Mark,
    /// For a share: whether the key counts, or `None` if it failed.
    pub counts: Option<bool>,
}

#[derive(Default)]
pub struct Steps {
    pub steps: Vec<Step>,
    /// Whether a step writes, or needs more than the values of its keys.
    pub needs_owner: bool,
    /// One for each step that has run.
    pub outcomes: Vec<Outcome>,
    pub reply: Reply,
    /// Set if a step may block, or the client tracks keys.
    pub caller: Option<Caller>,
    /// Set if `maxmemory-clients` may evict the client.
    pub payer: Option<Payer>,
    /// Whether blocked clients must wait for the last step.
    pub is_transaction: bool,
    /// Why a transaction was not run, if it was not.
    pub refusal: Option<Error>,
    /// The keys whose blocked clients could not be served here.
    pub unserved: Vec<Slot>,
    pub slow: Vec<Slow>,
}

impl Steps {
    /// The hashes of the keys that they have yet to touch.
    pub fn keys(&self, requests: &Requests, hasher: &KeyHasher) -> Vec<u64> {
        let mut keys = Vec::with_capacity(self.steps.len());
        for step in &self.steps[self.outcomes.len()..] {
            step.list_keys(requests, hasher, &mut keys);
        }
        keys
    }

    /// Runs the remaining steps. After [`Error::Wait`], call it again.
    pub fn run<'a>(
        &mut self,
        requests: &'a Requests,
        db: &mut Keyspace<'a>,
        hold: &mut Hold,
    ) -> Result {
        let has_tier = db.engine().is_some_and(Shard::has_tier);
        let mut watch = Stopwatch::start(db.server(), db.stats(), self.outcomes.len());
        let mut partner = std::ptr::null();
        db.detached = requests.detached.as_deref();
        for (number, step) in self.steps.iter().enumerate().skip(self.outcomes.len()) {
            if !std::ptr::eq(step.command, partner) {
                watch.lap(&self.steps[..number], requests, &mut self.slow);
                partner = watch.partner(step);
            }
            if let Some(shard) = db.engine_mut() {
                if !shard.expects(step.hash) {
                    expect(shard, &self.steps[number..]);
                }
                shard.look_ahead();
            }
            let start = self.reply.mark();
            let result = match has_tier {
                true => run_with_tier(&self.steps[number..], requests, db, hold, &mut self.reply),
                false => step.run(requests, db, &mut self.reply),
            };
            let counts = match result {
                Ok(counts) => Some(counts),
                Err(Error::Wait) => {
                    self.reply.truncate(start);
                    // By the time that the rest has run, others may have claimed these keys.
                    self.unserved.append(&mut db.ready);
                    watch.lap(&self.steps[..number], requests, &mut self.slow);
                    self.charge_reply(db.server());
                    return Err(Error::Wait);
                }
                Err(error) => {
                    if let Error::Blocked(_) = error {
                        watch.leave_out();
                    }
                    step.fail(error, requests, db, (&mut self.reply, start))
                }
            };
            self.outcomes.push(Outcome { end: self.reply.mark(), counts });
            if db.is_attended() {
                step.track(requests, db);
                if db.has_ready() && (!self.is_transaction || number + 1 == self.steps.len()) {
                    db.serve(Extent::Nothing, &mut self.unserved);
                }
            }
        }
        watch.lap(&self.steps, requests, &mut self.slow);
        self.charge_reply(db.server());
        Ok(())
    }

    #[inline]
    fn charge_reply(&mut self, server: &Server) {
        if self.payer.as_mut().is_some_and(|payer| !payer.admit(server, &mut self.reply)) {
            self.outcomes.iter_mut().for_each(|outcome| outcome.end = Mark::default());
        }
    }

    /// Runs the remaining steps on lent stores, as far as the first script that strays.
    pub fn run_scripts<'a>(&mut self, requests: &'a Requests, db: &mut Keyspace<'a>) {
        let extent = if db.is_confined() { Extent::Nothing } else { Extent::Everything };
        let mut watch = Stopwatch::start(db.server(), db.stats(), self.outcomes.len());
        for step in &self.steps[self.outcomes.len()..] {
            let start = self.reply.mark();
            db.begin_job();
            db.select(step.db, None);
            self.reply.resp = step.resp;
            let result = match db.server().scripts.running.is_closed() {
                true => Err(Error::Fixed("ERR the server is stopping")),
                false => {
                    step.command.execute(db, requests.args(step.args.clone()), &mut self.reply)
                }
            };
            match result {
                Ok(()) => {}
                Err(Error::Strayed) if db.is_confined() => return self.reply.truncate(start),
                Err(error) => _ = step.fail(error, requests, db, (&mut self.reply, start)),
            }
            self.outcomes.push(Outcome { end: self.reply.mark(), counts: None });
            watch.lap(&self.steps[..self.outcomes.len()], requests, &mut self.slow);
            if db.has_ready() {
                db.serve(extent, &mut self.unserved);
            }
        }
        self.charge_reply(db.server());
    }

    pub fn clear(&mut self) {
        self.steps.clear();
        self.outcomes.clear();
        self.reply.clear();
        (self.needs_owner, self.is_transaction) = (false, false);
        (self.caller, self.payer) = (None, None);
    }
}

#[inline(never)]
fn expect(shard: &mut Shard, steps: &[Step]) {
    shard.expect(steps.iter().take(WINDOW).map(Step::upcoming));
}

impl Step {
    #[inline]
    pub fn upcoming(&self) -> Upcoming {
        Upcoming { db: self.db, hash: self.hash, is_long: self.command.growth == Growth::Extends }
    }

    #[inline(never)]
    fn track(&self, requests: &Requests, db: &Keyspace<'_>) {
        if self.command.has(Flag::ReadOnly) && !self.command.keys.is_empty() {
            self.visit_keys(requests, db.hasher(), |key| {
                db.track_key(key);
                true
            });
        }
    }

    /// Replaces what it wrote from `start` on with its error, or with nothing if it blocks.
    #[cold]
    fn fail(
        &self,
        error: Error,
        requests: &Requests,
        db: &mut Keyspace<'_>,
        (reply, start): (&mut Reply, Mark),
    ) -> Option<bool> {
        reply.truncate(start);
        if let Error::Blocked(block) = error {
            db.block((self.command, requests.args(self.args.clone())), self.resp, *block);
        } else {
            db.stats().fail(self.command, &error, reply);
        }
        None
    }

    #[inline(always)]
    fn has_one_key(&self) -> bool {
        self.role.is_share() || self.command.single_key().is_some()
    }

    /// Adds the hashes of its keys.
    #[inline(always)]
    pub fn list_keys(&self, requests: &Requests, hasher: &KeyHasher, hashes: &mut Vec<u64>) {
        hashes.push(self.hash);
        if !self.has_one_key() {
            hashes.extend(self.other_keys(requests, hasher).map(|key| key.hash));
        }
    }

    fn other_keys<'a>(
        &self,
        requests: &'a Requests,
        hasher: &'a KeyHasher,
    ) -> impl Iterator<Item = Key<'a>> {
        let args = requests.args(self.args.clone());
        self.command.key_positions(args).skip(1).map(move |position| hasher.key(args.at(position)))
    }

    /// Visits its keys for as long as `visit` says so, and says whether that was to the end.
    #[inline(always)]
    pub fn visit_keys<'a>(
        &self,
        requests: &'a Requests,
        hasher: &'a KeyHasher,
        mut visit: impl FnMut(Key<'a>) -> bool,
    ) -> bool {
        let first = Key { bytes: requests.arg(self.args.start + self.key), hash: self.hash };
        visit(first) && (self.has_one_key() || self.other_keys(requests, hasher).all(visit))
    }

    #[inline(always)]
    pub fn run<'a>(
        &self,
        requests: &'a Requests,
        db: &mut Keyspace<'a>,
        reply: &mut Reply,
    ) -> Result<bool> {
        // Each call gets its own. A copy of one that was just stored would stall the core.
        let args = || requests.args(self.args.clone());
        let key = Key { bytes: requests.arg(self.args.start + self.key), hash: self.hash };
        db.select(self.db, Some(key));
        db.is_admitted = self.role != Role::Whole;
        reply.resp = self.resp;
        match self.command.run {
            Run::Keys(run) => {
                self.command.reserve(db, args())?;
                run(db, args(), reply).map(|()| true)
            }
            Run::EachKey(run, _) if self.role.is_share() => {
                if self.command.has(Flag::DenyOom) {
                    db.reserve_replacement(key.bytes, args().size())?;
                }
                run(db, args(), reply)
            }
            _ => self.command.execute(db, args(), reply).map(|()| true),
        }
    }
}
