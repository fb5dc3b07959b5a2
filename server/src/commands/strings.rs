//! Getting, setting and editing strings.

use shale_engine::internal::{Kind, Millis};

use super::expiry::Time;
use super::prelude::*;

const STRING: &[Category] = &[Category::String];
const TOO_LONG: Error =
    Error::Fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

pub const COMMANDS: &[Command] = &[
    Command::new("get", 2, Run::Keys(get))
        .is(&[ReadOnly, Fast], STRING)
        .keys(&[key(1, "RO access")])
        .doc("key", "Reads a string."),
    Command::new("set", -3, Run::Keys(set))
        .blind_if(ignores_old_value)
        .is(&[Write, DenyOom], STRING)
        .grows(Growth::Replaces)
        .keys(&[key(1, "RW access update variable_flags")])
        .doc(
            "key value [NX|XX] [GET] [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|KEEPTTL]",
            "Stores a string in place of any value.",
        ),
    Command::new("setnx", 3, Run::Keys(setnx))
        .blind()
        .is(&[Write, DenyOom, Fast], STRING)
        .grows(Growth::Replaces)
        .keys(&[key(1, "OW insert")])
        .doc("key value", "Stores a string if the key is absent."),
    Command::new("setex", 4, Run::Keys(|db, args, reply| setex(db, args, reply, Time::Seconds)))
        .blind()
        .is(&[Write, DenyOom], STRING)
        .grows(Growth::Replaces)
        .keys(&[key(1, "OW update")])
        .doc("key seconds value", "Stores a string for some seconds."),
    Command::new("psetex", 4, Run::Keys(|db, args, reply| setex(db, args, reply, Time::Millis)))
        .blind()
        .is(&[Write, DenyOom], STRING)
        .grows(Growth::Replaces)
        .keys(&[key(1, "OW update")])
        .doc("key milliseconds value", "Stores a string for some milliseconds."),
    Command::new("getset", 3, Run::Keys(getset))
        .is(&[Write, DenyOom, Fast], STRING)
        .grows(Growth::Replaces)
        .keys(&[key(1, "RW access update")])
        .doc("key value", "Stores a string and returns the one before."),
    Command::new("getdel", 2, Run::Keys(getdel))
        .is(&[Write, Fast], STRING)
        .keys(&[key(1, "RW access delete")])
        .doc("key", "Reads a string and deletes it."),
    Command::new("getex", -2, Run::Keys(getex))
        .is(&[Write, Fast], STRING)
        .keys(&[key(1, "RW access update")])
        .doc(
            "key [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|PERSIST]",
            "Reads a string and changes when it expires.",
        ),
    Command::new("mget", -2, Run::EachKey(mget, Answer::Array))
        .is(&[ReadOnly, Fast], STRING)
        .keys(&[keys(1, 1, "RO access")])
        .tips(&["request_policy:multi_shard"])
        .doc("key [key ...]", "Reads several strings at one instant."),
    Command::new("mset", -3, Run::EachKey(mset, Answer::Ok))
        .blind()
        .is(&[Write, DenyOom], STRING)
        .keys(&[keys(1, 2, "OW update")])
        .tips(&["request_policy:multi_shard", "response_policy:all_succeeded"])
        .doc("key value [key value ...]", "Stores several strings at one instant."),
    Command::new("msetnx", -3, Run::Keys(msetnx))
        .is(&[Write, DenyOom], STRING)
        .keys(&[keys(1, 2, "OW insert")])
        .doc("key value [key value ...]", "Stores several strings if all their keys are absent."),
    Command::new("strlen", 2, Run::Keys(strlen))
        .is(&[ReadOnly, Fast], STRING)
        .keys(&[key(1, "RO")])
        .doc("key", "Gives a string's length in bytes."),
    Command::new("append", 3, Run::Keys(append))
        .is(&[Write, DenyOom, Fast], STRING)
        .keys(&[key(1, "RW insert")])
        .doc("key value", "Adds to the end of a string."),
    Command::new("setrange", 4, Run::Keys(setrange))
        .is(&[Write, DenyOom], STRING)
        .grows(Growth::Unknown)
        .keys(&[key(1, "RW update")])
        .doc("key offset value", "Overwrites part of a string, padding it with zeros."),
    Command::new("getrange", 4, Run::Keys(getrange))
        .is(&[ReadOnly], STRING)
        .keys(&[key(1, "RO access")])
        .doc("key start end", "Reads part of a string."),
    Command::new("substr", 4, Run::Keys(getrange))
        .is(&[ReadOnly], STRING)
        .keys(&[key(1, "RO access")])
        .doc("key start end", "An older name for GETRANGE."),
];

