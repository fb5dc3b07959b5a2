//! Sorts a run of requests into one part for each shard, and joins the replies in order.

use std::ops::Range;

use super::part::{Part, Step, Steps, Task};
use super::{Session, ShardId};
use crate::commands::{self, Answer, Command, Flag, Run};
use crate::protocol::{Args, Mark, Reply, Requests};

/// A batch with more steps or reply bytes than this is not kept for reuse.
const MAX_REUSED_STEPS: usize = 4096;
const MAX_REUSED_BYTES: usize = 256 << 10;

/// What comes next in the joined replies.
enum Piece {
    /// Replies that were written while planning, up to this mark.
    Own(Mark),
    /// The replies of a part's next steps.
    Replies { part: usize, steps: usize },
    /// A part's next step, to be counted.
    Tally { part: usize },
    /// The reply for the steps counted so far.
    Total(Answer),
}

/// How a command that fits in no batch gets at its keys.
#[derive(Clone, Copy)]
pub enum Reach {
    NamedKeys,
    AllKeys,
}

#[derive(Default)]
pub struct Batch {
    pub parts: Vec<Box<Part>>,
    /// By shard: the index in `parts`, if the part there is for that shard.
    part_of: Vec<usize>,
    spare: Vec<Box<Part>>,
    order: Vec<Piece>,
    own: Reply,
    /// By part: how many of its steps have been joined.
    joined: Vec<usize>,
}

impl Batch {
    /// Adds a request, or returns the command that must run on its own.
    #[inline]
    pub fn add(
        &mut self,
        session: &mut Session,
        requests: &Requests,
        range: Range<u32>,
    ) -> Option<(&'static Command, Reach)> {
        let args = requests.args(range.clone());
        self.own.resp = session.resp;
        let command = match commands::resolve(args) {
            Ok(command) => command,
            Err((error, name)) => {
                session.refuse(args, &error, name, &mut self.own);
                self.push_own();
                return None;
            }
        };
        let server = &*session.server;
        let (shard, key) = match command.run {
            Run::Session(run) => {
                session.answer(command, &mut self.own, |session, reply| run(session, args, reply));
                self.push_own();
                return None;
            }
            // Whether a write fits is decided once, so near the limit it is not shared out.
            Run::EachKey(_, answer)
                if !command.has(Flag::DenyOom) || server.budget.could_hold(args.size()) =>
            {
                self.share_out(session, command, answer, requests, range);
                return None;
            }
            Run::Keys(_) | Run::EachKey(..) => match sole_shard(session, command, args) {
                Some(shard) => (shard, command.keys[0].first),
                None => return Some((command, Reach::NamedKeys)),
            },
            Run::Cursor(_) => match commands::cursor_shard(args) {
                Some(shard) => (shard.min(server.shards() - 1), 0),
                None => return Some((command, Reach::AllKeys)),
            },
            Run::AllKeys(_) | Run::Server(_) => return Some((command, Reach::AllKeys)),
        };
        let (hash, db, resp) = (server.hasher.key(&args[key]).hash, session.db, session.resp);
        let step = Step { command, args: range, hash, key: key as u32, db, resp, is_share: false };
        let part = self.push_step(shard, step);
        self.push_replies(part);
        None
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
        let starts = (range.start + spec.first as u32..range.end).step_by(spec.step);
        if answer == Answer::Array {
            answer.begin(starts.len(), &mut self.own);
            self.push_own();
        }
        for start in starts {
            let (key, args) = (requests.arg(start), start..start + spec.step as u32);
            let (hash, db, resp) = (server.hasher.key(key).hash, session.db, session.resp);
            let step = Step { command, args, hash, key: 0, db, resp, is_share: true };
            match (self.push_step(server.shard_of(key), step), answer) {
                (part, Answer::Array) => self.push_replies(part),
                (part, _) => self.order.push(Piece::Tally { part }),
            }
        }
        if answer != Answer::Array {
            self.order.push(Piece::Total(answer));
        }
    }

    #[inline(always)]
    fn push_step(&mut self, shard: ShardId, step: Step) -> usize {
        let known = self.part_of.get(shard).copied();
        let index =
            known.filter(|&index| self.parts.get(index).is_some_and(|it| it.shard == shard));
        let index = index.unwrap_or_else(|| self.start_part(shard));
        if let Task::Steps(steps) = &mut self.parts[index].task {
            steps.has_scan |= matches!(step.command.run, Run::Cursor(_));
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

    #[inline]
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

    /// Appends the replies to `out` once the parts have run, and empties the batch.
    pub fn join(&mut self, out: &mut Reply) {
        match (&self.order[..], &mut self.parts[..]) {
            ([Piece::Replies { .. }], [part]) if out.is_empty() => {
                if let Task::Steps(steps) = &mut part.task {
                    std::mem::swap(out, &mut steps.reply);
                }
            }
            _ => self.interleave(out),
        }
        self.order.clear();
        self.own.clear();
        let mut is_oversized =
            self.order.capacity().max(self.own.capacity() / 64) > MAX_REUSED_STEPS;
        for mut part in self.parts.drain(..) {
            if let Task::Steps(steps) = &mut part.task {
                is_oversized |= steps.steps.capacity() > MAX_REUSED_STEPS;
                is_oversized |= steps.reply.capacity() > MAX_REUSED_BYTES;
                steps.clear();
                self.spare.push(part);
            }
        }
        if is_oversized {
            *self = Self::default();
        }
    }

    fn interleave(&mut self, out: &mut Reply) {
        self.joined.clear();
        self.joined.resize(self.parts.len(), 0);
        let (mut own_start, mut total) = (Mark::default(), Some(0));
        for piece in &self.order {
            let (part, count) = match *piece {
                Piece::Replies { part, steps } => (part, steps),
                Piece::Tally { part } => (part, 1),
                Piece::Own(end) => {
                    out.append(&self.own, std::mem::replace(&mut own_start, end), end);
                    continue;
                }
                Piece::Total(answer) => {
                    match total.replace(0) {
                        Some(count) => answer.end(count, out),
                        None => commands::OUT_OF_MEMORY.write("", out),
                    }
                    continue;
                }
            };
            let Task::Steps(Steps { outcomes, reply, .. }) = &self.parts[part].task else {
                continue;
            };
            let start =
                self.joined[part].checked_sub(1).map_or(Mark::default(), |it| outcomes[it].end);
            self.joined[part] += count;
            let last = outcomes[self.joined[part] - 1];
            match piece {
                Piece::Tally { .. } => {
                    total = total.zip(last.counts).map(|(n, it)| n + usize::from(it))
                }
                _ => out.append(reply, start, last.end),
            }
        }
    }
}

/// The shard of a command's keys, if they all have the same.
#[inline]
fn sole_shard(session: &Session, command: &Command, args: Args<'_>) -> Option<ShardId> {
    let server = &*session.server;
    let shard = server.shard_of(&args[command.keys[0].first]);
    let has_one_key = matches!(command.keys, [spec] if spec.count == Some(1));
    let agree =
        || command.key_positions(args).all(|position| server.shard_of(&args[position]) == shard);
    (has_one_key || server.shards() == 1 || agree()).then_some(shard)
}
