//! The side of a connection that other cores see.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use shale_engine::internal::Db;

use super::memory::Charges;
use super::{Activity, Peer, SMALL_OUTPUT, Sender, Wait, lock};
use crate::acl::Identity;
use crate::config::Tunable::{NormalHardLimit, SubscriberHardLimit};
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
    pub activity: Activity,
    pub(super) charges: Charges,
    profile: Mutex<Profile>,
    mailbox: Mutex<Mailbox>,
    has_mail: AtomicBool,
    /// Set under the lock of `wait`.
    is_killed: AtomicBool,
    pub(super) is_paused: AtomicBool,
    /// Whether it has begun a pause that it has yet to be told of.
    pub(super) has_paused: AtomicBool,
    /// By CLIENT NO-TOUCH.
    is_touchless: AtomicBool,
    pub(super) wait: Mutex<Option<Wait>>,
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
    /// By CLIENT NO-EVICT.
    pub is_unevictable: bool,
}

#[derive(Default)]
struct Mailbox {
    mail: Reply,
    /// While a blocked command is run again: the messages that are to follow its reply.
    deferred: Option<Reply>,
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
    Pushes,
    /// Close, since mail was dropped.
    Overflowed,
    /// Close, since the client was killed, or hung up while it was blocked.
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
            activity: Activity::default(),
            charges: Charges::default(),
            profile: Mutex::default(),
            mailbox: Mutex::default(),
            has_mail: AtomicBool::new(false),
            is_killed: AtomicBool::new(false),
            is_paused: AtomicBool::new(false),
            has_paused: AtomicBool::new(false),
            is_touchless: AtomicBool::new(false),
            wait: Mutex::default(),
        })
    }

    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        lock(&self.profile)
    }

    pub fn is_subscriber(&self) -> bool {
        self.profile().subscriptions != [0; 3]
    }

    /// Whether CLIENT PAUSE holds its next request.
    pub fn is_paused(&self) -> bool {
        self.is_paused.load(Relaxed)
    }

    pub fn take_has_paused(&self) -> bool {
        self.has_paused.swap(false, Relaxed)
    }

    /// Whether its reads leave the order of eviction as it is.
    #[inline]
    pub fn is_touchless(&self) -> bool {
        self.is_touchless.load(Relaxed)
    }

    pub fn set_touchless(&self, is_touchless: bool) {
        self.is_touchless.store(is_touchless, Relaxed);
    }

    /// Takes back what CLIENT SETNAME, NO-EVICT and NO-TOUCH have set.
    pub fn reset(&self) {
        let mut profile = self.profile();
        (profile.name, profile.is_unevictable) = (None, false);
        self.set_touchless(false);
    }

    /// Whether it waits for keys or for the end of a pause.
    pub fn is_waiting(&self) -> bool {
        self.is_paused() || self.with_wait(|_| ()).is_some()
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Relaxed)
    }

    /// Tells senders how to write to it.
    pub fn set_dialect(&self, resp: Resp, is_subscriber: bool) {
        let mut mailbox = lock(&self.mailbox);
        (mailbox.mail.resp, mailbox.is_subscriber) = (resp, is_subscriber);
    }

    /// Adds what `write` writes, which is also told whether the client is a subscriber.
    pub(super) fn push(self: &Arc<Self>, from: Sender<'_>, write: impl FnOnce(&mut Reply, bool)) {
        self.change_mailbox(from, |mailbox| {
            let mail = mailbox.deferred.as_mut().unwrap_or(&mut mailbox.mail);
            let (start, is_subscriber) = (mail.mark(), mailbox.is_subscriber);
            write(mail, is_subscriber);
            mailbox.bytes += mail.len_since(start);
            mailbox.verdict = Mail::Pushes;
            let class = if is_subscriber { SubscriberHardLimit } else { NormalHardLimit };
            let limit = match from.server.tunables.get(class) as usize {
                0 => MAX_MAIL,
                limit => limit.clamp(SMALL_OUTPUT, MAX_MAIL),
            };
            if mailbox.bytes > limit {
                (mailbox.mail, mailbox.verdict) = (Reply::default(), Mail::Overflowed);
            }
        });
    }

    /// Adds the reply to the command that it is blocked in, if `run` gives one, and after it the
    /// messages that have come meanwhile. Says whether there was a reply.
    pub(super) fn answer(
        self: &Arc<Self>,
        from: Sender<'_>,
        run: impl FnOnce() -> Option<Reply>,
    ) -> bool {
        let mut mailbox = lock(&self.mailbox);
        let resp = mailbox.mail.resp;
        mailbox.deferred.insert(Reply::default()).resp = resp;
        drop(mailbox);
        let reply = run();
        let mut mailbox = lock(&self.mailbox);
        let mut deferred = mailbox.deferred.take().unwrap_or_default();
        if reply.is_some() || !deferred.is_empty() {
            self.change_locked(mailbox, from, |mailbox| {
                reply.iter().for_each(|it| mailbox.mail.append(it, Mark::default(), it.mark()));
                if !deferred.is_empty() {
                    mailbox.mail.absorb(&mut deferred);
                    mailbox.verdict = Mail::Pushes;
                }
            });
        }
        reply.is_some()
    }

    /// Has its core close the connection. From now on it starts no batch, is in no list, and is
    /// handed no element. It has a moment to take the replies to what has run.
    pub fn kill(self: &Arc<Self>, from: Sender<'_>) {
        let mut wait = lock(&self.wait);
        self.is_killed.store(true, Relaxed);
        wait.take().inspect(|wait| from.server.clients.blocked.remove(wait));
        self.abandon(from);
        drop(wait);
        from.server.clients.remove(self);
    }

    /// Has its connection look at what it waits for.
    pub(super) fn nudge(self: &Arc<Self>, from: Sender<'_>) {
        self.change_mailbox(from, |_| {});
    }

    pub(super) fn abandon(self: &Arc<Self>, from: Sender<'_>) {
        self.change_mailbox(from, |mailbox| mailbox.verdict = Mail::Abandoned);
    }

    fn change_mailbox(self: &Arc<Self>, from: Sender<'_>, change: impl FnOnce(&mut Mailbox)) {
        self.change_locked(lock(&self.mailbox), from, change);
    }

    fn change_locked(
        self: &Arc<Self>,
        mut mailbox: MutexGuard<'_, Mailbox>,
        from: Sender<'_>,
        change: impl FnOnce(&mut Mailbox),
    ) {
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
        out.absorb(&mut mailbox.mail);
        mailbox.bytes = 0;
        if matches!(mailbox.verdict, Mail::Overflowed | Mail::Abandoned) {
            return mailbox.verdict;
        }
        self.has_mail.store(false, Relaxed);
        std::mem::take(&mut mailbox.verdict)
    }

    /// The bytes of the messages that its core has yet to take.
    pub fn mail_size(&self) -> usize {
        lock(&self.mailbox).bytes
    }

    /// Frees the buffer of an empty mailbox.
    pub fn trim_mailbox(&self) {
        let mail = &mut lock(&self.mailbox).mail;
        if mail.is_empty() {
            mail.resp = std::mem::take(mail).resp;
        }
    }
}
