//! The commands that write one key. Those that store have `key flags exptime bytes`, and the value
//! as their last word.

use shale_engine::internal::{Entry, Kind, Label, Millis};

use super::counts::Event;
use super::errors::Fault;
use super::numbers::{Exptime, unsigned};
use crate::clients::Class;
use crate::commands::{Error, Result};
use crate::protocol::{Args, Reply};
use crate::shard::Keyspace;

const NOT_A_NUMBER: Error =
    Error::Fixed("CLIENT_ERROR cannot increment or decrement non-numeric value");

const STORED: &[u8] = b"STORED\r\n";
const NOT_STORED: &[u8] = b"NOT_STORED\r\n";
const NOT_FOUND: &[u8] = b"NOT_FOUND\r\n";

/// What the key must be for a value to be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    None,
    Absent,
    Present,
}

#[inline]
pub fn deadline(db: &Keyspace<'_>, exptime: &[u8]) -> Result<Option<Millis>> {
    Ok(Exptime::parse(exptime).ok_or(Fault::Exptime)?.deadline(db.now()))
}

pub fn set_deadline(db: &mut Keyspace<'_>, key: &[u8], deadline: Option<Millis>) -> Result {
    match deadline {
        Some(deadline) => db.expire_at(key, deadline),
        None => db.persist(key).map(drop),
    }
}

#[inline(always)]
fn conclude(db: &Keyspace<'_>, event: Event, line: &[u8], reply: &mut Reply) -> Result {
    event.note(db);
    reply.raw(line);
    Ok(())
}

#[inline(always)]
fn store(db: &mut Keyspace<'_>, args: Args<'_>, token: u64) -> Result {
    let (key, value) = (&args[1], &args[args.len() - 1]);
    let label = Label { flags: unsigned(&args[2]).ok_or(Fault::Format)?, token };
    let deadline = deadline(db, &args[3])?;
    db.reserve_replacement(key, key.len() + Label::LEN + value.len())?;
    db.set(key, Entry { label, ..Entry::string(value, deadline) })?;
    db.notify(Class::String, "set", key);
    if deadline.is_some() {
        db.notify(Class::Generic, "expire", key);
    }
    Ok(())
}

#[inline(always)]
pub fn set(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
    condition: Condition,
) -> Result {
    if condition != Condition::None && db.exists(&args[1]) != (condition == Condition::Present) {
        return conclude(db, Event::NotStored, NOT_STORED, reply);
    }
    store(db, args, 0)?;
    conclude(db, Event::Stored, STORED, reply)
}

/// The old value goes, lest it be read in place of the new one.
pub fn set_too_large(db: &mut Keyspace<'_>, args: Args<'_>, _: &mut Reply) -> Result {
    db.delete(&args[1]);
    Event::TooLarge.note(db);
    Err(Fault::TooLarge.into())
}

pub fn cas(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let expected = unsigned::<u64>(&args[5]).filter(|&token| token != 0);
    match db.peek_as(&args[1], Kind::String)?.map(|entry| entry.label.token) {
        None => conclude(db, Event::CasMiss, NOT_FOUND, reply),
        token if token != expected => conclude(db, Event::CasConflict, b"EXISTS\r\n", reply),
        _ => {
            // Another `gets` is likely, and would have to move the item to make room for a token.
            store(db, args, db.server().memcached.tokens.issue())?;
            conclude(db, Event::CasHit, STORED, reply)
        }
    }
}

/// The length of the value that a request adds to, unless there is none or it would be too long.
fn extensible_len(db: &mut Keyspace<'_>, args: Args<'_>) -> Result<Option<usize>> {
    let limit = db.server().config.memcached.max_item_size();
    let len = db.peek_as(&args[1], Kind::String)?.map(|entry| entry.value.bytes().len());
    Ok(len.filter(|len| len + args[5].len() <= limit))
}

pub fn append(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let Some(len) = extensible_len(db, args)? else {
        return conclude(db, Event::NotStored, NOT_STORED, reply);
    };
    db.write_at(&args[1], len, &args[5])?;
    db.notify(Class::String, "append", &args[1]);
    conclude(db, Event::Stored, STORED, reply)
}

pub fn prepend(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, fits) = (&args[1], extensible_len(db, args)?.is_some());
    let Some(old) = db.peek(key).filter(|_| fits) else {
        return conclude(db, Event::NotStored, NOT_STORED, reply);
    };
    let value = [&args[5], old.value.bytes()].concat();
    db.write_at(key, 0, &value)?;
    db.notify(Class::String, "setrange", key);
    conclude(db, Event::Stored, STORED, reply)
}

pub fn incr(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    adjust(db, args, reply, u64::wrapping_add, [Event::IncrMiss, Event::IncrHit])
}

pub fn decr(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    adjust(db, args, reply, u64::saturating_sub, [Event::DecrMiss, Event::DecrHit])
}

fn adjust(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
    operation: fn(u64, u64) -> u64,
    [miss, hit]: [Event; 2],
) -> Result {
    let (key, delta) = (&args[1], unsigned(&args[2]).ok_or(Fault::Delta)?);
    let Some(Entry { value, deadline, label, .. }) = db.peek_as(key, Kind::String)? else {
        return conclude(db, miss, NOT_FOUND, reply);
    };
    let mut digits = itoa::Buffer::new();
    let result = digits.format(operation(unsigned(value.bytes()).ok_or(NOT_A_NUMBER)?, delta));
    let label = label.without_token();
    db.set(key, Entry { label, ..Entry::string(result.as_bytes(), deadline) })?;
    db.notify(Class::String, "incrby", key);
    reply.raw(result.as_bytes());
    conclude(db, hit, b"\r\n", reply)
}

pub fn touch(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if !db.exists(&args[1]) {
        return conclude(db, Event::TouchMiss, NOT_FOUND, reply);
    }
    set_deadline(db, &args[1], deadline(db, &args[2])?)?;
    conclude(db, Event::TouchHit, b"TOUCHED\r\n", reply)
}

pub fn delete(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    match db.delete(&args[1]) {
        true => conclude(db, Event::DeleteHit, b"DELETED\r\n", reply),
        false => conclude(db, Event::DeleteMiss, NOT_FOUND, reply),
    }
}
