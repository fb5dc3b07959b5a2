//! The slow way into a batch, for unusual commands, sessions and states of the server.
//!
//! A batch's parts run in any order in real time. So where a command has effects outside the
//! keyspace, it starts a new batch rather than overtake the commands before it.

use std::ops::Range;

use super::batch::{Batch, Offer, is_pressed};
use super::loans::Scope;
use super::part::Task;
use super::route::{Reach, Route, by_keys};
use super::steps::Step;
use super::{Replies, Session};
use crate::clients::{Events, Source};
use crate::commands::{self, Command, Error, Flag, Run};
use crate::protocol::{Args, Requests, Resp};

impl Session {
    /// Whether all its requests need screening now.
    #[inline]
    pub(super) fn needs_screening(&mut self) -> bool {
        let is_restricted = self.is_restricted();
        let server = &*self.server;
        self.is_loading
            || is_restricted
            || server.clients.monitors.has_any()
            || server.clients.pause.is_on()
            || self.replies != Replies::On
            || self.client.is_touchless()
            || self.gets_pushes()
            || server.clients.blocked.has_wide()
            || Events::audible(server).has_actions()
            || server.scripts.busy().is_some()
            || server.snapshots.objection_to_writes().is_some()
    }

    #[inline]
    pub(super) fn gets_pushes(&self) -> bool {
        self.tracker.is_some() || self.subscriptions.is_some() || self.is_monitor
    }

    pub fn set_replies(&mut self, replies: Replies) {
        (self.replies, self.is_screened) = (replies, true);
    }

    /// Has the rest of the batch screened, since what the session may do has changed.
    pub fn screen_the_rest(&mut self) {
        self.is_screened = true;
    }

    /// Whether a command checks its user's rights as it runs, for keys that it does not name.
    pub(super) fn is_checked_while_running(&mut self, command: &Command) -> bool {
        matches!(command.run, Run::Script(..) | Run::KeysOrAll(..)) && self.is_restricted()
    }

    /// Whether it can be sent nothing but messages, since RESP2 could not tell them from replies.
    pub fn only_listens(&self) -> bool {
        self.resp == Resp::Two && self.subscriptions.is_some()
    }

