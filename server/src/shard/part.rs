//! The part of a batch that one shard runs.

use std::sync::Arc;

use shale_engine::internal::{Db, Hold, Key, KeyHasher, Millis, Shard};

use super::ShardId;
use super::fetch::Ahead;
use super::handover::{Claim, Purpose};
use super::replicas::{Order, Proof};
use super::steps::{Outcome, Step, Steps};
use super::store::Store;
use super::transaction::{self, Exec};
use super::waiters::Origin;
use crate::commands::Error;
use crate::protocol::Requests;
use crate::stats::Stats;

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
    pub fn steps(&self) -> &[Step] {
        if let Task::Steps(Steps { steps, .. }) = &self.task { steps } else { &[] }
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
