//! HyperLogLogs: strings, in Redis's format, that estimate how many distinct elements they saw.

mod dense;
mod estimate;
mod sketch;
mod sparse;

use estimate::{Observation, REGISTERS, Registers};
use shale_engine::internal::{Kind, Millis};
use sketch::{Draft, Sketch};
use smallvec::SmallVec;

use super::prelude::*;
use crate::config::Tunable;

const HLL: &[Category] = &[Category::HyperLogLog];
const CORRUPT: Error = Error::Fixed("INVALIDOBJ Corrupted HLL object detected");

pub const FILES: &[&[Command]] = &[COMMANDS];

const COMMANDS: &[Command] = &[
    Command::on(HLL, "pfadd", -2, pfadd, (FAST_GROW, INSERTS))
        .grows(Growth::Request)
        .doc("key [element ...]", "Adds elements to a HyperLogLog."),
    Command::on(HLL, "pfcount", -2, pfcount, (READ, &[keys(1, 1, "RW access")]))
        .doc("key [key ...]", "Estimates the number of distinct elements in HyperLogLogs."),
    Command::on(
        HLL,
        "pfmerge",
        -2,
        pfmerge,
        (GROW, &[key(1, "RW access insert"), keys(2, 1, "RO access")]),
    )
    .grows(Growth::Request)
    .doc("destination [key ...]", "Adds HyperLogLogs to another."),
];

fn read<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<Option<Sketch<'a>>> {
    db.read_as(key, Kind::String)?.map(|entry| Sketch::new(entry.value.bytes())).transpose()
}

/// What a write is about to replace.
#[derive(Clone, Copy, Default)]
struct Previous {
    len: usize,
    deadline: Option<Millis>,
}

/// Looks a sketch up on the way to a write. An absent one is empty, and has no previous length.
fn peek<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<(Sketch<'a>, Previous)> {
    let Some(entry) = db.peek_as(key, Kind::String)? else {
        return Ok((Sketch::EMPTY, Previous::default()));
    };
    let bytes = entry.value.bytes();
    Ok((Sketch::new(bytes)?, Previous { len: bytes.len(), deadline: entry.deadline }))
}

fn store(db: &mut Keyspace<'_>, key: &[u8], draft: Draft, previous: Previous) -> Result {
    let bytes = draft.finish();
    if bytes.len() > previous.len {
        db.reserve(bytes.len() - previous.len)?;
    }
    db.set_string(key, &bytes, previous.deadline)
}

fn max_sparse_len(db: &Keyspace<'_>) -> usize {
    usize::try_from(db.server().tunables.get(Tunable::HllSparseMaxBytes)).unwrap_or(0)
}

fn pfadd(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_changed = add(db, &args[1], args.skip(2).iter().map(Observation::of))?;
    if is_changed {
        db.notify(Class::String, "pfadd", &args[1]);
    }
    reply.boolean(is_changed);
    Ok(())
}

/// Says whether the key was created or changed.
fn add(
    db: &mut Keyspace<'_>,
    key: &[u8],
    observations: impl Iterator<Item = Observation>,
) -> Result<bool> {
    let max_sparse_len = max_sparse_len(db);
    let (sketch, previous) = peek(db, key)?;
    if sketch.is_dense() {
        let news: SmallVec<[_; 8]> = observations.filter(|&it| sketch.is_raised_by(it)).collect();
        let Some((offset, bytes)) = sketch.patch(&news) else { return Ok(false) };
        return db.write_at(key, offset, &bytes).map(|()| true);
    }
    let (mut draft, mut is_changed) = (Draft::new(sketch, max_sparse_len)?, previous.len == 0);
    for observation in observations {
        is_changed |= draft.raise(observation)?;
    }
    if is_changed {
        store(db, key, draft, previous)?;
    }
    Ok(is_changed)
}

/// The highest value of each register among `keys`, and whether any of them is dense.
fn union(db: &mut Keyspace<'_>, keys: Args<'_>) -> Result<(Box<Registers>, bool)> {
    let (mut registers, mut has_dense) = (Box::new([0; REGISTERS]), false);
    for key in keys.iter() {
        if let Some(sketch) = read(db, key)? {
            sketch.merge_into(&mut registers)?;
            has_dense |= sketch.is_dense();
        }
    }
    Ok((registers, has_dense))
}

/// Unlike Redis's, it does not cache the count in the string: it may be running on a replica.
fn pfcount(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(if args.len() == 2 {
        read(db, &args[1])?.map_or(Ok(0), Sketch::count)?
    } else {
        let (registers, _) = union(db, args.skip(1))?;
        estimate::cardinality(&estimate::histogram(registers.as_chunks().0.iter().copied()))
    });
    Ok(())
}

fn pfmerge(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (destination, max_sparse_len) = (&args[1], max_sparse_len(db));
    let (registers, has_dense) = union(db, args.skip(1))?;
    let (sketch, previous) = peek(db, destination)?;
    let mut draft = Draft::new(sketch, max_sparse_len)?;
    if has_dense {
        draft.set_dense(&registers);
    } else {
        for (register, &rank) in registers.iter().enumerate().filter(|(_, rank)| **rank > 0) {
            draft.raise(Observation { register, rank })?;
        }
    }
    store(db, destination, draft, previous)?;
    db.notify(Class::String, "pfadd", destination);
    reply.ok();
    Ok(())
}
