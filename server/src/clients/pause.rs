//! CLIENT PAUSE. A held client's connection sleeps until mail tells it to look again.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ahash::AHashMap;

use super::{Client, Sender, lock};
use crate::commands::{Command, Flag, Run};
use crate::protocol::Args;
use crate::scripts::{self, Named};
use crate::server::Server;
use crate::shard::Session;

#[derive(Default)]
pub struct Pause {
    is_on: Arc<AtomicBool>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Counted from the server's start.
    end: Duration,
    holds_reads: bool,
    held: AHashMap<u64, Arc<Client>>,
}

impl Pause {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(SeqCst)
    }

    /// For the shards, whose reads remove no expired key during a pause.
    pub fn flag(&self) -> Arc<AtomicBool> {
        self.is_on.clone()
    }

    /// How many clients wait for its end.
    pub fn held(&self) -> usize {
        lock(&self.state).held.len()
    }

    /// A pause that is on already can only become longer and stricter.
    pub fn start(&self, by: &Session, length: Duration, holds_reads: bool) {
        by.client.has_paused.store(true, Relaxed);
        let (mut state, now) = (lock(&self.state), by.server.started.elapsed());
        state.holds_reads = holds_reads || state.holds_reads && now < state.end;
        state.end = state.end.max(now + length);
        self.is_on.store(true, SeqCst);
    }

    pub fn end(&self, from: Sender<'_>) {
        self.end_if(from, |_| true);
    }

    /// Ends it if its time is up.
    pub fn tick(&self, from: Sender<'_>) {
        if self.is_on() {
            self.end_if(from, |state| state.end <= from.server.started.elapsed());
        }
    }

    fn end_if(&self, from: Sender<'_>, is_over: impl FnOnce(&State) -> bool) {
        let mut state = lock(&self.state);
        if !is_over(&state) {
            return;
        }
        self.is_on.store(false, SeqCst);
        let held = std::mem::take(&mut *state).held;
        held.values().for_each(|client| client.is_paused.store(false, Relaxed));
        drop(state);
        held.values().for_each(|client| client.nudge(from));
    }

    /// Whether a request must wait for its end. If so, the client [is paused](Client::is_paused).
    #[inline]
    pub fn holds(&self, session: &Session, command: &Command, args: Args<'_>) -> bool {
        self.is_on() && self.hold(session, command, args)
    }

    #[cold]
    fn hold(&self, session: &Session, command: &Command, args: Args<'_>) -> bool {
        let (server, client) = (&*session.server, &session.client);
        if server.clients.monitors.contains(client) {
            return false;
        }
        let writes = match command.run {
            Run::Exec => session.transaction.queued().any(|(it, args)| may_write(server, it, args)),
            _ => may_write(server, command, args),
        };
        let mut state = lock(&self.state);
        let is_held = (writes || state.holds_reads) && server.started.elapsed() < state.end;
        if is_held {
            client.is_paused.store(true, Relaxed);
            state.held.insert(client.id, client.clone());
        }
        is_held
    }

    /// For a client that has gone.
    pub(super) fn forget(&self, client: &Client) {
        if client.is_paused() {
            lock(&self.state).held.remove(&client.id);
        }
    }
}

/// As in Redis, this covers all that a replica would have to hear of.
fn may_write(server: &Server, command: &Command, args: Args<'_>) -> bool {
    match command.name {
        "eval" => !scripts::declares_no_writes(server, Named::Source(&args[1])),
        "evalsha" => !scripts::declares_no_writes(server, Named::Sha(&args[1])),
        "fcall" => !scripts::declares_no_writes(server, Named::Function(&args[1])),
        "publish" | "spublish" | "pfcount" => true,
        _ => command.has(Flag::Write),
    }
}
