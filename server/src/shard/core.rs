//! One core's state, and what its worker calls each turn. `sending` and `receiving` have its traffic.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use shale_engine::internal::{Io, Millis, Pace};

use super::batch::Batch;
use super::executor::Executor;
use super::loans::Loans;
use super::message::{Control, Message};
use super::outbox::Outbox;
use super::replicas::Replicas;
use super::store::Store;
use super::waiters::Waiters;
use super::{Beat, ShardId, Signal};
use crate::clients::{Client, Sender};
use crate::server::Server;

const MAX_SPARE_BATCHES: usize = 128;

pub struct Core {
    pub id: ShardId,
    pub server: Arc<Server>,
    pub(super) clock: fn() -> Millis,
    pub(super) executor: Arc<Mutex<Executor>>,
    /// By shard, once all workers have started.
    pub(super) peers: OnceCell<Vec<Arc<Mutex<Executor>>>>,
    /// Stands in for the owners of the keys of a command that runs here.
    scratch: RefCell<Box<Store>>,
    pub(super) replicas: RefCell<Replicas>,
    /// The parts to post at the end of this turn, for all connections together.
    pub(super) outbox: RefCell<Outbox>,
    /// By shard: other messages, on their way out.
    pub(super) outgoing: RefCell<Vec<Vec<Message>>>,
    pub(super) incoming: Cell<Vec<Message>>,
    pub(super) waiters: RefCell<Waiters>,
    pub(super) loans: RefCell<Loans>,
    /// The blocked clients of this core that have a deadline, by that and their numbers.
    pub(super) timeouts: RefCell<BTreeMap<(Millis, u64), Arc<Client>>>,
    /// Struck by each slice of upkeep.
    pub(super) upkeep: Beat,
    spare_batches: RefCell<Vec<Box<Batch>>>,
    pub(super) controls: RefCell<Vec<Control>>,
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

    /// Posts this turn's parts and handles the mail. Returns the messages for the worker.
    pub fn pump(&self) -> Vec<Control> {
        self.cover();
        self.post();
        self.receive()
    }

    /// Hands over the transfers that the SSD tier has asked for.
    pub fn take_io(&self, queue: &mut impl Extend<Io>) {
        queue.extend(self.own_executor().io.drain(..));
    }

    /// Follows the end of some of them.
    pub fn note_transfers(&self) {
        self.send([(self.id, Message::Transferred)]);
    }

    /// Frees the empty queues to other cores, which all together grow with the square of the shards.
    pub fn trim(&self) {
        self.outbox.borrow_mut().trim();
        self.outgoing.borrow_mut().iter_mut().for_each(Vec::shrink_to_fit);
        self.incoming.take();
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
        let sender = Sender { server: &self.server, core: self.id };
        if sender.tidy_tracking() | self.scratch().engine.maintain(pace) {
            self.wants_upkeep.notify();
        }
        self.upkeep.strike();
        self.run_loans(true);
        self.look_for_mail();
        if pace == Pace::Tick {
            self.clear_the_way();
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
