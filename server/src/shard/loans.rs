//! Scripts run on stores that a core has borrowed.
//!
//! ```text
//! open ─ the post asks for the stores ─▶ awaited ─ they are here ─▶ running ⇄ paused ─▶ returned
//!   ▲                                       │ a shard has a slow key
//!   └─────────────────────────────────── deferred
//! ```
//!
//! All the scripts that a core gets in one turn share one loan, so its round trip is paid once. They
//! run on a stack of their own, which a long one leaves now and then for the core to go on working.
//!
//! Only one core at a time borrows all stores for scripts. The others leave theirs in the [`Lobby`] for
//! its next loan, since stores that are handed to a sleeping core would hold everybody up.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult};
use shale_engine::internal::Millis;
use shale_sync::Post;
use smallvec::SmallVec;

use super::keyspace::{Context, Keyspace, Shortage, Suspend};
use super::message::Message;
use super::part::{Part, Task};
use super::store::Store;
use super::waiters::Origin;
use super::{Core, ShardId};
use crate::commands::{Error, OUT_OF_MEMORY};
use crate::locks::lock;
use crate::protocol::Requests;
use crate::server::Server;

/// Address space, which is touched only as far as a script nests.
const STACK_SIZE: usize = 8 << 20;
/// The most loans in a row for other cores' scripts, before a core looks at its own sockets.
const MAX_STREAK: usize = 4;

/// The shards that some scripts need.
#[derive(Clone, PartialEq, Eq)]
pub enum Scope {
    All,
    /// In order.
    Declared(SmallVec<[ShardId; 4]>),
    /// That of a cluster node, which is all that its scripts may touch.
    Node(ShardId),
}

impl Scope {
    fn shards(&self, server: &Server) -> SmallVec<[ShardId; 4]> {
        match self {
            Self::All => (0..server.shards()).collect(),
            Self::Declared(shards) => shards.clone(),
            Self::Node(shard) => [*shard].into_iter().collect(),
        }
    }
}

/// Scripts that wait for the core that is borrowing all stores. `None` while no core is.
#[derive(Default)]
pub struct Lobby(Mutex<Option<VecDeque<Box<Part>>>>);

impl Lobby {
    fn lock(&self) -> MutexGuard<'_, Option<VecDeque<Box<Part>>>> {
        lock(&self.0)
    }

    /// Takes `parts` in, or else says that the caller is now the core that borrows.
    fn leads_with(&self, parts: &mut VecDeque<Box<Part>>) -> bool {
        let mut lobby = self.lock();
        match &mut *lobby {
            Some(waiting) => waiting.append(parts),
            None => *lobby = Some(VecDeque::new()),
        }
        !parts.is_empty()
    }

    /// The parts for the leader's next loan. If there are none, it leads no longer.
    fn admit(&self) -> Option<VecDeque<Box<Part>>> {
        let mut lobby = self.lock();
        let waiting = lobby.take().filter(|waiting| !waiting.is_empty())?;
        *lobby = Some(VecDeque::new());
        Some(waiting)
    }
}

/// The parts that share a loan.
#[derive(Default)]
struct Guests {
    waiting: VecDeque<Box<Part>>,
    done: Vec<Box<Part>>,
}

enum Stage {
    Open,
    /// Open to the lobby's parts, from the next turn on.
    Resting,
    /// With the number of the waiter for the stores.
    Awaited(usize),
    /// The same for the barriers of the shards that did not lend theirs.
    Deferred(usize),
    Paused(Coroutine<(), Suspend, Vec<Box<Store>>, DefaultStack>),
}

struct Loan {
    scope: Scope,
    guests: Rc<RefCell<Guests>>,
    stage: Stage,
    /// If it serves the lobby: how many loans have done so in a row without a turn between them.
    streak: Option<usize>,
    deferrals: u32,
}

#[derive(Default)]
pub struct Loans {
    /// At most one for each connection, and one for the lobby.
    loans: Vec<Loan>,
    spare_stack: Option<DefaultStack>,
}

impl Loans {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.loans.is_empty()
    }

    pub fn join(&mut self, scope: &Scope, part: Box<Part>) {
        let mut open = self.loans.iter().rev().filter(|loan| matches!(loan.stage, Stage::Open));
        if let Some(loan) = open.find(|loan| loan.scope == *scope) {
            return loan.guests.borrow_mut().waiting.push_back(part);
        }
        let guests = Rc::new(RefCell::new(Guests { waiting: [part].into(), done: Vec::new() }));
        self.loans.push(Loan {
            scope: scope.clone(),
            guests,
            stage: Stage::Open,
            streak: None,
            deferrals: 0,
        });
    }
}

