//! Runs the parts that reach one shard, in their order wherever that could show.

mod stalls;
mod upkeep;
mod whole_shard;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use shale_engine::internal::{Io, Millis, Pace};

use stalls::{Progress, Stalled};

use super::ShardId;
use super::claims::{Claims, Ticket};
use super::handover::Release;
use super::keyspace::{Context, Keyspace, Shortage};
use super::loans::busy_error;
use super::message::Message;
use super::part::{Part, Task};
use super::steps::Step;
use super::store::Store;
use crate::server::Server;
use crate::stats::{Inventory, Wait};

const MAX_WAITING_FOR_VISIT: usize = 4;

/// A part that cannot run at once passes through some of these:
///
/// ```text
/// backlog ─▶ waiting ─▶ running ─▶ sent
///                         ▲ ▼
///                       stalled
/// ```
pub struct Executor {
    id: ShardId,
    /// The core that holds its lock.
    pub(super) runner: ShardId,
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
    /// Parts that hold their keys and wait for memory, the disk or a snapshot.
    stalled: BTreeMap<Ticket, Stalled>,
    /// Each with the last claim that it waits for.
    barriers: VecDeque<(Ticket, Box<Part>)>,
    /// The claims up to this one count as slow.
    slow_up_to: Ticket,
    /// The time of the last part that had the whole shard. Those that gave way run no earlier.
    overtaken_at: Millis,
    progress: Progress,
    /// Messages for the core to send.
    pub sent: Vec<(ShardId, Message)>,
    /// Whether [`Executor::maintain`] should be called soon.
    pub has_chores: bool,
    /// Transfers for the core to have performed.
    pub io: Vec<Io>,
    /// Whether [`Executor::absorb_transfers`] should be called.
    pub has_transfers: bool,
    /// Upkeep that found the store away.
    owed: Option<Pace>,
}

impl Executor {
    pub fn new(id: ShardId, server: Arc<Server>, store: Box<Store>) -> Self {
        Self {
            id,
            server,
            store: Some(store),
            borrower: id,
            runner: id,
            claims: Claims::default(),
            backlog: VecDeque::new(),
            waiting: BTreeMap::new(),
            stalled: BTreeMap::new(),
            io: Vec::new(),
            has_transfers: false,
            barriers: VecDeque::new(),
            slow_up_to: 0,
            overtaken_at: 0,
            progress: Progress::default(),
            sent: Vec::new(),
            has_chores: false,
            owed: None,
        }
    }

    /// Whether all that was submitted has taken effect.
    #[inline]
    pub fn has_run_all(&self) -> bool {
        self.store.is_some() && self.backlog.is_empty() && self.claims.is_empty()
    }

    /// Whether so little waits here that a visitor would not be kept long.
    #[inline]
    pub fn is_unhurried(&self) -> bool {
        self.backlog.len() + self.waiting.len() + self.stalled.len() <= MAX_WAITING_FOR_VISIT
    }

    #[cfg(test)]
    pub fn engine(&mut self) -> Option<&mut shale_engine::internal::Shard> {
        Some(&mut self.store.as_mut()?.engine)
    }

