//! The parts that a core's connections have made this turn, and their place in the order.

use shale_engine::internal::Millis;
use shale_sync::{Post, before_checks};

use super::ShardId;
use super::message::Message;
use super::part::{Part, Task};
use super::replicas::Replicas;
use crate::server::Server;

pub struct Outbox {
    core: ShardId,
    /// By shard, in the order that they were made.
    parts: Vec<Vec<Box<Part>>>,
    len: usize,
}

impl Outbox {
    pub fn new(core: ShardId, shards: usize) -> Self {
        Self { core, parts: (0..shards).map(|_| Vec::new()).collect(), len: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn push(&mut self, part: Box<Part>) {
        self.len += 1;
        self.parts[part.shard].push(part);
    }

    /// The parts for other shards.
    #[inline]
    pub fn remote(&mut self) -> impl Iterator<Item = &mut Box<Part>> {
        let others = self.parts.iter_mut().enumerate().filter(|(shard, _)| *shard != self.core);
        others.flat_map(|(_, parts)| parts)
    }

    /// Gives all parts one place in the order, and stamps them with its time. Those that are
    /// covered go to `answer`, and the others to their shards, unless `visits` takes all that are for one.
    /// Those [stay](Self::stayed).
    #[inline]
    pub fn post(
        &mut self,
        server: &Server,
        replicas: &Replicas,
        clock: fn() -> Millis,
        mut answer: impl FnMut(Box<Part>),
        mut visits: impl FnMut(ShardId, &[Box<Part>]) -> bool,
    ) {
        // Each failure uncovers a part, which may need another lock.
        let (post, now) = loop {
            let must_go = |shard: ShardId| self.parts[shard].iter().any(|part| !part.is_covered());
            let post = Post::lock(&server.inboxes, must_go);
            for (shard, inbox) in post.inboxes() {
                self.parts[shard].iter().for_each(|part| server.sharing.announce(part, inbox));
            }
            let now = clock();
            if self.confirm(replicas, now) {
                break (post, now);
            }
        };
        let stats = &server.stats[self.core];
        let wakeups = post.deliver(self.core, |shard, inbox| {
            let parts = &mut self.parts[shard];
            parts.iter_mut().for_each(|part| part.now = now);
            if shard != self.core {
                // A node asks whole shards for INFO and its kin, and never for a client's keys.
                let is_hop = |it: &Part| {
                    server.cluster.is_none() || matches!(it.task, Task::Steps(_) | Task::Claim(_))
                };
                let leaving = parts.iter().filter(|part| !part.is_covered() && is_hop(part));
                stats.remote_commands.add(leaving.map(|part| part.commands()).sum());
                if inbox.is_empty() && visits(shard, parts) {
                    return;
                }
                stats.shard_messages.add(parts.iter().filter(|part| !part.is_covered()).count());
            }
            inbox.extend(parts.extract_if(.., |it| !it.is_covered()).map(Message::Part));
        });
        stats.shard_wakeups.add(wakeups);
        for parts in self.parts.iter_mut().filter(|parts| !parts.is_empty()) {
            for mut part in parts.extract_if(.., |part| part.is_covered()) {
                part.now = now;
                answer(part);
            }
        }
        self.len = 0;
    }

    pub fn trim(&mut self) {
        self.parts.iter_mut().for_each(Vec::shrink_to_fit);
    }

    pub fn stayed(&mut self, shard: ShardId) -> &mut Vec<Box<Part>> {
        &mut self.parts[shard]
    }

    /// Uncovers the parts whose proofs no longer hold, and says whether there were none.
    #[inline]
    fn confirm(&mut self, replicas: &Replicas, now: Millis) -> bool {
        let mut covered = self.remote().filter(|part| part.is_covered()).peekable();
        if covered.peek().is_some() {
            before_checks();
        }
        let failed = covered.filter(|part| !replicas.confirm(part, now));
        failed.map(|part| part.proofs.clear()).count() == 0
    }
}
