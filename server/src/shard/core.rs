//! One core's end of the traffic between shards.

use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::io;
use std::sync::Arc;

use shale_engine::internal::{Millis, Pace};

use smallvec::SmallVec;

use super::batch::Batch;
use super::executor::Executor;
use super::inbox::{Control, Inbox, Message};
use super::part::{Part, Task, WINDOW};
use super::store::Store;
use super::waiters::{Origin, Waiters};
use super::{ShardId, Signal};
use crate::protocol::Requests;
use crate::server::Server;

const MAX_SPARE_BATCHES: usize = 128;

pub struct Core {
    pub id: ShardId,
    pub server: Arc<Server>,
    clock: fn() -> Millis,
    executor: RefCell<Executor>,
    /// Stands in for the owners of the keys of a command that runs here.
    scratch: RefCell<Box<Store>>,
    /// By shard: the parts to post at the end of this turn, for all connections together.
    outbox: RefCell<Vec<Vec<Box<Part>>>>,
    /// By shard: other messages, on their way out.
    outgoing: RefCell<Vec<Vec<Message>>>,
    incoming: Cell<Vec<Message>>,
    waiters: RefCell<Waiters>,
    spare_batches: RefCell<Vec<Box<Batch>>>,
    controls: RefCell<Vec<Control>>,
    /// Asks for a call of [`Core::pump`].
    pub wants_pump: Signal,
    /// Asks for a call of [`Core::maintain`].
    pub wants_upkeep: Signal,
}

impl Core {
    pub fn new(
        id: ShardId,
        server: Arc<Server>,
        node: Option<usize>,
        clock: fn() -> Millis,
    ) -> io::Result<Self> {
        let store = Store::new(server.new_shard(id, server.budget.clone(), node)?);
        let mut scratch =
            Store::new(server.new_shard(0, Arc::new(server.budget.scratch()), node)?);
        scratch.changes = Some(Vec::new());
        Ok(Self {
            id,
            clock,
            executor: RefCell::new(Executor::new(id, server.clone(), store)),
            scratch: RefCell::new(scratch),
            outbox: RefCell::new(server.inboxes.iter().map(|_| Vec::new()).collect()),
            outgoing: RefCell::new(server.inboxes.iter().map(|_| Vec::new()).collect()),
            incoming: Cell::default(),
            waiters: RefCell::default(),
            spare_batches: RefCell::default(),
            controls: RefCell::default(),
            wants_pump: Signal::default(),
            wants_upkeep: Signal::default(),
            server,
        })
    }

    fn inbox(&self) -> &Inbox {
        &self.server.inboxes[self.id]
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
        let waiter = self.waiters.borrow_mut().add(parts.len());
        // A short part gains more from being prefetched with other connections' than from haste.
        let runs_now =
            matches!(&parts[..], [part] if part.shard == self.id && part.steps_if_few().is_empty());
        for (place, mut part) in parts.drain(..).enumerate() {
            part.origin = Origin { core: self.id, waiter, place };
            part.requests = Some(requests.clone());
            if runs_now {
                part.now = self.catch_up();
                self.executor.borrow_mut().submit(part);
                self.dispatch();
            } else {
                self.outbox.borrow_mut()[part.shard].push(part);
                self.wants_pump.notify();
            }
        }
        poll_fn(|context| self.waiters.borrow_mut().poll(waiter, parts, context)).await;
    }

    /// Takes in what has been posted. Returns a time that is after all of that, and not after
    /// anything that is posted later.
    #[inline]
    fn catch_up(&self) -> Millis {
        let now = (self.clock)();
        now.max(self.collect(|_| false).unwrap_or(0))
    }

    /// Posts this turn's parts and handles the mail. Returns the messages for the worker.
    pub fn pump(&self) -> Vec<Control> {
        Inbox::post(&self.server.inboxes, &mut self.outbox.borrow_mut(), self.id, self.clock);
        // Mail that comes during the first round needs no bell. After the second, others get a turn.
        if self.collect(|has_mail| !has_mail).is_some() {
            self.dispatch();
            self.collect(|_| true);
        }
        self.dispatch();
        self.controls.take()
    }

    /// Handles the mail. Returns the latest time on its parts, unless there was no mail.
    fn collect(&self, will_sleep: impl FnOnce(bool) -> bool) -> Option<Millis> {
        let (mut messages, mut executor) = (self.incoming.take(), self.executor.borrow_mut());
        self.inbox().collect(&mut messages, will_sleep);
        let latest =
            messages.iter().map(|message| message.as_part().map_or(0, |part| part.now)).max();
        let mut rest = messages.drain(..);
        while !rest.as_slice().is_empty() {
            let window = &rest.as_slice()[..rest.len().min(WINDOW)];
            executor.prefetch(window.iter().filter_map(Message::as_part));
            rest.by_ref().take(WINDOW).for_each(|message| self.handle(message, &mut executor));
        }
        drop(rest);
        self.incoming.set(messages);
        latest
    }

    #[inline]
    fn handle(&self, message: Message, executor: &mut Executor) {
        match message {
            Message::Part(part) => executor.submit(part),
            Message::Done(part) => self.complete(part),
            Message::Release(release) => executor.release(*release),
            Message::Return(store) => executor.take_back(store),
            Message::Plea => executor.plead(),
            Message::LoanPlea => executor.has_chores = true,
            Message::Relief => executor.retry_starved(),
            Message::Control(control) => {
                self.controls.borrow_mut().push(control);
                self.wants_pump.notify();
            }
        }
    }

    #[inline]
    fn complete(&self, part: Box<Part>) {
        if matches!(part.task, Task::Lend(_)) && self.server.budget.has_waiters() {
            self.wants_upkeep.notify();
        }
        self.waiters.borrow_mut().deliver(part);
    }

    /// Sends messages that need no place in the order.
    pub(super) fn send(&self, messages: impl IntoIterator<Item = (ShardId, Message)>) {
        for (shard, message) in messages {
            let mut executor = self.executor.borrow_mut();
            if shard == self.id {
                self.handle(message, &mut executor);
            } else {
                executor.sent.push((shard, message));
            }
        }
        self.dispatch();
    }

    /// Sends what the executor has to say, with one visit to each inbox.
    #[inline]
    fn dispatch(&self) {
        let (mut executor, mut outgoing) = (self.executor.borrow_mut(), self.outgoing.borrow_mut());
        let mut receivers = SmallVec::<[ShardId; 8]>::new();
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
        if executor.has_chores {
            self.wants_upkeep.notify();
        }
    }

    /// Does a slice of upkeep. [`Core::wants_upkeep`] is notified if there is more.
    pub fn maintain(&self, pace: Pace) {
        let now = self.catch_up();
        {
            let mut waiters = self.waiters.borrow_mut();
            // The search goes over every waiting connection, so it is made only when it can matter.
            let loans =
                waiters.loans().take(if self.server.budget.has_waiters() { usize::MAX } else { 0 });
            self.executor.borrow_mut().maintain(now, pace, loans);
        }
        self.dispatch();
        if self.scratch().engine.maintain(pace) {
            self.wants_upkeep.notify();
        }
        if pace == Pace::Tick {
            // One a tick, so that what a burst left behind goes away without a cost under load.
            self.spare_batches.borrow_mut().pop();
        }
    }
}
