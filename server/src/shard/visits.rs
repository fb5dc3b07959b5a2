//! Running a little of another shard's work at this core, which costs less than waking its owner.
//!
//! An executor is under a lock. Its owner holds that from before it collects its mail until the mail
//! is handled. A visitor tries for it while it holds the lock of an inbox that is empty, so its parts
//! keep their place in the order. If the try fails they go by mail.

use std::sync::{Arc, Mutex, MutexGuard};

use super::executor::Executor;
use super::message::Message;
use super::part::{Part, Task};
use super::{Core, ShardId};
use crate::commands::{Command, Flag};
use crate::locks::lock;

/// The most commands of one turn that a visit runs. More would hold the lock for longer than a wake-up takes.
pub const MAX_VISIT: usize = 128;
/// The most words of a brief command, and keys of a brief claim.
const MAX_WORDS: usize = 32;

pub type Guard<'a> = MutexGuard<'a, Executor>;

/// Whether a part is sure to take little time, since the owner may be waiting for the lock.
fn is_brief(part: &Part) -> bool {
    let is_quick = |command: &Command| {
        // Those with movable keys take a count.
        let pops_one = command.has(Flag::Blocking) && !command.has(Flag::MovableKeys);
        command.is_quick() || pops_one
    };
    match &part.task {
        Task::Steps(steps) => steps.steps.iter().all(|step| {
            step.args.len() <= MAX_WORDS && (step.role.is_share() || is_quick(step.command))
        }),
        Task::Claim(claim) => claim.keys.len() <= MAX_WORDS,
        Task::Lend(_) | Task::Count(..) | Task::Barrier | Task::Transaction(_) => true,
    }
}

impl Core {
    #[inline]
    pub(super) fn own_executor(&self) -> Guard<'_> {
        let mut executor = lock(&self.executor);
        executor.runner = self.id;
        executor
    }

    /// A tier's transfers are its owner's to perform, so its shard gets no visits.
    fn try_visit(&self, shard: ShardId) -> Option<Guard<'_>> {
        if self.server.folder.is_some() {
            return None;
        }
        if self.peers.get().is_none() {
            let peers = self.server.executors.iter().map(|executor| executor.get()?.upgrade());
            let _ = self.peers.set(peers.collect::<Option<Vec<Arc<Mutex<Executor>>>>>()?);
        }
        let mut executor = self.peers.get()?[shard].try_lock().ok()?;
        executor.runner = self.id;
        executor.is_unhurried().then_some(executor)
    }

    /// Starts a visit for the parts of this turn, if they are few.
    #[inline]
    pub(super) fn admit<'a>(
        &self,
        shard: ShardId,
        parts: impl Iterator<Item = &'a Part> + Clone,
    ) -> Option<Guard<'_>> {
        let commands: usize = parts.clone().map(Part::commands).sum();
        (commands <= self.server.max_visit && parts.into_iter().all(is_brief))
            .then(|| self.try_visit(shard))?
    }

    /// Hands a store or a release to its shard, unless that must go by mail.
    pub(super) fn bring(&self, shard: ShardId, message: Message) -> Option<Message> {
        let is_for_executor = matches!(message, Message::Return(_) | Message::Release(_));
        let visit =
            (is_for_executor && self.server.max_visit > 0).then(|| self.try_visit(shard)).flatten();
        // It must not overtake a message that has a place in the order.
        let visit = visit.filter(|_| self.server.inboxes[shard].lock().is_empty());
        let Some(mut executor) = visit else { return Some(message) };
        self.handle(message, &mut executor);
        self.leave(shard, executor);
        None
    }

    /// Ends a visit, and leaves any upkeep to the owner.
    pub(super) fn leave(&self, shard: ShardId, mut executor: Guard<'_>) {
        if std::mem::take(&mut executor.has_chores) || !executor.io.is_empty() {
            executor.sent.push((shard, Message::Chores));
        }
        // The marks of its writes would otherwise keep the miss filter from answering until a tick.
        if self.server.sharing.has_filters() && executor.has_run_all() {
            self.server.inboxes[shard].lock().note_all_run();
        }
        self.forward(&mut executor);
    }
}
