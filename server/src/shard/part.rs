//! The part of a batch that one shard runs.

use std::ops::Range;
use std::sync::Arc;

use shale_engine::internal::{Db, Hold, Key, KeyHasher, Millis, Shard};

use super::ShardId;
use super::attachments::Caller;
use super::fetch::Ahead;
use super::handover::{Claim, Purpose};
use super::keyspace::{Extent, Keyspace};
use super::replicas::{Order, Proof};
use super::store::Store;
use super::timing::{Slow, Stopwatch};
use super::transaction::{self, Exec};
use super::waiters::Origin;
use crate::clients::Slot;
use crate::commands::{Command, Error, Flag, Growth, Result, Run};
use crate::protocol::{Mark, Reply, Requests, Resp};
use crate::stats::Stats;

/// How many steps have their buckets and items loading at once.
pub const WINDOW: usize = 32;
/// A part with no more steps than this is prefetched together with other parts.
const FEW_STEPS: usize = 3;

pub struct Part {
    pub shard: ShardId,
    pub origin: Origin,
    /// The time of its place in the order.
    pub now: Millis,
    /// What it refers to, until it has run.
    pub requests: Option<Arc<Requests>>,
    pub task: Task,
    /// The hashes of the keys that it may write, if other cores need to know.
    pub written: Vec<u64>,
    pub may_write_any: bool,
    /// One for each key that it reads, if it can be answered without its shard.
    pub proofs: Vec<Proof>,
    pub orders: Vec<Order>,
    /// Its keys in RAM, while it waits in a shard with an SSD tier.
    pub hold: Hold,
}

pub enum Task {
    /// Run commands here.
    Steps(Steps),
    /// Hand over the values of some keys.
    Claim(Claim),
    /// Hand over the whole store.
    Lend(Option<Box<Store>>),
    /// Run a transaction with scripts in it, as part of a loan.
    Transaction(Box<Exec>),
}

impl Part {
    pub fn new(shard: ShardId, task: Task) -> Box<Self> {
        Box::new(Self {
            shard,
            origin: Origin::default(),
            now: 0,
            requests: None,
            task,
            written: Vec::new(),
            may_write_any: false,
            proofs: Vec::new(),
            orders: Vec::new(),
            hold: Hold::default(),
        })
    }

    /// The parts that ask for the stores of `shards`.
    pub fn loans(shards: impl IntoIterator<Item = ShardId>, may_write: bool) -> Vec<Box<Self>> {
        let mut parts: Vec<_> =
            shards.into_iter().map(|it| Self::new(it, Task::Lend(None))).collect();
        parts.iter_mut().for_each(|part| part.may_write_any = may_write);
        parts
    }

    /// The stores that such parts have brought, which are all or none, and the time of the loan.
    pub fn stores(parts: Vec<Box<Self>>) -> (Vec<Box<Store>>, Millis) {
        let now = parts.first().map_or(0, |part| part.now);
        let loan = |part: Box<Self>| if let Task::Lend(store) = part.task { store } else { None };
        (parts.into_iter().filter_map(loan).collect(), now)
    }

    /// Answers with an error, and runs nothing.
    #[cold]
    pub fn refuse(&mut self, error: &Error, stats: &Stats) {
        self.requests = None;
        match &mut self.task {
            Task::Steps(steps) => {
                steps.refusal = steps.is_transaction.then(|| error.clone());
                for step in &steps.steps[steps.outcomes.len()..] {
                    stats.reject(Some(step.command), error, &mut steps.reply);
                    steps.outcomes.push(Outcome { end: steps.reply.mark(), counts: None });
                }
            }
            Task::Claim(claim) => claim.refusal = Some(error.clone()),
            Task::Transaction(exec) => {
                stats.reject(None, &transaction::aborted_by(error), &mut exec.reply);
            }
            Task::Lend(_) => {}
        }
    }

    #[inline]
    pub fn is_covered(&self) -> bool {
        !self.proofs.is_empty()
    }

    /// How many commands it carries. One that was shared out counts for each of its keys.
    pub fn commands(&self) -> usize {
        if let Task::Steps(steps) = &self.task { steps.steps.len() } else { 1 }
    }

