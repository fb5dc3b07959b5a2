//! The latest commands that took long.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use crate::clients::Client;
use crate::commands::{self, Command};
use crate::locks::lock;
use crate::protocol::Args;

/// How much of a request is kept, as in Redis.
const MAX_WORDS: usize = 32;
const MAX_WORD: usize = 128;

#[derive(Clone)]
pub struct SlowEntry {
    pub id: u64,
    pub time: SystemTime,
    pub elapsed: Duration,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub name: Box<[u8]>,
}

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<SlowEntry>,
    next_id: u64,
}

impl SlowLog {
    /// Afterwards it has `max_len` entries at most.
    #[cold]
    pub fn add(
        &self,
        client: &Client,
        (command, args): (&Command, Args<'_>),
        elapsed: Duration,
        max_len: usize,
    ) {
        let shown = if args.len() > MAX_WORDS { MAX_WORDS - 1 } else { MAX_WORDS };
        let mut words: Vec<_> =
            commands::redacted(command, args).take(shown).map(shortened).collect();
        if args.len() > MAX_WORDS {
            words.push(format!("... ({} more arguments)", args.len() - shown).into());
        }
        let (address, name) =
            (client.peer.describe(), client.profile().name.clone().unwrap_or_default());
        let mut entries = lock(&self.0);
        let entry = SlowEntry {
            id: entries.next_id,
            time: SystemTime::now(),
            elapsed,
            words,
            address,
            name,
        };
        entries.next_id += 1;
        entries.newest_first.push_front(entry);
        entries.newest_first.truncate(max_len);
    }

    pub fn newest(&self, count: usize) -> Vec<SlowEntry> {
        lock(&self.0).newest_first.iter().take(count).cloned().collect()
    }

    pub fn len(&self) -> usize {
        lock(&self.0).newest_first.len()
    }

    /// Drops what a limit that has fallen leaves no room for.
    pub fn trimmed(&self, max_len: usize) -> &Self {
        lock(&self.0).newest_first.truncate(max_len);
        self
    }

    pub fn clear(&self) {
        lock(&self.0).newest_first = VecDeque::new();
    }
}

fn shortened(word: &[u8]) -> Vec<u8> {
    match word.len().saturating_sub(MAX_WORD) {
        0 => word.into(),
        more => [&word[..MAX_WORD], format!("... ({more} more bytes)").as_bytes()].concat(),
    }
}
