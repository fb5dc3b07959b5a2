//! One core's end of the traffic between shards.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Mutex};

use shale_engine::internal::{Io, Millis, Pace};
use shale_sync::Locked;
use smallvec::SmallVec;

use super::batch::Batch;
use super::executor::Executor;
use super::keyspace::{Context, Keyspace, Shortage};
use super::loans::{Loans, Scope};
use super::message::{Control, Message};
use super::outbox::Outbox;
use super::part::{Part, Task, WINDOW};
use super::replicas::Replicas;
use super::store::Store;
use super::waiters::{Origin, Waiters};
use super::{Beat, ShardId, Signal};
use crate::clients::Client;
use crate::protocol::Requests;
use crate::server::Server;

const MAX_SPARE_BATCHES: usize = 128;

pub struct Core {
    pub id: ShardId,
    pub server: Arc<Server>,
    clock: fn() -> Millis,
    pub(super) executor: Arc<Mutex<Executor>>,
    /// By shard, once all workers have started.
    pub(super) peers: OnceCell<Vec<Arc<Mutex<Executor>>>>,
    /// Stands in for the owners of the keys of a command that runs here.
    scratch: RefCell<Box<Store>>,
    replicas: RefCell<Replicas>,
    /// The parts to post at the end of this turn, for all connections together.
    outbox: RefCell<Outbox>,
    /// By shard: other messages, on their way out.
    outgoing: RefCell<Vec<Vec<Message>>>,
    incoming: Cell<Vec<Message>>,
    pub(super) waiters: RefCell<Waiters>,
    pub(super) loans: RefCell<Loans>,
    /// The blocked clients of this core that have a deadline, by that and their numbers.
    pub(super) timeouts: RefCell<BTreeMap<(Millis, u64), Arc<Client>>>,
    /// Struck by each slice of upkeep.
    pub(super) upkeep: Beat,
    spare_batches: RefCell<Vec<Box<Batch>>>,
    controls: RefCell<Vec<Control>>,
    /// Asks for a call of [`Core::pump`].
    pub wants_pump: Signal,
    /// Asks for a call of [`Core::maintain`].
    pub wants_upkeep: Signal,
    /// Asks for a call of [`Core::take_io`].
    pub wants_io: Signal,
}

impl Core {
    pub fn new(
        id: ShardId,
        server: Arc<Server>,
        node: Option<usize>,
        clock: fn() -> Millis,
    ) -> io::Result<Self> {
        let store = server.new_store(id, node)?;
        let mut scratch =
            Store::new(server.new_shard(0, Arc::new(server.budget.scratch()), node)?);
        scratch.changes = Some(Vec::new());
        let executor = Arc::new(Mutex::new(Executor::new(id, server.clone(), store)));
        server.executors[id].get_or_init(|| Arc::downgrade(&executor));
        Ok(Self {
            id,
            clock,
            executor,
            peers: OnceCell::new(),
            scratch: RefCell::new(scratch),
            replicas: RefCell::new(Replicas::new(id, server.clone())),
            outbox: RefCell::new(Outbox::new(id, server.shards())),
            outgoing: RefCell::new(server.inboxes.iter().map(|_| Vec::new()).collect()),
            incoming: Cell::default(),
            waiters: RefCell::default(),
            loans: RefCell::default(),
            timeouts: RefCell::default(),
            upkeep: Beat::default(),
            spare_batches: RefCell::default(),
            controls: RefCell::default(),
            wants_pump: Signal::default(),
            wants_upkeep: Signal::default(),
            wants_io: Signal::default(),
            server,
        })
    }

