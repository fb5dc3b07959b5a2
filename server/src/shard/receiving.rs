//! What reaches a core through its inbox.

use shale_engine::internal::Millis;
use shale_sync::Locked;

use super::Core;
use super::executor::Executor;
use super::message::{Control, Message};
use super::part::{Part, Task};

/// How many messages have their keys loaded as one run.
const WINDOW: usize = 32;

impl Core {
    /// Handles the mail. Returns the messages for the worker.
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

    /// Takes in what has been posted, which gives `part` the next place in the order. Returns the
    /// time of that place.
    #[inline]
    pub(super) fn catch_up(&self, executor: &mut Executor, part: Option<&Part>) -> Millis {
        self.collect(executor, |inbox| {
            part.inspect(|part| self.server.sharing.announce(part, inbox));
            (self.clock)()
        })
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
            window.iter().for_each(Message::prefetch);
            executor.expect(window.iter().filter_map(Message::as_part));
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
            Message::Transferred => executor.note_transfer(),
            Message::Mail => self.wants_pump.notify(),
            Message::Busy { is_total } => executor.turn_away(is_total),
            Message::Control(control) => {
                self.controls.borrow_mut().push(control);
                self.wants_pump.notify();
            }
        }
    }

    #[inline]
    pub(super) fn complete(&self, mut part: Box<Part>) {
        if !part.orders.is_empty() {
            self.replicas.borrow_mut().accept(&mut part);
        }
        if matches!(part.task, Task::Lend(_) | Task::Barrier) {
            self.wants_pump.notify();
            if self.server.budget.has_waiters() {
                self.wants_upkeep.notify();
            }
        }
        self.waiters.borrow_mut().deliver(part);
    }
}
