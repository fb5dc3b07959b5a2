//! The side of a connection that other cores see.

use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use shale_engine::internal::Db;

use super::{Sender, Wait, lock};
use crate::acl::Identity;
use crate::config::Tunable;
use crate::protocol::{Mark, Reply, Resp};
use crate::shard::ShardId;

/// The most mail that may wait for a client, whatever the settings are.
const MAX_MAIL: usize = 256 << 20;

pub struct Client {
    pub id: u64,
    pub core: ShardId,
    pub peer: Peer,
    pub connected: Instant,
    pub identity: Identity,
    profile: Mutex<Profile>,
    mailbox: Mutex<Mailbox>,
    has_mail: AtomicBool,
    pub(super) wait: Mutex<Option<Wait>>,
}

/// What kind of listener a client came in by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Door {
    #[default]
    Redis,
    Memcached,
    /// The port of one shard, as a node of a cluster.
    Node(ShardId),
}

/// A connection on its way from a listener to a worker.
pub struct Arrival {
    pub socket: TcpStream,
    pub id: u64,
    pub door: Door,
}

/// The other end of the socket.
pub struct Peer {
    pub door: Door,
    pub address: Option<SocketAddr>,
    pub local_address: Option<SocketAddr>,
    /// Asks the kernel. It is called only while the client is blocked, and so still has its socket.
    pub has_hung_up: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Default for Peer {
    fn default() -> Self {
        Self {
            door: Door::default(),
            address: None,
            local_address: None,
            has_hung_up: Box::new(|| false),
        }
    }
}

impl Peer {
    /// Whether it is on this machine.
    pub fn is_local(&self) -> bool {
        self.address.is_none_or(|address| address.ip().to_canonical().is_loopback())
    }

    /// Its address, as in CLIENT LIST and SLOWLOG.
    pub fn describe(&self) -> String {
        self.address.map(|it| it.to_string()).unwrap_or_default()
    }

    pub fn describe_for_monitor(&self) -> String {
        self.describe()
    }
}

/// What CLIENT LIST shows.
#[derive(Clone, Default)]
pub struct Profile {
    pub name: Option<Box<[u8]>>,
    pub library_name: Option<Box<[u8]>>,
    pub library_version: Option<Box<[u8]>>,
    pub db: Db,
    pub resp: Resp,
    /// By [`Topic`](super::Topic).
    pub subscriptions: [usize; 3],
    pub is_in_transaction: bool,
}

#[derive(Default)]
struct Mailbox {
    mail: Reply,
    bytes: usize,
    is_subscriber: bool,
    verdict: Mail,
}

/// What a connection is to do, besides sending its mail.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mail {
    #[default]
    Nothing,
    /// Check that the client keeps up.
    Pushes { is_subscriber: bool },
    /// Close, since mail was dropped.
    Overflowed,
    /// Close, since the client hung up while it was blocked.
    Abandoned,
}

impl Client {
    pub fn new(id: u64, core: ShardId, peer: Peer) -> Arc<Self> {
        Arc::new(Self {
            id,
            core,
            peer,
            connected: Instant::now(),
            identity: Identity::default(),
            profile: Mutex::default(),
            mailbox: Mutex::default(),
            has_mail: AtomicBool::new(false),
            wait: Mutex::default(),
        })
    }

    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        lock(&self.profile)
    }

    /// Tells senders how to write to it.
    pub fn set_dialect(&self, resp: Resp, is_subscriber: bool) {
        let mut mailbox = lock(&self.mailbox);
        (mailbox.mail.resp, mailbox.is_subscriber) = (resp, is_subscriber);
    }

    /// Adds what `write` writes, which is also told whether the client is a subscriber.
    pub(super) fn push(self: &Arc<Self>, from: Sender<'_>, write: impl FnOnce(&mut Reply, bool)) {
        self.change_mailbox(from, |mailbox| {
            let (start, is_subscriber) = (mailbox.mail.mark(), mailbox.is_subscriber);
            write(&mut mailbox.mail, is_subscriber);
            mailbox.bytes += mailbox.mail.len_since(start);
            mailbox.verdict = Mail::Pushes { is_subscriber };
            let limit = match from.server.tunables.get(Tunable::SubscriberHardLimit) as usize {
                limit @ 1..MAX_MAIL if is_subscriber => limit,
                _ => MAX_MAIL,
            };
            if mailbox.bytes > limit {
                (mailbox.mail, mailbox.verdict) = (Reply::default(), Mail::Overflowed);
            }
        });
    }

    /// Adds the reply to the command that it was blocked in.
    pub(super) fn answer(self: &Arc<Self>, from: Sender<'_>, reply: &Reply) {
        self.change_mailbox(from, |it| it.mail.append(reply, Mark::default(), reply.mark()));
    }

    /// Has its core close the connection.
    pub fn kill(self: &Arc<Self>, from: Sender<'_>) {
        self.abandon(from);
    }

    pub(super) fn abandon(self: &Arc<Self>, from: Sender<'_>) {
        self.change_mailbox(from, |mailbox| mailbox.verdict = Mail::Abandoned);
    }

    fn change_mailbox(self: &Arc<Self>, from: Sender<'_>, change: impl FnOnce(&mut Mailbox)) {
        let mut mailbox = lock(&self.mailbox);
        if matches!(mailbox.verdict, Mail::Overflowed | Mail::Abandoned) {
            return;
        }
        change(&mut mailbox);
        if !self.has_mail() {
            self.has_mail.store(true, Relaxed);
            drop(mailbox);
            from.alert(self);
        }
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Relaxed)
    }

    /// Moves the mail to the end of `out`. A verdict to close stays for the next call too.
    pub fn take_mail(&self, out: &mut Reply) -> Mail {
        let mut mailbox = lock(&self.mailbox);
        if matches!(mailbox.verdict, Mail::Overflowed | Mail::Abandoned) {
            return mailbox.verdict;
        }
        out.absorb(&mut mailbox.mail);
        mailbox.bytes = 0;
        self.has_mail.store(false, Relaxed);
        std::mem::take(&mut mailbox.verdict)
    }
}