/// What SET or GETEX is to do with the key's deadline.
#[derive(Clone, Copy, PartialEq)]
enum Lifetime<'a> {
    Unstated,
    Keep,
    Persist,
    Until(Time, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Takes a further option, which may only repeat the kind of the one before.
    fn and(self, next: Self) -> Result<Self> {
        match (self, next) {
            (Self::Unstated, _) => Ok(next),
            (Self::Until(before, _), Self::Until(time, _)) if before == time => Ok(next),
            _ if self == next => Ok(next),
            _ => Err(SYNTAX),
        }
    }

    fn until(keyword: &[u8], options: &mut Options<'a>) -> Result<Self> {
        let time = match keyword {
            b"ex" => Time::Seconds,
            b"px" => Time::Millis,
            b"exat" => Time::UnixSeconds,
            b"pxat" => Time::UnixMillis,
            _ => return Err(SYNTAX),
        };
        Ok(Self::Until(time, options.value()?))
    }
}

/// The deadline for an amount of time, which must be positive.
fn deadline(db: &Keyspace<'_>, time: Time, amount: &[u8]) -> Result<Millis> {
    match integer(amount)? {
        amount @ 1.. => Ok(time.deadline(amount, db.now())? as Millis),
        _ => Err(Error::ExpireTime),
    }
}

/// Asks for the memory, and stores a string.
#[inline(always)]
fn store(db: &mut Keyspace<'_>, key: &[u8], value: &[u8], deadline: Option<Millis>) -> Result {
    db.reserve_replacement(key, key.len() + value.len())?;
    write(db, key, value, deadline)
}

#[inline(always)]
fn write(db: &mut Keyspace<'_>, key: &[u8], value: &[u8], deadline: Option<Millis>) -> Result {
    db.set_string(key, value, deadline)?;
    db.notify(Class::String, "set", key);
    Ok(())
}

fn get(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.value(db.read_as(&args[1], Kind::String)?.map(|entry| entry.value));
    Ok(())
}

fn ignores_old_value(args: Args<'_>) -> bool {
    !args.skip(3).iter().any(|word| matches!(&*Keyword::new(word), b"get" | b"keepttl"))
}

fn set(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (mut must_exist, mut wants_old, mut lifetime) = (None, false, Lifetime::Unstated);
    let mut options = Options::new(args, 3);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"nx" if must_exist != Some(true) => must_exist = Some(false),
            b"xx" if must_exist != Some(false) => must_exist = Some(true),
            b"get" => wants_old = true,
            b"keepttl" => lifetime = lifetime.and(Lifetime::Keep)?,
            other => lifetime = lifetime.and(Lifetime::until(other, &mut options)?)?,
        }
    }
    let deadline = match lifetime {
        Lifetime::Until(time, amount) => Some(deadline(db, time, amount)?),
        Lifetime::Keep => db.peek(&args[1]).and_then(|entry| entry.deadline),
        _ => None,
    };
    if wants_old {
        get(db, args, reply)?;
    }
    let is_allowed = must_exist.is_none_or(|must_exist| db.exists(&args[1]) == must_exist);
    if is_allowed {
        store(db, &args[1], &args[2], deadline)?;
        if let Lifetime::Until(..) = lifetime {
            db.notify(Class::Generic, "expire", &args[1]);
        }
    }
    match (wants_old, is_allowed) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

