//! Sorts a run of requests into one part for each shard. `join` has the way back.

mod join;

use std::ops::Range;

use super::loans::Scope;
use super::part::{Part, Task};
use super::route::{Reach, Route, route};
use super::steps::{Role, Step, Steps};
use super::timing::Slow;
use super::{Session, ShardId};
use crate::clients::{Payer, Slot};
use crate::commands::{self, Answer, Command, Flag, Growth, Run};
use crate::protocol::{Args, Mark, Reply, Requests};
use crate::server::Server;

/// What comes next in the joined replies.
enum Piece {
    /// Replies that were written while planning, up to this mark.
    Own(Mark),
    /// The replies of a part's next steps.
    Replies { part: usize, steps: usize },
    /// A part's next step, to be counted. An error is kept for the total.
    Tally { part: usize },
    /// The reply for the steps counted so far.
    Total(Answer),
}

/// What became of a request that was offered to a batch.
pub enum Offer {
    Taken,
    /// It was taken and may block, so the batch ends with it.
    Last,
    /// Offer it again once the batch has run.
    Later,
    /// It runs on its own, after the batch.
    Alone(&'static Command, Reach),
}

#[derive(Default)]
pub struct Batch {
    pub parts: Vec<Box<Part>>,
    /// By shard: the index in `parts`, if the part there is for that shard.
    part_of: Vec<usize>,
    spare: Vec<Box<Part>>,
    order: Vec<Piece>,
    own: Reply,
    /// Whether a step so far may free memory.
    pub(super) may_free: bool,
    /// While keyspace events are heard, the shard of the last write.
    pub(super) last_written: Option<ShardId>,
    /// Set if it consists of scripts, which are then all in one part.
    pub scope: Option<Scope>,
    /// The keys whose blocked clients their shards could not serve.
    pub unserved: Vec<Slot>,
    slow: Vec<Slow>,
    /// By part: how many of its steps have been joined.
    joined: Vec<usize>,
}

impl Batch {
    /// Adds the requests from `next` on for as long as each is a command on one key that needs no
    /// special care, as most are. Returns the number of the first that is not.
    #[inline(never)]
    pub fn take_plain(&mut self, session: &mut Session, requests: &Requests, next: usize) -> usize {
        let server = &*session.server;
        if session.is_screened || session.transaction.is_open() || server.cluster.is_some() {
            return next;
        }
        for number in next..requests.len() {
            let range = requests.range(number);
            let args = requests.args(range.clone());
            let Some((command, key)) = commands::find(&args[0]).and_then(|command| {
                let is_plain = matches!(command.run, Run::Keys(_)) && !command.is_unusual;
                Some((command, command.single_key().filter(|_| is_plain)?))
            }) else {
                return number;
            };
            if !command.accepts(args.len()) || self.may_free && is_pressed(session, command, args) {
                return number;
            }
            session.last_command = Some(command);
            self.note_effect(command);
            let bytes = args.at(key);
            let (shard, hash) = (server.shard_of(bytes), server.hasher.key(bytes).hash);
            let (key, db, resp) = (key as u32, session.db, session.resp);
            let step = Step { command, args: range, hash, key, db, resp, role: Role::Whole };
            let part = self.push_step(server, requests, shard, step);
            self.push_replies(part);
        }
        requests.len()
    }

