//! Tells subscribers, client-side caches and blocked clients of what happens to keys.

use shale_engine::internal::{Entry, Key, Loss};

use super::{Caller, Keyspace};
use crate::clients::{Class, Events, Sender};
use crate::commands::{Command, Flag, Result};
use crate::protocol::Args;
use crate::server::Server;

/// Who listens, as of the start of a part.
#[derive(Clone, Copy)]
pub struct Audience {
    pub(super) events: Events,
    /// Whether anybody does.
    pub(super) exists: bool,
}

impl Audience {
    #[inline]
    pub fn of(server: &Server) -> Self {
        let (events, clients) = (Events::audible(server), &server.clients);
        let others = clients.tracking.clients() | clients.blocked.count();
        Self { events, exists: usize::from(events.0) | others != 0 }
    }

    /// Whether the engines should name the keys that expire or are evicted.
    #[inline]
    pub fn wants_losses(self, Server { clients, .. }: &Server) -> bool {
        self.exists
            && (self.events.has_losses()
                || clients.tracking.clients() > 0
                || clients.blocked.wants_losses())
    }
}

impl<'a> Keyspace<'a> {
    pub fn sender(&self) -> Sender<'a> {
        Sender { server: self.server, core: self.core }
    }

    /// The id of the client that the command runs for, if it has been named.
    pub fn client_id(&self) -> Option<u64> {
        self.served.or(self.caller.map(|caller| caller.client.id))
    }

    /// Sends a keyspace notification, after the change that it is about.
    #[inline]
    pub fn notify(&mut self, class: Class, event: &'static str, key: &[u8]) {
        if self.audience.events.has(class) {
            self.audience.events.send(self.sender(), event, self.db, key);
        }
    }

    /// Whether a step may have to be followed by tracking, or by the serving of blocked clients.
    #[inline]
    pub(in crate::shard) fn is_attended(&self) -> bool {
        self.caller.is_some() | self.has_ready()
    }

    /// Enters what a command has read for the client's cache. No write may have come in between.
    #[inline]
    pub(in crate::shard) fn track(&self, command: &Command, args: Args<'_>) {
        if self.caller.is_some_and(|it| it.tracker.is_some()) && command.has(Flag::ReadOnly) {
            command
                .key_positions(args)
                .for_each(|position| self.track_key(self.key(&args[position])));
        }
    }

    pub(in crate::shard) fn track_key(&self, key: Key<'_>) {
        if let Some(Caller { tracker: Some(tracker), .. }) = self.caller {
            self.sender().note_read(tracker, key);
        }
    }

    /// Whether a write to the key would be the one that creates it, as far as anyone cares.
    #[inline(always)]
    pub(super) fn would_be_new(&mut self, key: &[u8]) -> bool {
        self.audience.events.has(Class::New) && self.is_absent(key)
    }

    /// [`Keyspace::set`] for a command that in Redis deletes the old key, so that the key is new.
    pub fn set_anew(&mut self, key: &[u8], entry: Entry<'_>) -> Result {
        let replaces = self.audience.events.has(Class::New) && self.exists(key);
        self.set(key, entry)?;
        if replaces {
            self.notify(Class::New, "new", key);
        }
        Ok(())
    }

    /// Goes before a lookup for the client.
    #[inline(always)]
    pub(super) fn notify_of_miss(&mut self, key: &[u8]) {
        if self.audience.events.has(Class::Miss) && self.is_absent(key) {
            self.notify(Class::Miss, "keymiss", key);
        }
    }

    #[cold]
    fn is_absent(&mut self, key: &[u8]) -> bool {
        let is_absent = !self.exists(key);
        self.report_losses();
        is_absent
    }

    #[inline(never)]
    pub(super) fn report_write(&mut self, key: Key<'_>, is_new: bool) {
        self.report_losses();
        if is_new {
            self.notify(Class::New, "new", key.bytes);
        }
        let writer = self.client_id();
        self.report_change(key, writer);
        if writer.is_none() {
            // Nobody knows where its batch ends.
            self.sender().broadcast(None);
        }
    }

    fn report_change(&mut self, key: Key<'_>, writer: Option<u64>) {
        if self.server.clients.tracking.clients() > 0 {
            self.sender().invalidate(key, writer);
        }
        self.mark_ready(key);
    }

    /// Has the clients that wait for a key try again, though it was not written.
    pub fn wake(&mut self, key: &[u8]) {
        self.mark_ready(self.key(key));
    }

    fn mark_ready(&mut self, key: Key<'_>) {
        let (clients, slot) = (&self.server.clients, (self.db, key.hash));
        if clients.blocked.may_wait_on(key.hash) && self.ready.last() != Some(&slot) {
            self.ready.push(slot);
        }
    }

    /// Follows a change to a collection, which may have removed it.
    #[inline(never)]
    pub(super) fn report_edit(&mut self, class: Class, event: &'static str, key: &[u8]) {
        self.notify(class, event, key);
        if self.audience.events.has(Class::Generic) && !self.exists(key) {
            self.notify(Class::Generic, "del", key);
        }
    }

    /// Passes on the keys that have expired or were evicted.
    pub fn report_losses(&mut self) {
        let mut has_any = false;
        for index in 0..self.stores.len() {
            for Loss { db, key, is_expired } in self.stores[index].engine.take_losses() {
                has_any = true;
                self.within(db, |db| {
                    match is_expired {
                        true => db.notify(Class::Expired, "expired", &key),
                        false => db.notify(Class::Evicted, "evicted", &key),
                    }
                    db.report_change(db.key(&key), None);
                });
            }
        }
        if has_any {
            self.sender().broadcast(None);
        }
    }

    /// Follows a flush or a swap.
    pub(super) fn report_upheaval(&mut self) {
        if self.server.clients.blocked.count() > 0 {
            self.ready = self.server.clients.blocked.slots();
        }
    }
}
