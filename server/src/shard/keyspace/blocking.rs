//! Blocking a client, and running its command again right after the write that it waits for.

use std::sync::Arc;
use std::time::Instant;

use super::{Caller, Keyspace, Shortage};
use crate::acl::{Context, Denial, User};
use crate::clients::{Client, Slot, Wait};
use crate::commands::{Block, Command, Error, Flag, Run};
use crate::protocol::{Args, Reply, Requests, Resp};

/// The keys that commands may touch, beyond those that they name.
#[derive(Clone, Copy)]
pub enum Extent<'a> {
    Nothing,
    /// In order.
    Claimed(&'a [Slot]),
    Everything,
}

/// What came of a look at one blocked client.
#[derive(PartialEq, Eq)]
enum Attempt {
    Made,
    KeyIsGone,
    OutOfReach,
    HungUp,
}

impl Keyspace<'_> {
    /// Whether the command may end with `Error::Blocked`. It may not in a transaction or a script.
    pub fn may_block(&self) -> bool {
        self.served.is_some() || self.caller.is_some() && !self.is_admitted && !self.is_in_script
    }

    #[cold]
    pub(in crate::shard) fn block(
        &mut self,
        (command, args): (&'static Command, Args<'_>),
        resp: Resp,
        Block { keys, kind, wakes_on_loss, deadline, replacements }: Block,
    ) {
        let Some(Caller { client, tracker, is_muted }) = self.caller else { return };
        let mut words: Vec<_> = args.iter().collect();
        replacements.iter().for_each(|(position, word)| words[*position] = word);
        let mut request = Requests::default();
        request.append(words.into_iter());
        let wait = Wait {
            is_wide: command.key_positions(args).any(|position| args[position] != args[keys.start]),
            keys: keys.map(|position| (self.key(&args[position]).hash, position)).collect(),
            db: self.db,
            serial: 0,
            is_muted: *is_muted,
            tracker: tracker.clone().filter(|_| command.has(Flag::ReadOnly)),
            command,
            request,
            resp,
            kind,
            wakes_on_loss,
            deadline,
        };
        self.server.clients.blocked.add(client, wait);
    }

    #[inline]
    pub(in crate::shard) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Serves the clients that wait for the keys written so far, first come first served. A key
    /// goes to `unserved` when it is the turn of a client whose other keys are out of reach.
    #[inline(never)]
    pub(in crate::shard) fn serve(&mut self, extent: Extent<'_>, unserved: &mut Vec<Slot>) {
        // These commands move data and add none, and nobody could run them again after a wait.
        let trust = Shortage::Trust { baseline: usize::MAX };
        let before = (self.db, self.caller.take(), std::mem::replace(&mut self.shortage, trust));
        while self.has_ready() {
            for slot in std::mem::take(&mut self.ready) {
                if !self.serve_queue(slot, extent) {
                    unserved.push(slot);
                }
            }
        }
        (self.db, self.caller, self.shortage) = before;
    }

    fn serve_queue(&mut self, slot: Slot, extent: Extent<'_>) -> bool {
        let mut serial = 0;
        while let Some(next) = self.server.clients.blocked.next(slot, serial) {
            let (client, goes_on_without_key);
            (serial, client, goes_on_without_key) = next;
            match self.attempt(&client, serial, slot, extent) {
                Attempt::KeyIsGone if !goes_on_without_key => break,
                Attempt::OutOfReach => return false,
                Attempt::HungUp => self.sender().abandon(&client),
                _ => {}
            }
        }
        true
    }

    fn attempt(
        &mut self,
        client: &Arc<Client>,
        serial: u64,
        slot: Slot,
        extent: Extent<'_>,
    ) -> Attempt {
        let (mut attempt, user, mut denied) = (Attempt::Made, client.identity.restrictions(), None);
        self.sender().unblock(client, |wait, reply| {
            let waited_on = wait.keys.iter().find(|key| wait.serial == serial && key.0 == slot.1);
            let Some(&(_, position)) = waited_on else { return false };
            if self.is_beyond_loan(wait.args().at(position)) {
                return false;
            }
            self.db = wait.db;
            let kind = self.peek(wait.args().at(position)).map(|entry| entry.kind);
            attempt = match kind {
                None if !wait.wakes_on_loss => Attempt::KeyIsGone,
                Some(kind) if kind != wait.kind && !wait.wakes_on_loss => Attempt::Made,
                _ if !self.has_keys_of(wait, extent) => Attempt::OutOfReach,
                // Its own core may not have read the end of the stream yet.
                _ if (client.peer.has_hung_up)() => Attempt::HungUp,
                // Its user's rules may have changed since it blocked.
                _ => {
                    denied = user.as_ref().and_then(|user| self.deny(user, wait, reply));
                    return denied.is_some() || self.run_again(client, wait, reply);
                }
            };
            false
        });
        // The log describes the client, for which its wait must be unlocked.
        if let Some((user, (denial, request))) = user.as_ref().zip(denied) {
            let (server, args) = (self.server, request.args(request.range(0)));
            server.acl.log.note_denial(server, (client, user), Context::Request, (denial, args));
        }
        attempt
    }

    /// Answers a waiting command with an error, if its user may not run it.
    fn deny(&self, user: &User, wait: &Wait, reply: &mut Reply) -> Option<(Denial, Requests)> {
        let denial = user.denial(wait.command, wait.args())?;
        let error = denial.to_error("NOPERM ", user, wait.args());
        self.stats.reject(Some(wait.command), &error, reply);
        Some((denial, wait.request.clone()))
    }

    fn has_keys_of(&self, wait: &Wait, extent: Extent<'_>) -> bool {
        match extent {
            _ if !wait.is_wide => true,
            Extent::Nothing => false,
            Extent::Claimed(slots) => wait.command.key_positions(wait.args()).all(|position| {
                slots.binary_search(&(wait.db, self.key(wait.args().at(position)).hash)).is_ok()
            }),
            Extent::Everything => true,
        }
    }

    /// Says whether the command has an answer now.
    fn run_again(&mut self, client: &Client, wait: &Wait, reply: &mut Reply) -> bool {
        let Run::Keys(run) = wait.command.run else { return false };
        let started = Instant::now();
        self.served = Some(client.id);
        let result = run(self, wait.args(), reply);
        self.sender().broadcast(self.served.take());
        match result {
            Err(Error::Blocked(_)) => return false,
            Err(error) => {
                reply.clear();
                self.stats.fail(wait.command, &error, reply);
            }
            Ok(()) => {}
        }
        // The write that has woken it has also ended the tracking of that key.
        if let Some(tracker) = &wait.tracker {
            let keys = wait.keys.iter().map(|&(_, position)| self.key(wait.args().at(position)));
            keys.for_each(|key| self.sender().note_read(tracker, key));
        }
        self.sender().note_call(client, (wait.command, wait.args()), started.elapsed());
        true
    }
}
