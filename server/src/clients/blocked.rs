//! The clients that wait for keys, in the order that they came.
//!
//! A client joins a key's queue while its command has the key, so no write can slip past it. Its
//! wait ends once, under its own lock: by a write, a timeout, CLIENT UNBLOCK, a kill or a hang-up.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use ahash::AHashMap;
use shale_engine::internal::{Db, Kind, Millis};
use smallvec::SmallVec;

use super::{Client, Sender, Tracker, lock};
use crate::commands::Command;
use crate::protocol::{Args, Reply, Requests, Resp};

const STRIPES: usize = 256;

/// A key by its database and hash. Two that collide only cause a needless attempt.
pub type Slot = (Db, u64);

/// A command that is to be run again when one of its keys has been written.
pub struct Wait {
    pub command: &'static Command,
    pub request: Requests,
    pub db: Db,
    pub resp: Resp,
    /// By CLIENT REPLY.
    pub is_muted: bool,
    /// If what it reads is to be tracked.
    pub tracker: Option<Arc<Tracker>>,
    /// The hashes of the keys that it waits on, each with its position.
    pub keys: SmallVec<[(u64, usize); 2]>,
    pub kind: Kind,
    pub wakes_on_loss: bool,
    /// Whether it names several keys, which whoever serves it must then have.
    pub is_wide: bool,
    pub deadline: Option<Millis>,
    /// Set when it is queued.
    pub serial: u64,
}

impl Wait {
    pub fn args(&self) -> Args<'_> {
        self.request.args(self.request.range(0))
    }
}

#[derive(Default)]
struct Queue {
    clients: VecDeque<(u64, Arc<Client>)>,
    wide: usize,
    waking_on_loss: usize,
}

#[derive(Default)]
struct Stripe {
    queues: Mutex<AHashMap<Slot, Queue>>,
    len: AtomicUsize,
}

/// The counts are read without ordering: the messages that pass a key on provide it.
pub struct Blocked {
    stripes: [Stripe; STRIPES],
    serials: AtomicU64,
    count: AtomicUsize,
    wide: AtomicUsize,
    waking_on_loss: AtomicUsize,
}

impl Default for Blocked {
    fn default() -> Self {
        Self {
            stripes: std::array::from_fn(|_| Stripe::default()),
            serials: AtomicU64::new(1),
            count: AtomicUsize::new(0),
            wide: AtomicUsize::new(0),
            waking_on_loss: AtomicUsize::new(0),
        }
    }
}

impl Blocked {
    #[inline]
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    #[inline]
    pub fn has_wide(&self) -> bool {
        self.wide.load(Relaxed) > 0
    }

    pub fn wants_losses(&self) -> bool {
        self.waking_on_loss.load(Relaxed) > 0
    }

    fn stripe(&self, hash: u64) -> &Stripe {
        &self.stripes[hash as usize % STRIPES]
    }

    pub fn may_wait_on(&self, hash: u64) -> bool {
        self.stripe(hash).len.load(Relaxed) > 0
    }

    pub fn has_wide_on(&self, slot: Slot) -> bool {
        self.may_wait_on(slot.1)
            && lock(&self.stripe(slot.1).queues).get(&slot).is_some_and(|queue| queue.wide > 0)
    }

    /// All keys that are waited on.
    pub fn slots(&self) -> Vec<Slot> {
        let of = |stripe: &Stripe| lock(&stripe.queues).keys().copied().collect::<Vec<_>>();
        self.stripes.iter().flat_map(of).collect()
    }

    /// How many keys are waited on, and how many of them for their loss too.
    pub fn keys(&self) -> [usize; 2] {
        self.stripes.iter().fold([0, 0], |[all, on_loss], stripe| {
            let queues = lock(&stripe.queues);
            [
                all + queues.len(),
                on_loss + queues.values().filter(|it| it.waking_on_loss > 0).count(),
            ]
        })
    }