/// The error for a request that a long script has held up.
pub fn busy_error(server: &Server) -> Error {
    let ended = Error::Fixed("BUSY Redis was busy running a script.");
    server.scripts.busy().unwrap_or(ended)
}

impl Core {
    /// Has a part run on the stores of `scope`, and gives it back.
    pub(super) async fn run_on_loan(
        &self,
        scope: &Scope,
        mut part: Box<Part>,
        requests: &Arc<Requests>,
        parts: &mut Vec<Box<Part>>,
    ) {
        let waiter = self.waiters.borrow_mut().add(1);
        part.origin = Origin { core: self.id, waiter, ..Origin::default() };
        part.requests = Some(requests.clone());
        self.loans.borrow_mut().join(scope, part);
        self.wants_pump.notify();
        poll_fn(|context| self.waiters.borrow_mut().poll(waiter, parts, context)).await;
    }

    /// Asks for the stores of the open loans. It goes before a post.
    #[inline(never)]
    pub(super) fn request_loans(&self) {
        self.loans.borrow_mut().loans.retain_mut(|loan| {
            if !matches!(loan.stage, Stage::Open) {
                return true;
            }
            if loan.scope == Scope::All && loan.streak.is_none() {
                if !self.server.lobby.leads_with(&mut loan.guests.borrow_mut().waiting) {
                    return false;
                }
                loan.streak = Some(0);
            }
            let mut parts = Part::loans(loan.scope.shards(&self.server), true);
            Part::set_patience(&mut parts, loan.deferrals);
            loan.stage = Stage::Awaited(self.send_off(&mut parts, None));
            true
        });
    }

    /// Starts the loans whose stores have come. In a new turn, those that waited for one go on too.
    #[inline(never)]
    pub(super) fn run_loans(&self, is_new_turn: bool) {
        let mut loans = std::mem::take(&mut self.loans.borrow_mut().loans);
        loans.retain_mut(|loan| {
            let goes_on = match loan.stage {
                Stage::Awaited(waiter) => {
                    let mut parts = Vec::new();
                    let is_here = self.waiters.borrow_mut().take(waiter, &mut parts);
                    match Part::barriers(&parts) {
                        _ if !is_here => true,
                        none if none.is_empty() => self.start(loan, parts) && self.resume(loan),
                        mut barriers => {
                            self.give_back(Part::stores(parts).0);
                            loan.stage = Stage::Deferred(self.send_off(&mut barriers, None));
                            true
                        }
                    }
                }
                Stage::Deferred(waiter) => {
                    if self.waiters.borrow_mut().take(waiter, &mut Vec::new()) {
                        (loan.stage, loan.deferrals) = (Stage::Open, loan.deferrals + 1);
                        self.wants_pump.notify();
                    }
                    true
                }
                Stage::Paused(_) if is_new_turn => self.resume(loan),
                Stage::Resting if is_new_turn => {
                    loan.streak = Some(0);
                    false
                }
                _ => true,
            };
            goes_on || self.renew(loan)
        });
        self.loans.borrow_mut().loans = loans;
    }

    /// Uses a loan that has ended for the lobby's parts, if it is to. Says whether it does.
    fn renew(&self, loan: &mut Loan) -> bool {
        let Some(streak) = &mut loan.streak else { return false };
        *streak += 1;
        if *streak > MAX_STREAK {
            loan.stage = Stage::Resting;
            self.wants_upkeep.notify();
            return true;
        }
        let Some(waiting) = self.server.lobby.admit() else { return false };
        (loan.guests.borrow_mut().waiting, loan.stage) = (waiting, Stage::Open);
        self.wants_pump.notify();
        true
    }

    fn send_home(&self, parts: impl IntoIterator<Item = Box<Part>>) {
        let mut executor = self.own_executor();
        executor.sent.extend(parts.into_iter().map(|part| (part.origin.core, Message::Done(part))));
        self.forward(&mut executor);
    }