    /// Has the keys of parts that are about to be submitted loaded as one run.
    #[inline]
    pub fn expect<'a>(&mut self, parts: impl Iterator<Item = &'a Part>) {
        if let Some(store) = &mut self.store {
            store.engine.expect(parts.flat_map(Part::steps).map(Step::upcoming));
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
        debug_assert!(self.store.is_some(), "no store is lent past a firm claim");
        self.store.iter_mut().for_each(|store| release.write_back(store));
        self.claims.release(release.ticket);
        self.settle();
        self.sent.extend(
            release.followers.drain(..).map(|(shard, it)| (shard, Message::Release(Box::new(it)))),
        );
        self.advance();
    }

    pub fn take_back(&mut self, store: Box<Store>) {
        self.has_chores |= store.engine.is_capturing();
        self.store = Some(store);
        // Pleas that came while it was away went unanswered.
        self.has_chores |= self.server.budget.has_waiters();
        (self.has_transfers, self.progress.has_moved) = (true, true);
        self.settle();
        // Under a stream of scripts it is at home for no longer than this.
        if (!self.backlog.is_empty() || self.owed.is_some())
            && let Some(pace) = self.owed.take().or(self.has_chores.then_some(Pace::Turn))
        {
            self.set_horizon(None);
            self.owed = self.maintain_store(pace).then_some(Pace::Turn);
            self.settle();
        }
        // The parts that gave way get their chance before the next loan.
        if !self.stalled.is_empty() {
            self.store.iter_mut().for_each(|store| self.has_chores |= store.engine.absorb_io());
            self.retry_stalled();
        }
        self.advance();
    }

    /// Refuses the parts that wait for a script that is busy, where that leaves no batch half done.
    pub fn turn_away(&mut self, is_total: bool) {
        if self.store.is_some() {
            return;
        }
        let error = busy_error(&self.server);
        for mut part in std::mem::take(&mut self.backlog) {
            if is_total || part.origin.is_only_part {
                part.refuse(&error, &self.server.stats[self.runner]);
                self.send_back(part);
            } else {
                self.backlog.push_back(part);
            }
        }
    }

    /// Runs a part, or queues it behind the claims on its keys.
    #[inline]
    fn start(&mut self, part: Box<Part>) {
        if !self.claims.is_empty() {
            let keys = part.keys(&self.server.hasher);
            if keys.iter().any(|&key| self.claims.covers(key)) {
                if let Some(store) = self.store.as_mut().filter(|store| store.engine.has_tier()) {
                    part.read_ahead(&mut store.engine, &self.server.hasher);
                }
                self.waiting.insert(self.claims.enqueue(keys, !part.can_give_way()), part);
                return self.settle();
            }
        }
        self.run(part, None);
    }

    #[inline]
    fn run(&mut self, part: Box<Part>, ticket: Option<Ticket>) {
        // Upkeep reclaims for it, tries it again and lets it sleep.
        self.has_chores |= self.attempt(part, ticket).is_some_and(Wait::is_for_room);
    }

    /// Runs a part as far as it gets, and says what it then waits for.
    #[inline]
    fn attempt(&mut self, mut part: Box<Part>, ticket: Option<Ticket>) -> Option<Wait> {
        if ticket.is_some() {
            part.now = part.now.max(self.overtaken_at);
        }
        self.set_horizon(ticket.map(|_| part.now));
        if self.store.as_ref().is_some_and(|it| it.engine.is_capturing()) && !self.preserve(&part) {
            self.stall(part, ticket, Wait::Snapshot);
            return Some(Wait::Snapshot);
        }
        let context = Context {
            server: &self.server,
            core: self.runner,
            now: part.now,
            shortage: Shortage::Wait,
        };
        let result = match (&mut part.task, &part.requests, &mut self.store) {
            (Task::Steps(steps), Some(requests), Some(store)) => {
                let caller = steps.caller.take();
                let mut db = Keyspace::new(std::slice::from_mut(store), context);
                db.act_for(caller.as_ref());
                let result = steps.run(requests, &mut db, &mut part.hold);
                drop(db);
                steps.caller = caller;
                result
            }
            (Task::Claim(claim), _, Some(store)) => claim.hand_over(store, context, &mut part.hold),
            (Task::Lend(loan), _, store) => {
                (*loan, self.borrower) = (store.take(), part.origin.core);
                Ok(())
            }
            (Task::Count(_, inventory), _, Some(store)) => {
                *inventory = Some(Box::new(Inventory::of(&store.engine)));
                Ok(())
            }
            (Task::Barrier, ..) => {
                self.raise_barrier(part);
                return None;
            }
            _ => {
                unreachable!("parts are sent with their requests, and start when the store is home")
            }
        };
        if let Some(Store { engine, is_dirty, .. }) = self.store.as_deref_mut() {
            if result.is_ok() {
                part.orders.iter_mut().for_each(|it| it.fill(engine, &self.server.sharing));
            }
            *is_dirty |= engine.release(result.is_ok().then_some(&mut part.hold));
        }
        self.settle();
        if result.is_err() {
            let wait = self.wait_of(&mut part);
            self.stall(part, ticket, wait);
            return Some(wait);
        }
        match &mut part.task {
            Task::Claim(claim) if claim.holds => {
                claim.ticket = ticket.unwrap_or_else(|| self.claims.enqueue(claim.keys(), true));
            }
            _ => ticket.into_iter().for_each(|ticket| self.claims.release(ticket)),
        }
        self.send_back(part);
        None
    }

    #[inline]
    fn send_back(&mut self, mut part: Box<Part>) {
        part.requests = None;
        self.sent.push((part.origin.core, Message::Done(part)));
    }

    /// Says whether a snapshot has what it needs of a part's keys. If not, the end of a transfer or
    /// the thread that writes the snapshot brings a retry.
    #[cold]
    fn preserve(&mut self, part: &Part) -> bool {
        let Some(Store { engine, .. }) = self.store.as_deref_mut() else { return true };
        let is_preserved = part.preserve_keys(engine, &self.server.hasher);
        self.has_chores |= engine.has_capture_chores();
        self.settle();
        is_preserved
    }

    /// Runs whatever has become able to.
    fn advance(&mut self) {
        loop {
            while let Some(ticket) = self.claims.next_granted() {
                if let Some(part) = self.waiting.remove(&ticket) {
                    self.run(part, Some(ticket));
                }
            }
            self.lift_barriers();
            let Some(part) = self.next_of_backlog() else { return };
            self.start(part);
        }
    }

    /// Nothing may expire that a part which is yet to run should still see. One that is `retried`
    /// counts too, or other shards would wait for a sweep that its time does not allow.
    #[inline]
    fn set_horizon(&mut self, retried: Option<Millis>) {
        let unrun = (!self.has_run_all()).then(|| {
            let stalled = self.stalled.values().next().map(|it| &it.part);
            [self.backlog.front(), self.waiting.values().next(), stalled]
        });
        let oldest = unrun.and_then(|parts| {
            parts.into_iter().flatten().map(|part| part.now).chain(retried).min()
        });
        self.store.iter_mut().for_each(|store| store.engine.set_horizon(oldest));
    }
}