    pub fn add(&self, client: &Arc<Client>, mut wait: Wait) {
        let mut state = lock(&client.wait);
        // Its command was under way, and nobody would pass on what it got.
        if client.is_killed() {
            return;
        }
        wait.serial = self.serials.fetch_add(1, Relaxed);
        for &(hash, _) in &wait.keys {
            let mut queues = lock(&self.stripe(hash).queues);
            let queue = queues.entry((wait.db, hash)).or_default();
            if queue.clients.back().is_none_or(|&(serial, _)| serial != wait.serial) {
                queue.clients.push_back((wait.serial, client.clone()));
                queue.wide += usize::from(wait.is_wide);
                queue.waking_on_loss += usize::from(wait.wakes_on_loss);
            }
            self.stripe(hash).len.store(queues.len(), Relaxed);
        }
        self.counts(&wait).for_each(|count| _ = count.fetch_add(1, Relaxed));
        *state = Some(wait);
    }

    pub(super) fn remove(&self, wait: &Wait) {
        for &(hash, _) in &wait.keys {
            let mut queues = lock(&self.stripe(hash).queues);
            let Entry::Occupied(mut entry) = queues.entry((wait.db, hash)) else { continue };
            let queue = entry.get_mut();
            if let Ok(index) = queue.clients.binary_search_by_key(&wait.serial, |it| it.0) {
                queue.clients.remove(index);
                queue.wide -= usize::from(wait.is_wide);
                queue.waking_on_loss -= usize::from(wait.wakes_on_loss);
            }
            if queue.clients.is_empty() {
                entry.remove();
            }
            self.stripe(hash).len.store(queues.len(), Relaxed);
        }
        self.counts(wait).for_each(|count| _ = count.fetch_sub(1, Relaxed));
    }

    fn counts(&self, wait: &Wait) -> impl Iterator<Item = &AtomicUsize> {
        [
            (&self.count, true),
            (&self.wide, wait.is_wide),
            (&self.waking_on_loss, wait.wakes_on_loss),
        ]
        .into_iter()
        .filter_map(|(count, applies)| applies.then_some(count))
    }

    /// The first client of a queue after the one with `serial`, with its own serial, and whether
    /// any in the queue wakes on the loss of the key.
    pub fn next(&self, slot: Slot, serial: u64) -> Option<(u64, Arc<Client>, bool)> {
        let queues = lock(&self.stripe(slot.1).queues);
        let queue = queues.get(&slot)?;
        let next = queue.clients.get(queue.clients.partition_point(|it| it.0 <= serial))?;
        Some((next.0, next.1.clone(), queue.waking_on_loss > 0))
    }
}

impl Client {
    /// Looks at its wait, if it is blocked. If not, the reply is in its mailbox.
    pub fn with_wait<T>(&self, look: impl FnOnce(&Wait) -> T) -> Option<T> {
        lock(&self.wait).as_ref().map(look)
    }
}

impl Sender<'_> {
    /// Ends a client's wait if `answer` writes a reply. Says whether it did.
    pub fn unblock(
        self,
        client: &Arc<Client>,
        answer: impl FnOnce(&Wait, &mut Reply) -> bool,
    ) -> bool {
        self.end_wait(client, |wait| {
            client.answer(self, || {
                let mut reply = Reply::default();
                reply.resp = wait.resp;
                answer(wait, &mut reply)
                    .then(|| if wait.is_muted { Reply::default() } else { reply })
            })
        })
    }

    /// Ends the wait of a client that has gone. Its connection closes.
    pub fn abandon(self, client: &Arc<Client>) {
        self.end_wait(client, |_| {
            client.abandon(self);
            true
        });
    }

    fn end_wait(self, client: &Client, is_over: impl FnOnce(&Wait) -> bool) -> bool {
        let mut state = lock(&client.wait);
        let wait = state.take_if(|wait| is_over(wait));
        if wait.is_some() {
            client.activity.blocked_request.set(0);
        }
        wait.map(|wait| self.server.clients.blocked.remove(&wait)).is_some()
    }
}
