//! Puts the replies of a batch's parts back in the order of the requests.

use super::{Batch, Piece};
use crate::protocol::{Mark, Reply, Requests};
use crate::shard::Session;
use crate::shard::part::Task;
use crate::shard::steps::Steps;

/// A batch with more steps or reply bytes than this is not kept for reuse.
const MAX_REUSED_STEPS: usize = 4096;
const MAX_REUSED_BYTES: usize = 256 << 10;

impl Batch {
    /// Appends the replies to `out` once the parts have run, and empties the batch.
    pub fn join(&mut self, session: &Session, requests: &Requests, out: &mut Reply) {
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
        (self.may_free, self.last_written) = (false, None);
        let mut is_oversized =
            self.order.capacity().max(self.own.capacity() / 64) > MAX_REUSED_STEPS;
        for mut part in self.parts.drain(..) {
            if let Task::Steps(steps) = &mut part.task {
                is_oversized |= steps.steps.capacity() > MAX_REUSED_STEPS;
                is_oversized |= steps.reply.capacity() > MAX_REUSED_BYTES;
                if !steps.unserved.is_empty() {
                    self.unserved.append(&mut steps.unserved);
                }
                if !steps.slow.is_empty() {
                    self.slow.append(&mut steps.slow);
                }
                steps.clear();
                part.written.clear();
                self.spare.push(part);
            }
        }
        if !self.slow.is_empty() {
            session.log_slow_steps(&mut self.slow, requests);
        }
        if is_oversized {
            *self = Self { unserved: std::mem::take(&mut self.unserved), ..Self::default() };
        }
    }

    fn interleave(&mut self, out: &mut Reply) {
        self.joined.clear();
        self.joined.resize(self.parts.len(), 0);
        let (mut own_start, mut total) = (Mark::default(), Ok(0));
        for piece in &self.order {
            let (part, count) = match *piece {
                Piece::Replies { part, steps } => (part, steps),
                Piece::Tally { part } => (part, 1),
                Piece::Own(end) => {
                    out.append(&self.own, std::mem::replace(&mut own_start, end), end);
                    continue;
                }
                Piece::Total(answer) => {
                    match std::mem::replace(&mut total, Ok(0)) {
                        Ok(count) => answer.end(count, out),
                        Err((reply, start, end)) => out.append(reply, start, end),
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
                    let counts = last.counts.ok_or((reply, start, last.end));
                    total = total.and_then(|count| Ok(count + usize::from(counts?)));
                    if counts.is_ok() && start != last.end {
                        out.append(reply, start, last.end);
                    }
                }
                _ => out.append(reply, start, last.end),
            }
        }
    }
}