    /// Says whether the scripts can run.
    fn start(&self, loan: &mut Loan, parts: Vec<Box<Part>>) -> bool {
        let (mut stores, now) = Part::stores(parts);
        loan.deferrals = 0;
        let spare = self.loans.borrow_mut().spare_stack.take();
        let stack = match spare.map_or_else(|| DefaultStack::new(STACK_SIZE), Ok) {
            Ok(stack) if !stores.is_empty() => stack,
            stack => {
                let error = stack.map_or(OUT_OF_MEMORY, |_| busy_error(&self.server));
                self.turn_away(loan, &error);
                self.give_back(stores);
                return false;
            }
        };
        let (server, core, guests) = (self.server.clone(), self.id, loan.guests.clone());
        let is_confined = matches!(loan.scope, Scope::Declared(_));
        loan.stage = Stage::Paused(Coroutine::with_stack(stack, move |yielder, ()| {
            let host = Host {
                server: &server,
                core,
                now,
                is_confined,
                pause: &|pause| yielder.suspend(pause),
            };
            let next = || guests.borrow_mut().waiting.pop_front();
            while let Some(mut part) = next() {
                host.run(&mut part, &mut stores);
                guests.borrow_mut().done.push(part);
            }
            stores
        }));
        true
    }

    /// Says whether the loan goes on.
    fn resume(&self, loan: &mut Loan) -> bool {
        let Stage::Paused(mut scripts) = std::mem::replace(&mut loan.stage, Stage::Open) else {
            return false;
        };
        let result = scripts.resume(());
        self.send_home(loan.guests.borrow_mut().done.drain(..));
        let stores = match result {
            CoroutineResult::Return(stores) => stores,
            CoroutineResult::Yield(pause) => {
                loan.stage = Stage::Paused(scripts);
                if pause == Suspend::Turn {
                    self.wants_upkeep.notify();
                }
                return true;
            }
        };
        self.loans.borrow_mut().spare_stack = Some(scripts.into_stack());
        self.give_back(stores);
        false
    }

    fn turn_away(&self, loan: &Loan, error: &Error) {
        let mut parts = std::mem::take(&mut loan.guests.borrow_mut().waiting);

        parts.iter_mut().for_each(|part| part.refuse(error, &self.server.stats[self.id]));
        self.send_home(parts);
    }

    /// Once a script has run for too long, has the requests that wait behind it answered with BUSY.
    /// The message takes a place in the order, so all shards turn the same batches away.
    pub(super) fn clear_the_way(&self) {
        let Some(error) = self.server.scripts.busy() else { return };
        for loan in
            self.loans.borrow().loans.iter().filter(|it| matches!(it.stage, Stage::Paused(_)))
        {
            if loan.streak.is_some()
                && let Some(waiting) = &mut *self.server.lobby.lock()
            {
                loan.guests.borrow_mut().waiting.append(waiting);
            }
            self.turn_away(loan, &error);
            let shards = loan.scope.shards(&self.server);
            let is_total = shards.len() == self.server.shards();
            Post::lock(&self.server.inboxes, |shard| shards.contains(&shard))
                .deliver(self.id, |_, inbox| inbox.extend([Message::Busy { is_total }]));
            self.wants_pump.notify();
        }
    }
}

/// What the parts of one loan run with.
struct Host<'a> {
    server: &'a Arc<Server>,
    core: ShardId,
    now: Millis,
    is_confined: bool,
    pause: &'a dyn Fn(Suspend),
}

impl Host<'_> {
    fn run(&self, part: &mut Part, stores: &mut [Box<Store>]) {
        let Some(requests) = part.requests.take() else { return };
        let context = Context {
            server: self.server,
            core: self.core,
            now: self.now,
            shortage: Shortage::trust(stores),
        };
        match &mut part.task {
            Task::Steps(steps) => {
                let caller = steps.caller.clone();
                let mut db = Keyspace::new(stores, context).lent(self.is_confined, self.pause);
                db.reclaim_between_jobs();
                db.act_for(caller.as_ref());
                steps.run_scripts(&requests, &mut db);
            }
            Task::Transaction(exec) => {
                let caller = exec.session.caller();
                let mut db = Keyspace::new(stores, context).lent(false, self.pause);
                db.reclaim_between_jobs();
                db.begin_job();
                db.act_for(Some(&caller));
                exec.run(&requests, &mut db);
            }
            _ => unreachable!("only scripts share loans"),
        }
    }
}