    /// Adds any request from the client.
    pub fn offer(
        &mut self,
        session: &mut Session,
        requests: &Requests,
        range: Range<u32>,
    ) -> Offer {
        let args = requests.args(range.clone());
        let resolved = commands::resolve(args);
        if let Ok(command) = resolved {
            session.last_command = Some(command);
        }
        match resolved {
            Err((error, command)) => self.with_muting(session, "", |batch, session| {
                batch.answer(|own| session.refuse(args, &error, command, own))
            }),
            Ok(command)
                if session.is_screened | command.is_unusual
                    || session.is_misdirected(command, args) =>
            {
                self.with_muting(session, command.name, |batch, session| {
                    batch.screen(session, command, requests, range)
                })
            }
            Ok(command) if session.transaction.is_open() && !command.is_immediate => {
                self.enqueue(session, command, args)
            }
            Ok(command) if self.may_free && is_pressed(session, command, args) => Offer::Later,
            Ok(command) => self.add(session, command, requests, range, false),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    /// Adds a reply that is known already.
    pub(super) fn answer(&mut self, write: impl FnOnce(&mut Reply)) -> Offer {
        write(&mut self.own);
        self.push_own();
        Offer::Taken
    }

    pub(super) fn enqueue(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        args: Args<'_>,
    ) -> Offer {
        self.answer(|own| match session.enqueue(command, args) {
            Ok(()) => own.status("QUEUED"),
            Err(error) => session.stats().reject(Some(command), &error, own),
        })
    }

    /// Adds a script, if the batch has nothing else that is yet to run.
    pub(super) fn add_script(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        requests: &Requests,
        args: Range<u32>,
        scope: Scope,
    ) -> Offer {
        // The commands without keys are about the sources, which all nodes share.
        let node = session.client.peer.door.node().filter(|_| !command.keys.is_empty());
        match (&mut self.scope, node.map_or(scope, Scope::Node)) {
            (None, scope) if self.parts.is_empty() => self.scope = Some(scope),
            (Some(Scope::All), Scope::All) | (Some(Scope::Node(_)), Scope::Node(_)) => {}
            (Some(Scope::Declared(shards)), Scope::Declared(more)) => {
                shards.extend(more);
                shards.sort_unstable();
                shards.dedup();
            }
            _ => return Offer::Later,
        }
        let (db, resp) = (session.db, session.resp);
        let step = Step { command, args, hash: 0, key: 0, db, resp, role: Role::Whole };
        let part = self.push_step(&session.server, requests, 0, step);
        self.push_replies(part);
        if session.server.cluster.is_some() {
            self.name_caller(session);
        }
        session.is_screened = true;
        Offer::Taken
    }

    /// Tells the parts whom they run for. Replicas then do not answer for them.
    pub(super) fn name_caller(&mut self, session: &Session) {
        for part in &mut self.parts {
            if let Task::Steps(steps) = &mut part.task {
                steps.caller.get_or_insert_with(|| session.caller());
                steps.needs_owner = true;
            }
        }
    }

    /// Has the replies count against `maxmemory-clients` while they are built and joined in `out`.
    #[inline(never)]
    pub(super) fn name_payer(&mut self, session: &Session, out: &mut Reply) {
        let ceiling = session.server.reply_ceiling(&session.client);
        out.set_ceiling(ceiling);
        for part in &mut self.parts {
            if let Task::Steps(steps) = &mut part.task {
                steps.reply.set_ceiling(ceiling);
                steps.payer = ceiling.map(|_| Payer::new(&session.client));
            }
        }
    }

    /// Adds a request that is to run. With `is_admitted`, its memory has been granted.
    pub fn add(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        requests: &Requests,
        range: Range<u32>,
        is_admitted: bool,
    ) -> Offer {
        let args = requests.args(range.clone());
        self.note_effect(command);
        match route(&session.server, command, args, is_admitted) {
            Route::Session(run) => {
                session.answer(command, args, &mut self.own, |session, reply| {
                    run(session, args, reply)
                });
                self.push_own();
            }
            Route::Plain(run) => {
                session.answer(command, args, &mut self.own, |session, reply| {
                    run(&session.server, session.client.core, args, reply)
                });
                self.push_own();
            }
            Route::Shares(answer) => self.share_out(session, command, answer, requests, range),
            Route::Step { shard, key } => {
                let (hash, db, resp) =
                    (session.server.hasher.key(&args[key]).hash, session.db, session.resp);
                let key = key as u32;
                let step = Step {
                    command,
                    args: range,
                    hash,
                    key,
                    db,
                    resp,
                    role: if is_admitted { Role::Admitted } else { Role::Whole },
                };
                let part = self.push_step(&session.server, requests, shard, step);
                self.push_replies(part);
            }
            Route::Alone(reach) => return Offer::Alone(command, reach),
        }
        Offer::Taken
    }

    #[inline(always)]
    fn note_effect(&mut self, command: &Command) {
        self.may_free |= command.has(Flag::Write) && !command.has(Flag::DenyOom);
    }

    fn share_out(
        &mut self,
        session: &Session,
        command: &'static Command,
        answer: Answer,
        requests: &Requests,
        range: Range<u32>,
    ) {
        let (spec, server) = (command.keys[0], &*session.server);
        let first = range.start + spec.first as u32;
        let starts = (first..range.end).step_by(spec.step);
        if answer == Answer::Array {
            answer.begin(starts.len(), &mut self.own);
            self.push_own();
        }
        for start in starts {
            let (key, args) = (requests.arg(start), start..start + spec.step as u32);
            let (hash, db, resp) = (server.hasher.key(key).hash, session.db, session.resp);
            let role = if start == first { Role::FirstShare } else { Role::LaterShare };
            let step = Step { command, args, hash, key: 0, db, resp, role };
            match (self.push_step(server, requests, server.shard_of(key), step), answer) {
                (part, Answer::Array) => self.push_replies(part),
                (part, _) => self.order.push(Piece::Tally { part }),
            }
        }
        if answer != Answer::Array {
            self.order.push(Piece::Total(answer));
        }
    }

    #[inline(always)]
    fn push_step(
        &mut self,
        server: &Server,
        requests: &Requests,
        shard: ShardId,
        step: Step,
    ) -> usize {
        let known = self.part_of.get(shard).copied();
        let index =
            known.filter(|&index| self.parts.get(index).is_some_and(|it| it.shard == shard));
        let index = index.unwrap_or_else(|| self.start_part(shard));
        let Part { task, written, .. } = &mut *self.parts[index];
        if step.command.has(Flag::Write) && server.sharing.is_on() {
            step.list_keys(requests, &server.hasher, written);
        }
        if let Task::Steps(steps) = task {
            steps.needs_owner |= server.sharing.is_on() && !step.command.reads_only_values();
            steps.steps.push(step);
        }
        index
    }

    fn start_part(&mut self, shard: ShardId) -> usize {
        let mut part =
            self.spare.pop().unwrap_or_else(|| Part::new(shard, Task::Steps(Steps::default())));
        part.shard = shard;
        self.part_of.resize(self.part_of.len().max(shard + 1), 0);
        self.part_of[shard] = self.parts.len();
        self.parts.push(part);
        self.part_of[shard]
    }

    #[inline(always)]
    fn push_replies(&mut self, part: usize) {
        match self.order.last_mut() {
            Some(Piece::Replies { part: last, steps }) if *last == part => *steps += 1,
            _ => self.order.push(Piece::Replies { part, steps: 1 }),
        }
    }

    fn push_own(&mut self) {
        self.order.pop_if(|last| matches!(last, Piece::Own(_)));
        self.order.push(Piece::Own(self.own.mark()));
    }
}

/// Whether a command might be refused, or evict, for want of memory that an earlier step is about
/// to free on another shard.
#[inline(always)]
pub(super) fn is_pressed(session: &Session, command: &Command, args: Args<'_>) -> bool {
    command.has(Flag::DenyOom)
        && session.server.shards() > 1
        && (command.growth == Growth::Unknown || session.server.budget.is_short(args.size()))
}
