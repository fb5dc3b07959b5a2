//! Carries the shards' parcels to the thread that writes them, and holds the shards back when that
//! falls behind.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use shale_engine::internal::{Backlog, Parcel, Sink};

use super::Failure;
use crate::locks::lock;
use crate::shard::ShardId;

/// With this much in the queue the walks wait.
const LONG: usize = 1 << 20;
/// With this much that is not the shards' memory too, writes wait.
const FULL: usize = 4 << 20;
/// With this much, what cannot wait blocks its core.
const LIMIT: usize = 8 << 20;
/// The snapshot fails if a parcel takes this long, and a second more for each `MIN_SPEED` bytes.
const PATIENCE: Duration = Duration::from_secs(30);
const MIN_SPEED: usize = 8 << 20;

#[derive(Default)]
struct Contents {
    parcels: VecDeque<(ShardId, Parcel)>,
    /// These count a parcel until it has been written.
    size: usize,
    own_size: usize,
    /// When a parcel last left it, or came while it was empty.
    moved: Option<Instant>,
    /// How many shards have more to send.
    senders: usize,
    /// Why it was closed.
    failure: Option<Failure>,
}

impl Contents {
    fn backlog(&self) -> Backlog {
        match (self.own_size, self.size) {
            (FULL.., _) => Backlog::Full,
            (_, LONG..) => Backlog::Long,
            _ => Backlog::Short,
        }
    }
}

/// Which shards may have been waiting for a parcel to be written.
pub enum Relieved {
    None,
    Sender,
    All,
}

#[derive(Default)]
pub struct Queue {
    contents: Mutex<Contents>,
    has_changed: Condvar,
}

impl Queue {
    fn contents(&self) -> MutexGuard<'_, Contents> {
        lock(&self.contents)
    }

    fn change(&self, change: impl FnOnce(&mut Contents)) {
        change(&mut self.contents());
        self.has_changed.notify_all();
    }

    pub fn sink_for(self: &Arc<Self>, shard: ShardId) -> Box<dyn Sink> {
        self.contents().senders += 1;
        Box::new(Sender { queue: self.clone(), shard })
    }

    /// Waits for a parcel, unless the last has come. Pass it to [`Queue::release`] afterwards.
    pub fn next(&self) -> Result<Option<(ShardId, Parcel)>, Failure> {
        let is_idle =
            |it: &mut Contents| it.parcels.is_empty() && it.senders > 0 && it.failure.is_none();
        let contents = self.has_changed.wait_while(self.contents(), is_idle);
        let mut contents = contents.unwrap_or_else(PoisonError::into_inner);
        contents.failure.clone().map_or_else(|| Ok(contents.parcels.pop_front()), Err)
    }

    pub fn release(&self, parcel: Parcel) -> Relieved {
        let (size, own_size) = (parcel.size(), parcel.own_size());
        let mut relieved = if parcel.shares_values() { Relieved::Sender } else { Relieved::None };
        drop(parcel);
        self.change(|contents| {
            let before = contents.backlog();
            contents.moved = Some(Instant::now());
            contents.size -= size;
            contents.own_size -= own_size;
            if contents.backlog() < before {
                relieved = Relieved::All;
            }
        });
        relieved
    }

    /// Waits for `delay`, or until the queue is closed.
    pub fn pause(&self, delay: Duration) -> Result<(), Failure> {
        let mut contents = self.contents();
        contents.moved = Some(Instant::now() + delay);
        let result =
            self.has_changed.wait_timeout_while(contents, delay, |it| it.failure.is_none());
        result.unwrap_or_else(PoisonError::into_inner).0.failure.clone().map_or(Ok(()), Err)
    }

    /// Fails if the disk takes nothing, since writes would otherwise wait for ever.
    pub fn check_progress(&self) -> Result<(), Failure> {
        let Contents { moved, size, .. } = *self.contents();
        let patience = PATIENCE + Duration::from_secs((size / MIN_SPEED) as u64);
        if size > 0 && moved.is_some_and(|at| at.elapsed() > patience) {
            return Err(Failure::Fault(format!("the disk has not kept up for {patience:?}")));
        }
        Ok(())
    }

    /// Has the shards and the writer give up. The first cause stands.
    pub fn close(&self, failure: Failure) {
        self.change(|contents| _ = contents.failure.get_or_insert(failure));
    }

    /// Drops what a closed queue still has, which may take long.
    pub fn clear(&self) {
        let parcels = std::mem::take(&mut self.contents().parcels);
        drop(parcels);
    }
}

struct Sender {
    queue: Arc<Queue>,
    shard: ShardId,
}

impl Sink for Sender {
    fn is_open(&self) -> bool {
        self.queue.contents().failure.is_none()
    }

    fn backlog(&self) -> Backlog {
        self.queue.contents().backlog()
    }

    fn wait_for_room(&self) {
        let is_at_limit = |it: &mut Contents| it.own_size >= LIMIT && it.failure.is_none();
        drop(self.queue.has_changed.wait_while(self.queue.contents(), is_at_limit));
    }

    fn take(&self, parcel: Parcel) {
        self.queue.change(|contents| {
            if contents.failure.is_none() {
                if contents.size == 0 {
                    contents.moved = Some(Instant::now());
                }
                contents.size += parcel.size();
                contents.own_size += parcel.own_size();
                contents.parcels.push_back((self.shard, parcel));
            }
        });
    }

    fn finish(&self) {
        self.queue.change(|contents| contents.senders -= 1);
    }
}