    pub(super) fn scratch(&self) -> RefMut<'_, Box<Store>> {
        self.scratch.borrow_mut()
    }

    pub(super) fn take_batch(&self) -> Box<Batch> {
        self.spare_batches.borrow_mut().pop().unwrap_or_default()
    }

    pub(super) fn return_batch(&self, batch: Box<Batch>) {
        let mut spare = self.spare_batches.borrow_mut();
        if spare.len() < MAX_SPARE_BATCHES {
            spare.push(batch);
        }
    }

    /// Has the parts run at one point in the order, and leaves them in `parts` as they were.
    pub(super) async fn exchange(&self, parts: &mut Vec<Box<Part>>, requests: &Arc<Requests>) {
        if parts.is_empty() {
            return;
        }
        let waiter = self.send_off(parts, Some(requests));
        poll_fn(|context| self.waiters.borrow_mut().poll(waiter, parts, context)).await;
    }

    /// Starts an exchange, and returns the number of its waiter.
    #[inline]
    pub(super) fn send_off(
        &self,
        parts: &mut Vec<Box<Part>>,
        requests: Option<&Arc<Requests>>,
    ) -> usize {
        let (waiter, is_only_part) = (self.waiters.borrow_mut().add(parts.len()), parts.len() == 1);
        for (place, mut part) in (0..).zip(parts.drain(..)) {
            part.origin = Origin { core: self.id, waiter, place, is_only_part };
            part.requests = requests.cloned();
            // A short part gains more from being prefetched with other connections' than from haste.
            if is_only_part && part.shard == self.id && part.steps_if_few().is_empty() {
                let mut executor = self.own_executor();
                part.now = self.catch_up(&mut executor, Some(&part));
                executor.submit(part);
                self.dispatch(&mut executor);
            } else {
                self.outbox.borrow_mut().push(part);
                self.wants_pump.notify();
            }
        }
        waiter
    }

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

    pub(super) fn give_back(&self, mut stores: Vec<Box<Store>>) {
        // The client's next write may come before the owners have reported what this freed.
        stores
            .iter_mut()
            .filter(|store| store.is_dirty)
            .for_each(|store| _ = store.engine.settle());
        self.send(stores.into_iter().map(|it| (it.engine.number_in_budget(), Message::Return(it))));
    }

    /// Waits until the core has looked at its sockets.
    pub(super) async fn next_turn(&self) {
        self.wants_upkeep.notify();
        self.next_upkeep().await;
    }

    /// Waits for a tick at the longest.
    pub(super) async fn next_upkeep(&self) {
        self.upkeep.next().await;
    }

    pub(super) fn now(&self) -> Millis {
        (self.clock)()
    }

    /// Follows whatever may have sent mail to this core's own clients.
    #[inline]
    pub fn look_for_mail(&self) {
        if self.server.clients.has_mail(self.id) {
            self.wants_pump.notify();
        }
    }

    /// Takes in what has been posted, which gives `part` the next place in the order. Returns the
    /// time of that place.
    #[inline]
    fn catch_up(&self, executor: &mut Executor, part: Option<&Part>) -> Millis {
        self.collect(executor, |inbox| {
            part.inspect(|part| self.server.sharing.announce(part, inbox));
            (self.clock)()
        })
    }

    /// Posts this turn's parts and handles the mail. Returns the messages for the worker.
    pub fn pump(&self) -> Vec<Control> {
        self.cover();
        self.post();
        self.receive()
    }

    /// Finds the parts that need not leave this core.
    #[inline]
    pub(super) fn cover(&self) {
        if !self.loans.borrow().is_empty() {
            self.request_loans();
        }
        let (mut outbox, mut replicas) = (self.outbox.borrow_mut(), self.replicas.borrow_mut());
        if self.server.sharing.is_on() && !outbox.is_empty() {
            replicas.set_time((self.clock)());
            outbox.remote().for_each(|part| replicas.cover(part, &self.server.hasher));
        }
    }

    #[inline]
    pub(super) fn post(&self) {
        let (mut outbox, replicas) = (self.outbox.borrow_mut(), self.replicas.borrow());
        if outbox.is_empty() {
            return;
        }
        let mut visits = SmallVec::<[_; 4]>::new();
        outbox.post(
            &self.server,
            &replicas,
            self.clock,
            |part| self.answer(part, &replicas),
            |shard, parts| {
                let leaving = parts.iter().map(|part| &**part).filter(|part| !part.is_covered());
                self.admit(shard, leaving).map(|executor| visits.push((shard, executor))).is_some()
            },
        );
        drop(replicas);
        for (shard, mut executor) in visits {
            executor.prefetch(outbox.stayed(shard).iter().map(|part| &**part));
            outbox.stayed(shard).drain(..).for_each(|part| executor.submit(part));
            self.leave(shard, executor);
        }
    }

    /// Runs a covered part.
    #[inline]
    fn answer(&self, mut part: Box<Part>, replicas: &Replicas) {
        let context = Context {
            server: &self.server,
            core: self.id,
            now: part.now,
            shortage: Shortage::Wait,
        };
        match (part.requests.take(), &mut part.task) {
            (Some(requests), Task::Steps(steps)) => {
                let result = steps.run(
                    &requests,
                    &mut Keyspace::on_replicas(replicas, context),
                    &mut part.hold,
                );
                debug_assert!(result.is_ok(), "reads do not wait");
            }
            (_, Task::Claim(claim)) => claim.copy_from(replicas),
            _ => unreachable!("only reads are covered"),
        }
        replicas.note_answered(&mut part);
        self.waiters.borrow_mut().deliver(part);
    }

    #[inline]
    pub(super) fn receive(&self) -> Vec<Control> {
        // Mail that comes during the first round needs no bell. After the second, others get a turn.
        let mut executor = self.own_executor();
        if self.collect(&mut executor, |inbox| inbox.sleep_unless_mail()) {
            self.dispatch(&mut executor);
            self.collect(&mut executor, |inbox| inbox.fall_asleep());
        }
        self.dispatch(&mut executor);
        drop(executor);
        if !self.loans.borrow().is_empty() {
            self.run_loans(false);
        }
        if !self.timeouts.borrow().is_empty() {
            self.time_out();
        }
        if self.server.clients.has_mail(self.id) {
            let addressees = self.server.clients.take_addressees(self.id);
            self.controls.borrow_mut().extend(addressees.into_iter().map(Control::Mail));
        }
        self.controls.take()
    }

    /// Calls `first` with the inbox locked, then handles the mail.
    #[inline]
    fn collect<T>(
        &self,
        executor: &mut Executor,
        first: impl FnOnce(&mut Locked<'_, Message>) -> T,
    ) -> T {
        let (mut messages, mut inbox) = (self.incoming.take(), self.server.inboxes[self.id].lock());
        let result = first(&mut inbox);
        inbox.collect(&mut messages, executor.has_run_all());
        drop(inbox);
        if !messages.is_empty() {
            self.handle_all(&mut messages, executor);
        }
        self.incoming.set(messages);
        result
    }

    fn handle_all(&self, messages: &mut Vec<Message>, executor: &mut Executor) {
        let mut rest = messages.drain(..);
        while !rest.as_slice().is_empty() {
            let window = &rest.as_slice()[..rest.len().min(WINDOW)];
            executor.prefetch(window.iter().filter_map(Message::as_part));
            rest.by_ref().take(WINDOW).for_each(|message| self.handle(message, executor));
        }
    }

    #[inline]
    pub(super) fn handle(&self, message: Message, executor: &mut Executor) {
        match message {
            Message::Part(part) => executor.submit(part),
            Message::Done(part) => self.complete(part),
            Message::Release(release) => executor.release(*release),
            Message::Return(store) => executor.take_back(store),
            Message::Plea => executor.plead(),
            Message::Chores => executor.has_chores = true,
            Message::Transferred => executor.has_transfers = true,
            Message::Mail => self.wants_pump.notify(),
            Message::Busy { is_total } => executor.turn_away(is_total),
            Message::Relief => executor.is_relieved = true,
            Message::Control(control) => {
                self.controls.borrow_mut().push(control);
                self.wants_pump.notify();
            }
        }
    }

    #[inline]
    fn complete(&self, mut part: Box<Part>) {
        if !part.orders.is_empty() {
            self.replicas.borrow_mut().accept(&mut part);
        }
        if matches!(part.task, Task::Lend(_)) {
            self.wants_pump.notify();
            if self.server.budget.has_waiters() {
                self.wants_upkeep.notify();
            }
        }
        self.waiters.borrow_mut().deliver(part);
    }

    /// Sends messages that need no place in the order.
    pub(super) fn send(&self, messages: impl IntoIterator<Item = (ShardId, Message)>) {
        let (own, others): (SmallVec<[_; 4]>, SmallVec<[_; 4]>) =
            messages.into_iter().partition(|&(shard, _)| shard == self.id);
        let unsent =
            others.into_iter().filter_map(|(shard, it)| Some((shard, self.bring(shard, it)?)));
        let unsent: SmallVec<[_; 4]> = unsent.collect();
        let mut executor = self.own_executor();
        executor.sent.extend(unsent);
        own.into_iter().for_each(|(_, message)| self.handle(message, &mut executor));
        self.dispatch(&mut executor);
    }

    /// Follows any work of this core's own executor.
    #[inline]
    fn dispatch(&self, executor: &mut Executor) {
        if executor.has_transfers {
            executor.absorb_transfers();
        }
        if std::mem::take(&mut executor.is_relieved) {
            executor.retry_stalled();
        }
        self.forward(executor);
        if executor.has_chores {
            self.wants_upkeep.notify();
        }
        if !executor.io.is_empty() {
            self.wants_io.notify();
        }
        self.look_for_mail();
    }

    /// Sends what an executor has to say, with one lock of each inbox.
    #[inline]
    pub(super) fn forward(&self, executor: &mut Executor) {
        let (mut outgoing, mut receivers) =
            (self.outgoing.borrow_mut(), SmallVec::<[ShardId; 8]>::new());
        for (shard, message) in executor.sent.drain(..) {
            match message {
                Message::Done(part) if shard == self.id => self.complete(part),
                _ => {
                    receivers.extend(outgoing[shard].is_empty().then_some(shard));
                    outgoing[shard].push(message);
                }
            }
        }
        for shard in receivers {
            self.server.inboxes[shard].send(outgoing[shard].drain(..));
        }
    }

    /// Hands over the transfers that the SSD tier has asked for.
    pub fn take_io(&self, queue: &mut impl Extend<Io>) {
        queue.extend(self.own_executor().io.drain(..));
    }

    /// Follows the end of some of them.
    pub fn note_transfers(&self) {
        self.send([(self.id, Message::Transferred)]);
    }

    /// Does a slice of upkeep. [`Core::wants_upkeep`] is notified if there is more.
    pub fn maintain(&self, pace: Pace) {
        let mut executor = self.own_executor();
        let now = self.catch_up(&mut executor, None);
        {
            let mut waiters = self.waiters.borrow_mut();
            // The search goes over every waiting connection, so it is made only when it can matter.
            let loans = self.server.budget.has_waiters().then(|| waiters.loans());
            executor.maintain(now, pace, loans.into_iter().flatten());
        }
        self.dispatch(&mut executor);
        drop(executor);
        if self.scratch().engine.maintain(pace) {
            self.wants_upkeep.notify();
        }
        self.upkeep.strike();
        if pace == Pace::Turn {
            self.run_loans(true);
            self.look_for_mail();
        } else {
            self.clear_the_way();
            self.server.clients.tracking.tick(&self.server.budget);
            self.replicas.borrow_mut().tick(now);
            // One a tick, so that what a burst left behind goes away without a cost under load.
            self.spare_batches.borrow_mut().pop();
        }
    }
}

#[cfg(test)]
impl Core {
    pub(super) fn is_at_rest(&self) -> bool {
        self.own_executor().has_run_all()
            && self.scratch().engine.keys() == 0
            && self.loans.borrow().is_empty()
    }

    pub(super) fn with_engine<T>(
        &self,
        action: impl FnOnce(&mut shale_engine::internal::Shard) -> T,
    ) -> Option<T> {
        self.own_executor().engine().map(action)
    }
}
