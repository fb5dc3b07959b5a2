//! Runs the parts that reach one shard, in their order wherever that could show.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use shale_engine::internal::{Millis, Pace};

use super::ShardId;
use super::claims::{Claims, Ticket};
use super::handover::Release;
use super::keyspace::{Context, Keyspace, Shortage};
use super::message::Message;
use super::part::{self, Part, Task};
use super::store::Store;
use crate::server::Server;

/// A part that cannot run at once passes through some of these:
///
/// ```text
/// backlog ─▶ waiting ─▶ running ─▶ sent
///                         ▲ ▼
///                       starved
/// ```
pub struct Executor {
    id: ShardId,
    server: Arc<Server>,
    /// Away while it is lent.
    store: Option<Box<Store>>,
    /// The core that it was last lent to.
    borrower: ShardId,
    claims: Claims,
    /// A part that needs the whole shard, and all that came after it.
    backlog: VecDeque<Box<Part>>,
    /// Parts behind an earlier claim on one of their keys.
    waiting: BTreeMap<Ticket, Box<Part>>,
    /// Parts that hold their keys and wait for memory.
    starved: Vec<(Ticket, Box<Part>)>,
    /// Messages for the core to send.
    pub sent: Vec<(ShardId, Message)>,
    /// Whether [`Executor::maintain`] should be called soon.
    pub has_chores: bool,
}

impl Executor {
    pub fn new(id: ShardId, server: Arc<Server>, store: Box<Store>) -> Self {
        Self {
            id,
            server,
            store: Some(store),
            borrower: id,
            claims: Claims::default(),
            backlog: VecDeque::new(),
            waiting: BTreeMap::new(),
            starved: Vec::new(),
            sent: Vec::new(),
            has_chores: false,
        }
    }

    /// Whether all that was submitted has taken effect.
    #[inline]
    pub fn has_run_all(&self) -> bool {
        self.store.is_some() && self.backlog.is_empty() && self.claims.is_empty()
    }

    #[cfg(test)]
    pub fn engine_stats(&self) -> shale_engine::internal::Stats {
        self.store.as_ref().map(|store| store.engine.stats()).unwrap_or_default()
    }

