//! What leaves a core: parts, which take a place in the order, and other messages.

use std::future::poll_fn;
use std::sync::Arc;

use smallvec::SmallVec;

use super::executor::Executor;
use super::keyspace::{Context, Keyspace, Shortage};
use super::message::Message;
use super::part::{Part, Task};
use super::replicas::Replicas;
use super::waiters::Origin;
use super::{Core, ShardId};
use crate::protocol::Requests;

/// A part with no more steps than this waits for those of other connections.
const FEW_STEPS: usize = 3;

impl Core {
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
            if is_only_part
                && part.shard == self.id
                && !(1..=FEW_STEPS).contains(&part.steps().len())
            {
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
            executor.expect(outbox.stayed(shard).iter().map(|part| &**part));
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
    pub(super) fn dispatch(&self, executor: &mut Executor) {
        if executor.has_transfers {
            executor.absorb_transfers();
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
        if self.server.budget.has_sleepers() {
            executor.wake_sleepers();
        }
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
            let stats = &self.server.stats[self.id];
            stats.shard_messages.add(outgoing[shard].len());
            let has_woken = self.server.inboxes[shard].send(outgoing[shard].drain(..));
            stats.shard_wakeups.add(has_woken.into());
        }
    }
}