    /// Why it may not run a command now.
    fn objection(&mut self, command: &Command, args: Args<'_>) -> Option<Error> {
        if let Some(error) = self.denial(command, args) {
            return Some(error);
        }
        if let Some(error) =
            self.server.cluster.as_ref().and_then(|it| it.objection(self, command, args))
        {
            return Some(error);
        }
        if let Some(error) = self.objection_of_snapshots(command) {
            return Some(error);
        }
        if self.is_monitor
            && (command.has(Flag::Write)
                || command.has(Flag::ReadOnly)
                || matches!(command.run, Run::Script(..)))
        {
            return Some(Error::Fixed("ERR Replica can't interact with the keyspace"));
        }
        let name = command.name;
        if name == "debug"
            && let Err(error) = commands::check_debug_allowed(self)
        {
            return Some(error);
        }
        let suits_listeners =
            || name.ends_with("subscribe") || ["ping", "quit", "reset"].contains(&name);
        if self.only_listens() && !suits_listeners() {
            return Some(Error::quoting(
                "ERR Can't execute '",
                name.as_bytes(),
                "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            ));
        }
        if self.is_loading && !command.has(Flag::Loading) {
            return Some(commands::LOADING);
        }
        self.server.scripts.busy().filter(|_| !command.has(Flag::AllowBusy))
    }

    /// Whether a write could wake a client that needs further keys.
    pub(super) fn may_wake_wide(&self, command: &Command, args: Args<'_>) -> bool {
        let (blocked, hasher) = (&self.server.clients.blocked, &self.server.hasher);
        let other_db = || command.other_db.and_then(|find| find(args));
        (command.has(Flag::Write) || matches!(command.run, Run::Script(..)))
            && blocked.has_wide()
            && command.key_positions(args).any(|position| {
                let hash = hasher.key(&args[position]).hash;
                [self.db].into_iter().chain(other_db()).any(|db| blocked.has_wide_on((db, hash)))
            })
    }
}

impl Batch {
    /// Has `add` take a request, unless its reply and the batch's differ in whether they are sent.
    #[inline(never)]
    pub(super) fn with_muting(
        &mut self,
        session: &mut Session,
        name: &str,
        add: impl FnOnce(&mut Self, &mut Session) -> Offer,
    ) -> Offer {
        let replies = session.replies;
        let is_muted = replies != Replies::On
            && !name.ends_with("subscribe")
            && !["client|reply", "reset"].contains(&name);
        if is_muted != session.is_muted && !self.is_empty() {
            return Offer::Later;
        }
        session.is_muted = is_muted;
        if replies == Replies::SkipNext {
            session.replies = Replies::On;
        }
        let offer = add(self, session);
        if let Offer::Later = offer {
            session.replies = replies;
        }
        offer
    }

    pub(super) fn screen(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        requests: &Requests,
        range: Range<u32>,
    ) -> Offer {
        let args = requests.args(range.clone());
        if let Some(error) = session.objection(command, args) {
            return self.answer(|own| session.refuse(args, &error, Some(command), own));
        }
        if session.server.clients.pause.holds(session, command, args) {
            session.is_paused = true;
            return Offer::Later;
        }
        if session.transaction.is_open() && !command.is_immediate {
            return self.enqueue(session, command, args);
        }
        let offer = self.admit(session, command, requests, range);
        // EXEC is shown after the commands that it runs.
        if !matches!(offer, Offer::Later | Offer::Alone(_, Reach::Exec)) {
            session.sender().show(Source::Client(&session.client), session.db, command, args);
        }
        offer
    }

    /// Takes a request that may run.
    fn admit(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        requests: &Requests,
        range: Range<u32>,
    ) -> Offer {
        let args = requests.args(range.clone());
        if session.only_listens() && command.name == "ping" && args.len() <= 2 {
            if !self.is_empty() {
                return Offer::Later;
            }
            self.hear_broadcasts(session);
            let words = [b"pong", args.get(1).unwrap_or_default()];
            return self.answer(|own| own.bulks(2, words.into_iter()));
        }
        if self.must_run_before(session, command, args) {
            return Offer::Later;
        }
        if command.name == "ping" && session.gets_pushes() {
            self.hear_broadcasts(session);
        }
        let was_marked = session.is_caching_marked;
        let offer = match command.run {
            Run::Script(_, keeps_to_keys) => {
                let is_confined =
                    keeps_to_keys(&session.server, args) && !session.may_wake_wide(command, args);
                let scope = if is_confined { declared(session, command, args) } else { Scope::All };
                self.add_script(session, command, requests, range, scope)
            }
            _ => self
                .divert(session, command, args)
                .unwrap_or_else(|| self.add(session, command, requests, range, false)),
        };
        let Offer::Taken = offer else { return offer };
        if session.tracker.is_some()
            || session.client.is_touchless()
            || command.has(Flag::Blocking)
            || session.is_checked_while_running(command)
            // What these load counts against their client's share.
            || ["script|load", "function|load", "function|restore"].contains(&command.name)
        {
            // ACL LOG describes the caller of a script.
            session.show_progress();
            self.name_caller(session);
        }
        // CLIENT CACHING is about the next command or transaction, which gets a batch of its own.
        session.is_caching_marked &=
            session.transaction.is_open() || command.name.starts_with("client|");
        // Monitors see a script's commands before the request that follows it.
        let is_watched =
            matches!(command.run, Run::Script(..)) && session.server.clients.monitors.has_any();
        if was_marked || is_watched || command.has(Flag::Blocking) {
            Offer::Last
        } else {
            Offer::Taken
        }
    }

    /// Goes before a PING, whose answer also follows the keys that running batches have gathered.
    fn hear_broadcasts(&mut self, session: &mut Session) {
        if !session.is_muted {
            session.sender().broadcast_all();
            self.answer(|own| session.take_last_messages(own));
        }
    }

    /// Names the caller of the parts that may write, so that BCAST gathers all their keys.
    #[inline(always)]
    pub(super) fn name_writer(&mut self, session: &Session) {
        if session.server.clients.tracking.broadcasts.prefix_count() > 0 {
            self.name_caller_of_writes(session);
        }
    }

    #[inline(never)]
    fn name_caller_of_writes(&mut self, session: &Session) {
        let may_write = |step: &Step| {
            step.command.has(Flag::Write) || matches!(step.command.run, Run::Script(..))
        };
        for part in &mut self.parts {
            if let Task::Steps(steps) = &mut part.task
                && steps.steps.iter().any(may_write)
            {
                steps.caller.get_or_insert_with(|| session.caller());
            }
        }
    }

    fn must_run_before(&self, session: &Session, command: &Command, args: Args<'_>) -> bool {
        if matches!(command.run, Run::Script(..)) {
            return session.is_caching_marked && !self.parts.is_empty();
        }
        // A client may take the answer to a PING to mean that it has heard all so far.
        let is_barrier = command.name == "ping" && session.gets_pushes();
        self.scope.is_some()
            || is_barrier && !self.is_empty()
            || (command.follows_batch || session.is_caching_marked) && !self.parts.is_empty()
            || self.may_free && is_pressed(session, command, args)
    }

    /// Keeps a write out of the batch, if others would otherwise hear of it too late or too early.
    fn divert(
        &mut self,
        session: &Session,
        command: &'static Command,
        args: Args<'_>,
    ) -> Option<Offer> {
        match command.run {
            _ if !command.has(Flag::Write) => return None,
            Run::Keys(_) | Run::EachKey(..) => {}
            Run::KeysOrAll(_, needs_all) if !needs_all(args) => {}
            _ => return None,
        }
        if session.may_wake_wide(command, args) {
            return Some(Offer::Alone(command, Reach::NamedKeys));
        }
        // Events must come in the order of their commands, and of the keys in each.
        Events::audible(&session.server).has_actions().then_some(())?;
        match by_keys(&session.server, command, args) {
            Route::Step { shard, .. } if *self.last_written.get_or_insert(shard) == shard => None,
            Route::Step { .. } => Some(Offer::Later),
            _ => Some(Offer::Alone(command, Reach::NamedKeys)),
        }
    }
}

fn declared(session: &Session, command: &Command, args: Args<'_>) -> Scope {
    let shards =
        command.key_positions(args).map(|position| session.server.shard_of(&args[position]));
    let mut shards: smallvec::SmallVec<_> = shards.collect();
    // Each running script then holds a shard, which bounds their number.
    shards.extend(shards.is_empty().then_some(session.client.core));
    shards.sort_unstable();
    shards.dedup();
    Scope::Declared(shards)
}
