//! `maxmemory-clients`: the memory of all clients together, and closing the largest beyond it.
//!
//! A client is *charged* what it held when it was last looked at, and only while there is a limit.
//! The sum of the charges can be too high, so all clients are looked at again before one is evicted.
//!
//! A shard builds the replies of all its waiting clients before any connection sees its own, and
//! evicting the largest would free nothing until then. So *built* replies have a sum of their own,
//! and the client whose reply takes that sum over the limit is the one to go.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::{Client, SMALL_OUTPUT, Sender, lock};
use crate::config::Tunable::MaxmemoryClients;
use crate::protocol::Reply;
use crate::server::Server;
use crate::stats::Counter;

/// As in Redis, a lower limit counts as this, so that a client can still take the setting back.
const MIN_LIMIT: usize = 128 << 10;
/// The precision of a charge and of the limit, so that most batches change no shared sum.
const GRAIN: usize = 1 << 10;
/// In place of the charge of a client that is in no list.
const UNLISTED: usize = usize::MAX;
/// A client whose built replies are this many times smaller than the average is not to blame.
const BYSTANDER_RATIO: usize = 8;

/// A sum that is signed, since two cores' changes for one client may reach it in either order.
#[derive(Default)]
struct Sum(AtomicIsize);

impl Sum {
    fn get(&self) -> usize {
        self.0.load(Relaxed).try_into().unwrap_or(0)
    }

    fn replace(&self, old: usize, new: usize) {
        self.0.fetch_add(new as isize - old as isize, Relaxed);
    }
}

#[derive(Default)]
pub struct ClientMemory {
    charged: Sum,
    /// The bytes of the built replies, and the number of clients that they are for.
    built: Sum,
    builders: Sum,
    /// The limit when it was last enforced. After a change the charges may be out of date.
    last_limit: AtomicUsize,
    /// One core evicts at a time, or two would make the same room.
    evicting: Mutex<()>,
    pub evicted: Counter,
}

/// One client's part of [`ClientMemory`].
#[derive(Default)]
pub(super) struct Charges {
    charged: AtomicUsize,
    built: AtomicUsize,
    is_evicted: AtomicBool,
}

/// The client that one reply is counted against while a shard builds it.
pub struct Payer {
    client: Arc<Client>,
    counted: usize,
}

impl Server {
    #[inline]
    pub fn limits_client_memory(&self) -> bool {
        self.tunables.get(MaxmemoryClients) != 0
    }

    fn client_memory_limit(&self) -> usize {
        match self.tunables.get(MaxmemoryClients) {
            0 => usize::MAX,
            percent @ ..0 => (self.budget.limit() / 100 * -percent as usize).max(MIN_LIMIT),
            bytes => (bytes as usize).max(MIN_LIMIT),
        }
    }

    /// The size at which a reply alone would have its client evicted, if any would.
    pub fn reply_ceiling(&self, client: &Client) -> Option<usize> {
        (self.limits_client_memory() && client.is_evictable()).then(|| self.client_memory_limit())
    }
}

impl Client {
    /// All that it holds, as `tot-mem` shows it and `maxmemory-clients` counts it.
    pub fn memory(&self) -> usize {
        self.activity.memory() + if self.has_mail() { self.mail_size() } else { 0 }
    }

    #[inline]
    pub fn is_evicted(&self) -> bool {
        self.charges.is_evicted.load(Relaxed)
    }

    fn is_evictable(&self) -> bool {
        !self.profile().is_unevictable
    }
}

impl ClientMemory {
    /// Brings a client's charge up to date.
    pub fn charge(&self, client: &Client) {
        self.charge_within(GRAIN, client);
    }

    /// The same unless the charge is off by less than `tolerance`. Gives the client's memory.
    fn charge_within(&self, tolerance: usize, client: &Client) -> usize {
        let new = client.memory();
        let change = |old| (old != UNLISTED && new.abs_diff(old) >= tolerance).then_some(new);
        if let Ok(old) = client.charges.charged.fetch_update(Relaxed, Relaxed, change) {
            self.charged.replace(old, new);
        }
        new
    }