    /// Starts loading the keys of parts that are too short to overlap their own cache misses.
    #[inline]
    pub fn prefetch<'a>(&self, parts: impl Iterator<Item = &'a Part> + Clone) {
        if let Some(store) = &self.store {
            part::prefetch(&store.engine, parts.flat_map(Part::steps_if_few));
        }
    }

    #[inline]
    pub fn submit(&mut self, part: Box<Part>) {
        if self.backlog.is_empty() && self.store.is_some() && !part.needs_whole_shard() {
            self.start(part);
        } else {
            self.backlog.push_back(part);
            self.advance();
        }
    }

    pub fn release(&mut self, mut release: Release) {
        self.store.iter_mut().for_each(|store| release.write_back(store));
        self.claims.release(release.ticket);
        self.settle();
        self.sent.extend(
            release.followers.drain(..).map(|(shard, it)| (shard, Message::Release(Box::new(it)))),
        );
        self.advance();
    }

    /// Takes up another shard's plea to reclaim memory, or passes it on to where the store is.
    pub fn plead(&mut self) {
        self.has_chores = true;
        if self.store.is_none() && self.borrower != self.id {
            self.sent.push((self.borrower, Message::LoanPlea));
        }
    }

    pub fn take_back(&mut self, store: Box<Store>) {
        self.store = Some(store);
        // Pleas that came while it was away went unanswered.
        self.has_chores |= self.server.budget.has_waiters();
        self.settle();
        self.advance();
    }

    /// Runs a part, or queues it behind the claims on its keys.
    #[inline]
    fn start(&mut self, part: Box<Part>) {
        if !self.claims.is_empty() {
            let keys = part.keys(&self.server.hasher);
            if keys.iter().any(|&key| self.claims.covers(key)) {
                self.waiting.insert(self.claims.enqueue(keys), part);
                return;
            }
        }
        self.run(part, None);
    }

    #[inline]
    fn run(&mut self, mut part: Box<Part>, ticket: Option<Ticket>) {
        let context = Context {
            server: &self.server,
            core: self.id,
            now: part.now,
            shortage: Shortage::Wait,
        };
        let result = match (&mut part.task, &part.requests, &mut self.store) {
            (Task::Steps(steps), Some(requests), Some(store)) => {
                steps.run(requests, &mut Keyspace::new(std::slice::from_mut(store), context))
            }
            (Task::Claim(claim), _, Some(store)) => claim.hand_over(store, context),
            (Task::Lend(loan), _, store) => {
                (*loan, self.borrower) = (store.take(), part.origin.core);
                Ok(())
            }
            _ => {
                unreachable!("parts are sent with their requests, and start when the store is home")
            }
        };
        self.settle();
        if result.is_err() {
            let ticket =
                ticket.unwrap_or_else(|| self.claims.enqueue(part.keys(&self.server.hasher)));
            self.starved.push((ticket, part));
            self.has_chores = true;
            return;
        }
        if let Some(store) = &mut self.store {
            part.orders.iter_mut().for_each(|it| it.fill(&mut store.engine, &self.server.sharing));
        }
        match &mut part.task {
            Task::Claim(claim) if claim.holds => {
                claim.ticket = ticket.unwrap_or_else(|| self.claims.enqueue(claim.keys()));
            }
            _ => ticket.into_iter().for_each(|ticket| self.claims.release(ticket)),
        }
        part.requests = None;
        self.sent.push((part.origin.core, Message::Done(part)));
    }

    /// Runs whatever has become able to.
    fn advance(&mut self) {
        loop {
            while let Some(ticket) = self.claims.next_granted() {
                if let Some(part) = self.waiting.remove(&ticket) {
                    self.run(part, Some(ticket));
                }
            }
            let can_start = |part: &Part| !part.needs_whole_shard() || self.claims.is_empty();
            if self.store.is_none() || !self.backlog.front().is_some_and(|part| can_start(part)) {
                return;
            }
            if let Some(part) = self.backlog.pop_front() {
                self.start(part);
            }
        }
    }

    pub fn retry_starved(&mut self) {
        // Parts that are still starved afterwards will have asked again.
        self.store.iter_mut().for_each(|store| store.engine.stop_waiting());
        for (ticket, part) in std::mem::take(&mut self.starved) {
            self.run(part, Some(ticket));
        }
        self.advance();
    }

    /// Passes on what the last writes mean for other shards and for upkeep.
    #[inline]
    fn settle(&mut self) {
        let Some(store) = &mut self.store else { return };
        if std::mem::take(&mut store.is_dirty) {
            self.has_chores |= store.engine.settle();
        }
        self.sent.extend(store.engine.take_plea().map(|shard| (shard, Message::Plea)));
    }

    /// Does a slice of upkeep, also on the stores of `loans`: a write elsewhere may need their
    /// memory before its own shard can be lent. Every part stamped before `now` must be here.
    pub fn maintain<'a>(
        &mut self,
        now: Millis,
        pace: Pace,
        loans: impl Iterator<Item = &'a mut Store>,
    ) {
        let (budget, mut has_more) = (&self.server.budget, false);
        let before = budget.used();
        for loan in loans {
            loan.engine.hold_clock(true);
            loan.engine.maintain(Pace::Turn);
            has_more = true;
        }
        if let Some(store) = &mut self.store {
            // Nothing may expire that a part which is yet to run should still see.
            let unrun = [
                self.backlog.front(),
                self.waiting.values().next(),
                self.starved.first().map(|it| &it.1),
            ];
            let oldest = unrun.into_iter().flatten().map(|part| part.now).min();
            store.engine.set_time(oldest.unwrap_or(now));
            store.engine.hold_clock(oldest.is_some());
            has_more |= store.engine.maintain(pace);
            if pace == Pace::Tick {
                store.watches.forget_abandoned();
            }
        }
        if budget.has_waiters() && (has_more || budget.used() != before) {
            let others = (0..self.server.shards()).filter(|&shard| shard != self.id);
            self.sent.extend(others.map(|shard| (shard, Message::Relief)));
        }
        self.has_chores = has_more;
        self.settle();
        self.retry_starved();
    }
}
