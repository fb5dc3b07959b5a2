//! The clients that MONITOR has made watch all commands.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::time::{SystemTime, UNIX_EPOCH};

use shale_engine::internal::Db;

use super::{Client, Sender, read, write};
use crate::commands::{self, Command, Flag};
use crate::protocol::Args;

#[derive(Default)]
pub struct Monitors {
    clients: RwLock<Vec<Arc<Client>>>,
    has_any: AtomicBool,
}

/// Who gave a command.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Client(&'a Client),
    Script,
}

impl Monitors {
    #[inline]
    pub fn has_any(&self) -> bool {
        self.has_any.load(SeqCst)
    }

    pub fn contains(&self, client: &Client) -> bool {
        self.has_any() && read(&self.clients).iter().any(|it| it.id == client.id)
    }

    pub fn add(&self, client: &Arc<Client>) {
        let mut clients = write(&self.clients);
        clients.push(client.clone());
        self.has_any.store(true, SeqCst);
    }

    pub fn remove(&self, client: &Client) {
        let mut clients = write(&self.clients);
        clients.retain(|it| it.id != client.id);
        self.has_any.store(!clients.is_empty(), SeqCst);
    }
}

impl Sender<'_> {
    /// Shows a command to the monitors, if there are any.
    #[inline]
    pub fn show(self, source: Source<'_>, db: Db, command: &Command, args: Args<'_>) {
        if self.server.clients.monitors.has_any() {
            self.show_to_all(source, db, command, args);
        }
    }

    #[cold]
    fn show_to_all(self, source: Source<'_>, db: Db, command: &Command, args: Args<'_>) {
        if command.has(Flag::Admin) {
            return;
        }
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let source = match source {
            Source::Client(client) => client.peer.describe_for_monitor(),
            Source::Script => "lua".into(),
        };
        let mut line =
            format!("{}.{:06} [{db} {source}]", now.as_secs(), now.subsec_micros()).into_bytes();
        commands::redacted(command, args).for_each(|word| quote(word, &mut line));
        for client in read(&self.server.clients.monitors.clients).iter() {
            client.push(self, |reply, _| reply.status_bytes(&line));
        }
    }
}

/// Appends a space and the word, as redis-cli would take it.
fn quote(word: &[u8], line: &mut Vec<u8>) {
    line.extend(b" \"");
    for &byte in word {
        match byte {
            b'\\' | b'"' => line.extend([b'\\', byte]),
            b'\n' => line.extend(b"\\n"),
            b'\r' => line.extend(b"\\r"),
            b'\t' => line.extend(b"\\t"),
            7 => line.extend(b"\\a"),
            8 => line.extend(b"\\b"),
            b' '..=b'~' => line.push(byte),
            // Writing to a vector cannot fail.
            _ => _ = write!(line, "\\x{byte:02x}"),
        }
    }
    line.push(b'"');
}