fn setnx(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_absent = !db.exists(&args[1]);
    if is_absent {
        store(db, &args[1], &args[2], None)?;
    }
    reply.boolean(is_absent);
    Ok(())
}

fn setex(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, time: Time) -> Result {
    let deadline = deadline(db, time, &args[2])?;
    store(db, &args[1], &args[3], Some(deadline))?;
    db.notify(Class::Generic, "expire", &args[1]);
    reply.ok();
    Ok(())
}

fn getset(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    get(db, args, reply)?;
    store(db, &args[1], &args[2], None)
}

fn getdel(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    get(db, args, reply)?;
    db.delete(&args[1]);
    Ok(())
}

fn getex(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (mut lifetime, mut options) = (Lifetime::Unstated, Options::new(args, 2));
    while let Some(keyword) = options.keyword() {
        lifetime = lifetime.and(match &*keyword {
            b"persist" => Lifetime::Persist,
            other => Lifetime::until(other, &mut options)?,
        })?;
    }
    get(db, args, reply)?;
    match lifetime {
        _ if !db.exists(&args[1]) => Ok(()),
        Lifetime::Until(time, amount) => db.expire_at(&args[1], deadline(db, time, amount)?),
        Lifetime::Persist => db.persist(&args[1]).map(drop),
        _ => Ok(()),
    }
}

fn mget(db: &mut Keyspace<'_>, key: Args<'_>, reply: &mut Reply) -> Result<bool> {
    reply.value(
        db.read(&key[0]).filter(|entry| entry.kind == Kind::String).map(|entry| entry.value),
    );
    Ok(true)
}

fn mset(db: &mut Keyspace<'_>, pair: Args<'_>, _: &mut Reply) -> Result<bool> {
    write(db, &pair[0], &pair[1], None).map(|()| true)
}

fn msetnx(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::Arity);
    }
    let mut positions = (1..args.len()).step_by(2);
    let all_absent = !positions.clone().any(|position| db.exists(&args[position]));
    if all_absent {
        positions.try_for_each(|position| write(db, &args[position], &args[position + 1], None))?;
    }
    reply.boolean(all_absent);
    Ok(())
}

fn strlen(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(db.read_as(&args[1], Kind::String)?.map_or(0, |entry| entry.value.bytes().len()));
    Ok(())
}

fn current_len(db: &mut Keyspace<'_>, key: &[u8]) -> Result<usize> {
    Ok(db.peek_as(key, Kind::String)?.map_or(0, |entry| entry.value.bytes().len()))
}

fn append(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let len = current_len(db, &args[1])?;
    if len + args[2].len() > db.server().max_string_len() {
        return Err(TOO_LONG);
    }
    db.write_at(&args[1], len, &args[2])?;
    db.notify(Class::String, "append", &args[1]);
    reply.count(len + args[2].len());
    Ok(())
}

fn setrange(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let offset = usize::try_from(integer(&args[2])?);
    let offset = offset.map_err(|_| Error::Fixed("ERR offset is out of range"))?;
    let (mut len, end) = (current_len(db, &args[1])?, offset + args[3].len());
    if !args[3].is_empty() {
        if end > db.server().max_string_len() {
            return Err(TOO_LONG);
        }
        db.reserve(end.saturating_sub(len))?;
        db.write_at(&args[1], offset, &args[3])?;
        db.notify(Class::String, "setrange", &args[1]);
        len = len.max(end);
    }
    reply.count(len);
    Ok(())
}

fn getrange(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (start, end) = (integer(&args[2])?, integer(&args[3])?);
    let text = db.read_as(&args[1], Kind::String)?.map_or(&[][..], |entry| entry.value.bytes());
    let from_start =
        |index: i64| if index < 0 { (index + text.len() as i64).max(0) } else { index };
    let range = from_start(start) as usize..(from_start(end) as usize + 1).min(text.len());
    let is_backwards = start < 0 && end < start;
    reply.bulk(text.get(range).filter(|_| !is_backwards).unwrap_or_default());
    Ok(())
}