    /// Visits its keys for as long as `visit` says so. Returns whether that was to the end, and
    /// whether it needs nothing but to read those keys' values.
    #[inline]
    pub fn visit_reads(
        &self,
        hasher: &KeyHasher,
        mut visit: impl FnMut(Db, Key<'_>) -> bool,
    ) -> bool {
        match (&self.task, &self.requests) {
            (Task::Steps(steps), Some(requests)) if !steps.needs_owner => steps
                .steps
                .iter()
                .all(|step| step.visit_keys(requests, hasher, |key| visit(step.db, key))),
            (Task::Claim(claim), _) if claim.purpose == Purpose::Read => {
                claim.keys.iter().all(|claimed| visit(claimed.db, claimed.key()))
            }
            _ => false,
        }
    }

    /// The hashes of the keys that it has yet to touch.
    pub fn keys(&self, hasher: &KeyHasher) -> Vec<u64> {
        match (&self.task, &self.requests) {
            (Task::Steps(steps), Some(requests)) => steps.keys(requests, hasher),
            (Task::Claim(claim), _) => claim.keys(),
            _ => Vec::new(),
        }
    }

    #[inline]
    pub fn steps_if_few(&self) -> &[Step] {
        match &self.task {
            Task::Steps(Steps { steps, .. }) if steps.len() <= FEW_STEPS => steps,
            _ => &[],
        }
    }

    /// Starts its reads from the SSD while it waits for a claim.
    pub fn read_ahead(&self, shard: &mut Shard, hasher: &KeyHasher) {
        if let (Task::Steps(Steps { steps, .. }), Some(requests)) = (&self.task, &self.requests) {
            Ahead { steps, requests, hasher }.read(shard, None);
        }
    }

    /// Whether it must see the shard with no key held.
    pub fn needs_whole_shard(&self) -> bool {
        match &self.task {
            Task::Steps(steps) => steps.has_scan,
            Task::Claim(_) => false,
            Task::Lend(_) | Task::Transaction(_) => true,
        }
    }
}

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

/// Each pass needs what the one before loaded, so the misses of all the steps overlap.
#[inline]
pub fn prefetch<'a>(shard: &Shard, steps: impl Iterator<Item = &'a Step> + Clone) {
    steps.clone().for_each(|step| shard.prefetch_bucket(step.db, step.hash));
    steps.clone().for_each(|step| shard.prefetch_item(step.db, step.hash));
    let on_collections = steps.filter(|step| step.command.growth == Growth::Extends);
    on_collections.for_each(|step| shard.prefetch_value(step.db, step.hash));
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
    pub has_scan: bool,
    /// Whether a step writes, or needs more than the values of its keys.
    pub needs_owner: bool,
    /// One for each step that has run.
    pub outcomes: Vec<Outcome>,
    pub reply: Reply,
    /// Set if a step may block, or the client tracks keys.
    pub caller: Option<Caller>,
    /// Whether blocked clients must wait for the last step.
    pub is_transaction: bool,
    /// Why a transaction was not run, if it was not.
    pub refusal: Option<Error>,
    /// The keys whose blocked clients could not be served here.
    pub unserved: Vec<Slot>,
    pub slow: Vec<Slow>,
}

impl Steps {
    fn keys(&self, requests: &Requests, hasher: &KeyHasher) -> Vec<u64> {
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
        for window in self.steps[self.outcomes.len()..].chunks(WINDOW) {
            if let Some(shard) = db.engine().filter(|_| self.steps.len() > FEW_STEPS) {
                prefetch(shard, window.iter());
            }
            for step in window {
                if !std::ptr::eq(step.command, partner) {
                    watch.lap(&self.steps[..self.outcomes.len()], requests, &mut self.slow);
                    partner = watch.partner(step);
                }
                let start = self.reply.mark();
                let result = if has_tier {
                    run_with_tier(
                        &self.steps[self.outcomes.len()..],
                        requests,
                        db,
                        hold,
                        &mut self.reply,
                    )
                } else {
                    step.run(requests, db, &mut self.reply)
                };
                let counts = match result {
                    Ok(counts) => Some(counts),
                    Err(Error::Wait) => {
                        self.reply.truncate(start);
                        // By the time that the rest has run, others may have claimed these keys.
                        self.unserved.append(&mut db.ready);
                        watch.lap(&self.steps[..self.outcomes.len()], requests, &mut self.slow);
                        return Err(Error::Wait);
                    }
                    Err(error) => step.fail(error, requests, db, (&mut self.reply, start)),
                };
                self.outcomes.push(Outcome { end: self.reply.mark(), counts });
                if db.is_attended() {
                    step.track(requests, db);
                    if db.has_ready()
                        && (!self.is_transaction || self.outcomes.len() == self.steps.len())
                    {
                        db.serve(Extent::Nothing, &mut self.unserved);
                    }
                }
            }
        }
        watch.lap(&self.steps, requests, &mut self.slow);
        Ok(())
    }

    /// Runs the remaining steps on lent stores, as far as the first script that strays.
    pub fn run_scripts<'a>(&mut self, requests: &'a Requests, db: &mut Keyspace<'a>) {
        let extent = if db.is_confined() { Extent::Nothing } else { Extent::Everything };
        let mut watch = Stopwatch::start(db.server(), db.stats(), self.outcomes.len());
        for step in &self.steps[self.outcomes.len()..] {
            let start = self.reply.mark();
            db.select(step.db, None);
            self.reply.resp = step.resp;
            match step.command.execute(db, requests.args(step.args.clone()), &mut self.reply) {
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
    }

    pub fn clear(&mut self) {
        self.steps.clear();
        self.outcomes.clear();
        self.reply.clear();
        (self.has_scan, self.needs_owner, self.is_transaction) = (false, false, false);
        self.caller = None;
    }
}

/// Runs the first of `steps` once its keys are in RAM.
#[inline(never)]
fn run_with_tier<'a>(
    steps: &[Step],
    requests: &'a Requests,
    db: &mut Keyspace<'a>,
    hold: &mut Hold,
    reply: &mut Reply,
) -> Result<bool> {
    let ahead = Ahead { steps, requests, hasher: db.hasher() };
    ahead.fetch(db.own_engine(), hold)?;
    let result = steps[0].run(requests, db, reply);
    if result == Err(Error::Wait) {
        ahead.hold(db.own_engine(), hold);
    }
    result
}

impl Step {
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
    fn run<'a>(
        &self,
        requests: &'a Requests,
        db: &mut Keyspace<'a>,
        reply: &mut Reply,
    ) -> Result<bool> {
        let args = requests.args(self.args.clone());
        db.select(self.db, Some(Key { bytes: args.at(self.key as usize), hash: self.hash }));
        db.is_admitted = self.role != Role::Whole;
        reply.resp = self.resp;
        match self.command.run {
            Run::EachKey(run, _) if self.role.is_share() => {
                if self.command.has(Flag::DenyOom) {
                    db.reserve_replacement(&args[0], args.size())?;
                }
                run(db, args, reply)
            }
            _ => self.command.execute(db, args, reply).map(|()| true),
        }
    }
}
