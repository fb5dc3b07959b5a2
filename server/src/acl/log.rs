//! ACL LOG, and the counts of what was denied.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{SystemTime, UNIX_EPOCH};

use super::{Denial, Reason, User};
use crate::clients::Client;
use crate::commands::describe_client;
use crate::config::Tunable;
use crate::locks::lock;
use crate::protocol::Args;
use crate::server::Server;
use crate::stats::Counter;

/// An event adds to one of the newest entries if that is about the same and no older than this.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: i64 = 60_000;
/// The most of a name, and of a client's description, that an entry keeps.
const MAX_TEXT: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Context {
    Request,
    Transaction,
    Script,
}

impl Context {
    pub fn name(self) -> &'static str {
        ["toplevel", "multi", "lua"][self as usize]
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Event {
    pub reason: Reason,
    pub context: Context,
    pub object: Box<[u8]>,
    pub user: Box<[u8]>,
}

#[derive(Clone)]
pub struct Entry {
    pub id: usize,
    pub event: Event,
    pub count: usize,
    /// The last one's description.
    pub client: Box<[u8]>,
    /// In Unix milliseconds.
    pub created: i64,
    pub updated: i64,
}

impl Entry {
    pub fn age_in_seconds(&self) -> f64 {
        (now() - self.updated) as f64 / 1000.0
    }
}

#[derive(Default)]
pub struct Log {
    /// The newest first, and the number of the next.
    entries: Mutex<(VecDeque<Entry>, usize)>,
    /// By [`Reason`].
    totals: [Counter; 4],
}

fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64
}

fn shortened(text: &[u8]) -> Box<[u8]> {
    text[..text.len().min(MAX_TEXT)].into()
}

impl Log {
    /// The client's wait must not be locked, since its description looks at that.
    #[cold]
    pub fn note_denial(
        &self,
        server: &Server,
        (client, user): (&Client, &User),
        context: Context,
        (denial, args): (Denial, Args<'_>),
    ) {
        let (object, user) = (shortened(denial.object(args)), shortened(&user.name));
        self.add(server, Some(client), Event { reason: denial.reason, context, object, user });
    }

    #[cold]
    pub(super) fn note_wrong_password(
        &self,
        server: &Server,
        client: Option<&Client>,
        context: Context,
        (command, user): (&[u8], &[u8]),
    ) {
        let (object, user) = (shortened(command), shortened(user));
        self.add(server, client, Event { reason: Reason::Auth, context, object, user });
    }

    fn add(&self, server: &Server, client: Option<&Client>, event: Event) {
        self.totals[event.reason as usize].add_shared(1);
        let description = client.map(|client| describe_client(server, client)).unwrap_or_default();
        let (client, now) = (shortened(description.as_bytes()), now());
        let (entries, next_id) = &mut *lock(&self.entries);
        let is_alike = |it: &Entry| it.event == event && (now - it.updated).abs() <= GROUPED_MILLIS;
        let alike = entries.iter().take(GROUPED_ENTRIES).position(is_alike);
        let entry = match alike.and_then(|index| entries.remove(index)) {
            Some(old) => Entry { count: old.count + 1, client, updated: now, ..old },
            None => {
                *next_id += 1;
                Entry { id: *next_id - 1, event, count: 1, client, created: now, updated: now }
            }
        };
        entries.push_front(entry);
        entries.truncate(server.tunables.get(Tunable::AcllogMaxLen) as usize);
    }

    pub fn newest(&self, count: usize) -> Vec<Entry> {
        lock(&self.entries).0.iter().take(count).cloned().collect()
    }

    pub fn clear(&self) {
        lock(&self.entries).0 = VecDeque::new();
    }

    pub(super) fn totals(&self) -> [(&'static str, u64); 4] {
        [
            ("acl_access_denied_auth", Reason::Auth),
            ("acl_access_denied_cmd", Reason::Command),
            ("acl_access_denied_key", Reason::Key),
            ("acl_access_denied_channel", Reason::Channel),
        ]
        .map(|(name, reason)| (name, self.totals[reason as usize].get()))
    }

    pub(super) fn reset_totals(&self) {
        self.totals.iter().for_each(Counter::reset);
    }
}
