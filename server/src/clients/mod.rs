//! What reaches a client without its having just asked: messages, keyspace events, invalidations,
//! and the reply to a command that blocked. All cores share these registries.
//!
//! ```text
//! any core ─▶ channels, tracking or blocked ─▶ the client's mailbox ─▶ its core's postbag ─▶ output
//! ```
//!
//! A sender has filled the mailboxes before its own command is answered, so messages arrive in the
//! order of their causes. Locks nest only in this order: a wait, a registry, a mailbox, a postbag.

mod activity;
mod blocked;
mod channels;
mod client;
mod events;
mod memory;
mod monitors;
mod pause;
mod peer;
mod tracking;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

pub use activity::{Activity, BufferUsage, SMALL_OUTPUT};
pub use blocked::{Blocked, Slot, Wait};
pub use channels::{Channels, Topic};
pub use client::{Client, Mail, Profile};
pub use events::{Class, Events};
pub use memory::{ClientMemory, Payer};
pub use monitors::{Monitors, Source};
pub use pause::Pause;
pub use peer::{Arrival, Door, Peer};
pub use tracking::{Tracker, Tracking, TrackingMode, TrackingOptions};

use crate::locks::{lock, read, write};
use crate::server::Server;
use crate::shard::{Message, ShardId};

pub struct Clients {
    by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    /// By core.
    postbags: Box<[Postbag]>,
    pub channels: Channels,
    pub tracking: Tracking,
    pub blocked: Blocked,
    pub monitors: Monitors,
    pub pause: Pause,
    pub memory: ClientMemory,
    /// The connections that may still run a request.
    pub running: AtomicUsize,
    /// The sockets of connections that have ended, which stay open for their last replies.
    pub lingering: AtomicUsize,
}

/// The clients of one core that have new mail. None is here twice for the same mail.
#[derive(Default)]
#[repr(align(128))]
struct Postbag {
    clients: Mutex<Vec<Arc<Client>>>,
    is_filled: AtomicBool,
}

/// The server as seen from one core, which needs no bell for its own clients' mail.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub server: &'a Server,
    pub core: ShardId,
}

impl Clients {
    pub fn new(cores: usize) -> Self {
        Self {
            by_id: Mutex::default(),
            postbags: (0..cores).map(|_| Postbag::default()).collect(),
            channels: Channels::default(),
            tracking: Tracking::default(),
            blocked: Blocked::default(),
            monitors: Monitors::default(),
            pause: Pause::default(),
            memory: ClientMemory::default(),
            running: AtomicUsize::new(0),
            lingering: AtomicUsize::new(0),
        }
    }

    pub fn add(&self, client: &Arc<Client>) {
        lock(&self.by_id).insert(client.id, client.clone());
        self.memory.list(client);
    }

    pub fn remove(&self, client: &Client) {
        lock(&self.by_id).remove(&client.id);
        self.memory.unlist(client);
        self.pause.forget(client);
    }

    pub fn find(&self, id: i64) -> Option<Arc<Client>> {
        lock(&self.by_id).get(&id.try_into().ok()?).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        lock(&self.by_id).values().cloned().collect()
    }

    pub fn buffer_usage(&self) -> BufferUsage {
        lock(&self.by_id).values().fold(BufferUsage::default(), |sum, it| sum.with(it))
    }

    /// A core looks after it has run commands. Other cores send it a message as well.
    #[inline]
    pub fn has_mail(&self, core: ShardId) -> bool {
        self.postbags[core].is_filled.load(Relaxed)
    }

    pub fn take_addressees(&self, core: ShardId) -> Vec<Arc<Client>> {
        let mut clients = lock(&self.postbags[core].clients);
        self.postbags[core].is_filled.store(false, Relaxed);
        std::mem::take(&mut clients)
    }
}

impl Sender<'_> {
    /// Tells a client's core that its mailbox is no longer empty.
    fn alert(self, client: &Arc<Client>) {
        let postbag = &self.server.clients.postbags[client.core];
        let mut clients = lock(&postbag.clients);
        clients.push(client.clone());
        if clients.len() == 1 {
            postbag.is_filled.store(true, Relaxed);
            drop(clients);
            if client.core != self.core {
                self.server.inboxes[client.core].send([Message::Mail]);
            }
        }
    }
}
