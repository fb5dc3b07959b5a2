//! The part of a batch that one shard runs.

use std::sync::Arc;

use shale_engine::internal::{Db, Hold, Key, KeyHasher, Millis, Shard};

use super::ShardId;
use super::fetch::Ahead;
use super::handover::{Claim, Purpose};
use super::replicas::{Order, Proof};
use super::steps::{Outcome, Role, Step, Steps};
use super::store::Store;
use super::transaction::{self, Exec};
use super::waiters::Origin;
use crate::commands::{Error, Precision};
use crate::protocol::Requests;
use crate::stats::{Inventory, Stats};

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
    /// If it needs a whole shard: the ticks for which it may hold others up behind a slow key.
    pub patience: u16,
    /// Whether it has come back undone, for want of patience.
    pub is_deferred: bool,
}

pub enum Task {
    /// Run commands here.
    Steps(Steps),
    /// Hand over the values of some keys.
    Claim(Claim),
    /// Hand over the whole store.
    Lend(Option<Box<Store>>),
    /// Say what the shard holds.
    Count(Precision, Option<Box<Inventory>>),
    /// Come back once the claims that are there have ended.
    Barrier,
    /// Run a transaction as part of a loan.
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
            patience: 0,
            is_deferred: false,
        })
    }

    /// The parts that ask for the stores of `shards`.
    pub fn loans(shards: impl IntoIterator<Item = ShardId>, may_write: bool) -> Vec<Box<Self>> {
        let mut parts: Vec<_> =
            shards.into_iter().map(|it| Self::new(it, Task::Lend(None))).collect();
        parts.iter_mut().for_each(|part| part.may_write_any = may_write);
        parts
    }

    /// The stores that such parts have brought, and the time of the loan. The stores are all or
    /// none, unless a part was deferred.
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
            Task::Lend(_) | Task::Count(..) | Task::Barrier => {}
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

    /// Whether it must see the effects of all earlier parts.
    #[inline]
    pub fn needs_whole_shard(&self) -> bool {
        matches!(self.task, Task::Lend(_) | Task::Count(Precision::Exact, _))
    }

    /// Whether its remaining steps could run later in the order, with no client the wiser.
    pub fn can_give_way(&self) -> bool {
        let steps = match &self.task {
            Task::Steps(steps) => steps,
            Task::Claim(claim) => {
                return matches!(claim.purpose, Purpose::Load | Purpose::Preserve);
            }
            _ => return false,
        };
        let done = steps.outcomes.len();
        self.origin.is_only_part
            && steps.unserved.is_empty()
            && (done == 0 || !steps.is_transaction)
            && steps.steps.get(done).is_some_and(|next| next.role != Role::LaterShare)
    }

    /// Gives the parts of a job on whole shards their patience, after it was deferred so often.
    pub fn set_patience(parts: &mut [Box<Self>], deferrals: u32) {
        let patience = 2u16.saturating_pow(deferrals) / 4;
        parts.iter_mut().for_each(|part| part.patience = patience);
    }

    /// The barriers for the shards that have deferred their parts.
    pub fn barriers(parts: &[Box<Self>]) -> Vec<Box<Self>> {
        let deferred = parts.iter().filter(|part| part.is_deferred);
        deferred.map(|part| Self::new(part.shard, Task::Barrier)).collect()
    }
}