    /// Follows the end of a client's batch, whose replies are now in its output.
    pub fn settle_batch(&self, client: &Client) {
        let built = &client.charges.built;
        if built.load(Relaxed) > 0
            && let bytes @ 1.. = built.swap(0, Relaxed)
        {
            self.built.replace(bytes, 0);
            self.builders.replace(1, 0);
        }
    }

    /// Takes a client's memory as freed, and leaves closing it to the caller or to the end of its
    /// batch. It takes no lock, since a shard may call it with the inboxes locked.
    pub fn condemn(&self, client: &Client) {
        if !client.charges.is_evicted.swap(true, Relaxed) {
            let (id, address) = (client.id, client.peer.describe());
            tracing::warn!("evicted client {id} ({address}): maxmemory-clients is reached");
            self.evicted.add_shared(1);
        }
        self.unlist(client);
    }

    pub(super) fn list(&self, client: &Client) {
        let _ = client.charges.charged.compare_exchange(UNLISTED, 0, Relaxed, Relaxed);
    }

    pub(super) fn unlist(&self, client: &Client) {
        self.settle_batch(client);
        match client.charges.charged.swap(UNLISTED, Relaxed) {
            UNLISTED => {}
            old => self.charged.replace(old, 0),
        }
    }

    /// Counts more of a client's built replies, and says whether they are too much.
    fn add_built(&self, client: &Client, bytes: usize, limit: usize) -> bool {
        let before = client.charges.built.fetch_add(bytes, Relaxed);
        self.built.replace(0, bytes);
        self.builders.replace(0, (before == 0).into());
        let sum = self.built.get();
        sum > limit && before + bytes >= sum / self.builders.get().max(1) / BYSTANDER_RATIO
    }
}

impl Payer {
    pub fn new(client: &Arc<Client>) -> Self {
        Self { client: client.clone(), counted: 0 }
    }

    /// Counts what the reply has grown by, and frees it if the client is evicted. Says whether the
    /// reply is kept.
    #[inline(never)]
    pub fn admit(&mut self, server: &Server, reply: &mut Reply) -> bool {
        // Values that are sent from where they are take no memory of their own yet.
        let growth = reply.len().min(reply.capacity()).saturating_sub(self.counted);
        if reply.has_hit_ceiling() {
            server.clients.memory.condemn(&self.client);
        }
        let is_kept = self.admit_bytes(server, growth);
        if !is_kept {
            reply.abandon();
        }
        is_kept
    }

    /// Counts more memory that a shard has taken for the client, and says whether it may stay.
    pub fn admit_bytes(&mut self, server: &Server, bytes: usize) -> bool {
        let (memory, client) = (&server.clients.memory, &*self.client);
        if bytes > SMALL_OUTPUT && !client.is_evicted() {
            self.counted += bytes;
            if memory.add_built(client, bytes, server.client_memory_limit()) {
                memory.condemn(client);
            }
        }
        !client.is_evicted()
    }
}

/// Orders sizes, but takes those that differ by a few percent as equal.
fn size_class(bytes: usize) -> usize {
    let dropped = bytes.max(1).ilog2().saturating_sub(3);
    // Rounding keeps the sizes around a power of two together.
    (bytes + (1 << dropped) / 2) >> dropped << dropped
}

impl Sender<'_> {
    /// Evicts the largest clients until the rest are within the limit. The caller may hold none of
    /// the registries' locks.
    pub fn enforce_client_memory(self) {
        let (memory, limit) = (&self.server.clients.memory, self.server.client_memory_limit());
        let is_over = || memory.charged.get().saturating_sub(GRAIN) > limit;
        if memory.last_limit.load(Relaxed) == limit && !is_over() {
            return;
        }
        let _alone = lock(&memory.evicting);
        memory.last_limit.store(limit, Relaxed);
        let clients = self.server.clients.all();
        // Among equals the oldest goes first, since a newer one may be about to read its reply.
        let rank = |(nth, client): (_, &Arc<_>)| {
            (size_class(memory.charge_within(1, client)), Reverse(nth))
        };
        let mut largest: BinaryHeap<_> = clients.iter().enumerate().map(rank).collect();
        while is_over()
            && let Some((_, Reverse(nth))) = largest.pop()
        {
            let client = &clients[nth];
            if client.is_evictable() {
                memory.condemn(client);
                client.kill(self);
                // Its core may have used up the alert for earlier mail.
                self.alert(client);
            }
        }
    }
}
