//! One of an owner's keys, and the choice of commands for it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use fastrand::Rng;

use super::{LARGEST_VALUE, text};
use crate::model::{End, Kind, Model, Op, now};

/// The longest value of an element.
const WIDTH: usize = 60;
/// About what the server needs for an element, or for a key apart from its value.
const OVERHEAD: usize = 60;

#[derive(Clone)]
pub struct Key {
    pub name: String,
    pub model: Model,
    /// About the most elements that it gets, or bytes for a string.
    span: usize,
}

impl Key {
    /// Most keys are packed into a segment, some are on the heap, and a few take up to `largest` bytes.
    pub fn new(name: String, largest: usize, rng: &mut Rng) -> Self {
        use Kind::*;
        let kind = [String, String, String, Hash, List, Set, Integers, Sorted, Stream];
        let kind = kind[rng.usize(..kind.len())];
        let bytes = match rng.usize(..1000) {
            0..3 => largest.min(LARGEST_VALUE),
            3..30 => rng.usize(2000..40_000),
            _ => rng.usize(OVERHEAD..1000),
        };
        let span = if kind == String { bytes } else { bytes / OVERHEAD };
        Self { name, model: Model::new(kind), span }
    }

    /// About the most bytes that it takes.
    pub fn weight(&self) -> usize {
        OVERHEAD + if self.model.kind == Kind::String { self.span } else { self.span * OVERHEAD }
    }

    /// The other of the two names that it has in turn. They are mostly on different shards.
    pub fn other_name(&self) -> String {
        self.name.strip_suffix('+').map_or_else(|| format!("{}+", self.name), String::from)
    }

    pub fn choose(&self, rng: &mut Rng) -> Op {
        match rng.usize(..100) {
            0..2 => Op::Delete,
            2..5 => Op::Expire(deadline(rng)),
            5..7 => Op::Persist,
            7..10 => Op::Deadline,
            10..13 => Op::Rename,
            13..20 => Op::Count,
            20..45 => Op::Read,
            _ => match self.model.kind {
                Kind::String => self.for_string(rng),
                Kind::List => self.for_list(rng),
                Kind::Stream => Op::Log(entry_id(), text(rng.usize(..WIDTH), rng), self.span),
                _ => self.for_table(rng),
            },
        }
    }

    /// A value for a string.
    pub fn value(&self, rng: &mut Rng) -> Vec<u8> {
        text(rng.usize(1..=self.span), rng)
    }

    fn for_string(&self, rng: &mut Rng) -> Op {
        let piece = text(rng.usize(1..=self.span / 8), rng);
        match rng.usize(..6) {
            0 if self.model.size() < self.span => Op::Append(piece),
            1 => Op::Patch(rng.usize(..self.span - piece.len()), piece),
            2 => Op::Write(self.value(rng), Some(deadline(rng))),
            _ => Op::Write(self.value(rng), None),
        }
    }

    fn for_list(&self, rng: &mut Rng) -> Op {
        let (end, count) = (if rng.bool() { End::Left } else { End::Right }, self.count(rng));
        match rng.usize(..5) {
            0 => Op::Pick(self.id(rng)),
            1..4 if self.model.size() < self.span => {
                Op::Push(end, (0..count).map(|_| text(rng.usize(..WIDTH), rng)).collect())
            }
            _ => Op::Pop(end, count),
        }
    }

    fn for_table(&self, rng: &mut Rng) -> Op {
        let element = |rng: &mut Rng| match self.model.kind {
            Kind::Hash => (self.id(rng), text(rng.usize(..WIDTH), rng)),
            Kind::Sorted => (self.id(rng), rng.u32(..5000).to_string().into()),
            _ => (self.id(rng), Vec::new()),
        };
        match rng.usize(..4) {
            0 => Op::Pick(self.id(rng)),
            1 => Op::Remove(self.id(rng)),
            _ => Op::Put((0..self.count(rng)).map(|_| element(rng)).collect()),
        }
    }

    fn id(&self, rng: &mut Rng) -> i64 {
        rng.i64(0..self.span as i64)
    }

    /// How many elements a command takes. A script can pass on a few thousand.
    fn count(&self, rng: &mut Rng) -> usize {
        rng.usize(1..=(self.span / 4).clamp(2, 1000))
    }
}

/// From within the pipeline that sets it to beyond the run.
fn deadline(rng: &mut Rng) -> i64 {
    let longest = [5, 300, 20_000, 600_000, 86_400_000][rng.usize(..5)];
    now() + rng.i64(1..=longest)
}

fn entry_id() -> i64 {
    static NEXT: AtomicI64 = AtomicI64::new(1);
    NEXT.fetch_add(1, Relaxed)
}
