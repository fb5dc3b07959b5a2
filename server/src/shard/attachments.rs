//! What a session has in the shared registries: subscriptions, tracking and a wait.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Core, Session};
use crate::clients::{Client, Mail, Sender, Topic, Tracker, TrackingMode, TrackingOptions};
use crate::commands::{Error, Result};
use crate::protocol::{Args, Reply};

/// The most memory that one connection's subscriptions may take, and what each does besides its name.
const MAX_SUBSCRIBED: usize = 256 << 20;
const SUBSCRIPTION_OVERHEAD: usize = 256;

#[derive(Default)]
pub struct Subscriptions {
    /// By topic.
    names: [BTreeSet<Box<[u8]>>; 3],
    bytes: usize,
}

/// The client that commands run for, where that matters.
#[derive(Clone)]
pub struct Caller {
    pub client: Arc<Client>,
    /// If what they read is to be tracked.
    pub tracker: Option<Arc<Tracker>>,
    pub is_muted: bool,
}

impl Session {
    pub fn sender(&self) -> Sender<'_> {
        Sender { server: &self.server, core: self.core }
    }

    pub(super) fn caller(&self) -> Caller {
        Caller {
            client: self.client.clone(),
            tracker: self.tracker_of_reads().cloned(),
            is_muted: self.is_muted,
        }
    }

    /// Follows a change to anything that other cores see of it.
    pub fn update_profile(&mut self) {
        let mut profile = self.client.profile();
        (profile.db, profile.resp) = (self.db, self.resp);
        profile.is_in_transaction = self.transaction.is_open();
        profile.subscriptions = self.subscription_counts();
        self.client
            .activity
            .subscriptions
            .set(self.subscriptions.as_ref().map_or(0, |it| it.bytes));
        self.client.set_dialect(self.resp, self.subscriptions.is_some());
    }

    pub fn subscription_counts(&self) -> [usize; 3] {
        self.subscriptions.as_ref().map_or([0; 3], |it| it.names.each_ref().map(BTreeSet::len))
    }

    pub fn subscribed_to(&self, topic: Topic) -> Vec<Box<[u8]>> {
        self.subscriptions.iter().flat_map(|it| &it.names[topic as usize]).cloned().collect()
    }

    pub fn check_room_to_subscribe(&self, names: Args<'_>) -> Result {
        let held = self.subscriptions.as_ref().map_or(0, |it| it.bytes);
        if held + names.size() + names.len() * SUBSCRIPTION_OVERHEAD > MAX_SUBSCRIBED {
            return Err(Error::Fixed("ERR a connection's subscriptions may take 256 MiB at most"));
        }
        Ok(())
    }

    pub fn subscribe(&mut self, topic: Topic, name: &[u8]) {
        let subscriptions = self.subscriptions.get_or_insert_default();
        if subscriptions.names[topic as usize].insert(name.into()) {
            subscriptions.bytes += name.len() + SUBSCRIPTION_OVERHEAD;
            self.is_screened = true;
            self.update_profile();
            self.server.clients.channels.subscribe(topic, name, &self.client);
            self.confirm_subscription(topic, name);
        }
    }

    pub fn unsubscribe(&mut self, topic: Topic, name: &[u8]) {
        let Some(subscriptions) = &mut self.subscriptions else { return };
        if subscriptions.names[topic as usize].remove(name) {
            subscriptions.bytes -= name.len() + SUBSCRIPTION_OVERHEAD;
            self.subscriptions.take_if(|it| it.bytes == 0);
            self.server.clients.channels.unsubscribe(topic, name, &self.client);
            self.update_profile();
        }
    }

    /// Puts its mail before a reply after which it would be out of place.
    pub fn take_last_messages(&mut self, reply: &mut Reply) {
        if !self.is_in_exec && self.client.has_mail() {
            self.is_closing |=
                matches!(self.client.take_mail(reply), Mail::Overflowed | Mail::Abandoned);
        }
    }

    pub fn start_tracking(&mut self, options: TrackingOptions) {
        let sizes = options.prefixes.iter().map(|prefix| prefix.len() + SUBSCRIPTION_OVERHEAD);
        self.client.activity.prefixes.set(sizes.sum());
        self.tracker = Some(self.server.clients.tracking.start(&self.client, options));
        self.is_screened = true;
    }

    pub fn stop_tracking(&mut self) {
        self.client.activity.prefixes.set(0);
        self.tracker.take().inspect(|tracker| self.server.clients.tracking.stop(tracker));
        self.is_caching_marked = false;
    }

    fn tracker_of_reads(&self) -> Option<&Arc<Tracker>> {
        self.tracker.as_ref().filter(|tracker| match tracker.mode() {
            TrackingMode::Reads => true,
            TrackingMode::OptIn => self.is_caching_marked,
            TrackingMode::OptOut => !self.is_caching_marked,
            TrackingMode::Broadcast => false,
        })
    }

    /// Says whether it was no monitor before.
    pub fn start_monitoring(&mut self) -> bool {
        let is_new = !std::mem::replace(&mut self.is_monitor, true);
        if is_new {
            self.is_screened = true;
            self.server.clients.monitors.add(&self.client);
        }
        is_new
    }

    /// Ends its subscriptions, its tracking and its monitoring.
    pub fn detach(&mut self) {
        if std::mem::take(&mut self.is_monitor) {
            self.server.clients.monitors.remove(&self.client);
        }
        for topic in [Topic::Channel, Topic::Pattern, Topic::ShardChannel] {
            self.subscribed_to(topic).iter().for_each(|name| self.unsubscribe(topic, name));
        }
        self.stop_tracking();
    }

    /// Follows a command that may have blocked.
    pub(super) fn note_wait(&mut self, core: &Core) {
        self.wait = self.client.with_wait(|wait| {
            self.client.activity.blocked_request.set(wait.request.size());
            wait.deadline
        });
        if let Some(Some(deadline)) = self.wait {
            core.timeouts.borrow_mut().insert((deadline, self.client.id), self.client.clone());
        }
    }

    /// If not, the reply to a command that blocked has been put in its mailbox.
    #[inline]
    pub fn is_blocked(&mut self, core: &Core) -> bool {
        if let Some(deadline) = self.wait
            && self.client.with_wait(|_| ()).is_none()
        {
            deadline.inspect(|&deadline| {
                _ = core.timeouts.borrow_mut().remove(&(deadline, self.client.id))
            });
            self.wait = None;
        }
        self.wait.is_some()
    }

    /// For a client that has gone. It must come before the socket is closed.
    pub fn stop_waiting(&mut self, core: &Core) {
        if self.wait.is_some() {
            self.sender().abandon(&self.client);
            self.is_blocked(core);
            core.look_for_mail();
        }
    }

    /// Takes it out of the other registries.
    pub fn close(&mut self) {
        self.detach();
        self.server.clients.remove(&self.client);
    }
}

impl Core {
    /// Answers the blocked clients whose time is up.
    #[inline(never)]
    pub(super) fn time_out(&self) {
        let (mut timeouts, now) = (self.timeouts.borrow_mut(), self.now());
        while let Some(entry) = timeouts.first_entry().filter(|entry| entry.key().0 < now) {
            Sender { server: &self.server, core: self.id }.interrupt(&entry.remove(), None);
        }
    }
}

impl Sender<'_> {
    /// Ends a client's wait with an error, or else as a timeout does. Says whether it was blocked.
    pub fn interrupt(self, client: &Arc<Client>, error: Option<Error>) -> bool {
        self.unblock(client, |wait, reply| {
            match error {
                Some(error) => self.server.stats[self.core].fail(wait.command, &error, reply),
                None => reply.null_array(),
            }
            self.note_call(client, (wait.command, wait.args()), Duration::ZERO);
            true
        })
    }
}
