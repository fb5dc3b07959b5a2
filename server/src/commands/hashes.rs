//! Hashes.

use shale_engine::internal::{Kind, Map, MapMut};

use super::counters::OVERFLOW;
use super::float::{NOT_A_FLOAT, NOT_FINITE};
use super::long_double::LongDouble;
use super::members;
use super::prelude::*;

const HASH: &[Category] = &[Category::Hash];

pub const COMMANDS: &[Command] = &[
    Command::on(HASH, "hset", -4, hset, (FAST_GROW, UPDATES))
        .doc("key field value [field value ...]", "Sets fields, and counts the new ones."),
    Command::on(HASH, "hmset", -4, hmset, (FAST_GROW, UPDATES))
        .doc("key field value [field value ...]", "Sets fields."),
    Command::on(HASH, "hsetnx", 4, hsetnx, (FAST_GROW, INSERTS))
        .doc("key field value", "Sets a field if it is absent."),
    Command::on(HASH, "hget", 3, hget, (FAST_READ, READS)).doc("key field", "Reads a field."),
    Command::on(HASH, "hmget", -3, hmget, (FAST_READ, READS))
        .doc("key field [field ...]", "Reads several fields."),
    Command::on(HASH, "hgetall", 2, hgetall, (READ, READS))
        .tips(UNORDERED)
        .doc("key", "Reads all fields and values."),
    Command::on(HASH, "hkeys", 2, hkeys, (READ, READS))
        .tips(UNORDERED)
        .doc("key", "Lists the fields."),
    Command::on(HASH, "hvals", 2, hvals, (READ, READS))
        .tips(UNORDERED)
        .doc("key", "Lists the values."),
    Command::on(
        HASH,
        "hlen",
        2,
        |db, args, reply| members::len(db, args, reply, Kind::Hash),
        (FAST_READ, INSPECTS),
    )
    .doc("key", "Counts the fields."),
    Command::on(HASH, "hexists", 3, hexists, (FAST_READ, INSPECTS))
        .doc("key field", "Says whether a field exists."),
    Command::on(HASH, "hstrlen", 3, hstrlen, (FAST_READ, INSPECTS))
        .doc("key field", "Gives the length of a field's value."),
    Command::on(HASH, "hdel", -3, hdel, (FAST_WRITE, DELETES))
        .doc("key field [field ...]", "Deletes fields."),
    Command::on(HASH, "hincrby", 4, hincrby, (FAST_GROW, EDITS))
        .doc("key field increment", "Adds to an integer field."),
    Command::on(HASH, "hincrbyfloat", 4, hincrbyfloat, (FAST_GROW, EDITS))
        .doc("key field increment", "Adds to a floating-point field."),
    Command::on(
        HASH,
        "hrandfield",
        -2,
        |db, args, reply| members::random(db, args, reply, Kind::Hash),
        (READ, READS),
    )
    .tips(RANDOM)
    .doc(
        "key [count [WITHVALUES]]",
        "Picks fields at random; with a negative count, with repeats.",
    ),
    Command::on(
        HASH,
        "hscan",
        -3,
        |db, args, reply| members::scan(db, args, reply, Kind::Hash),
        (READ, READS),
    )
    .tips(RANDOM)
    .doc("key cursor [MATCH pattern] [COUNT count]", "Lists fields and values a few at a time."),
];

fn hash<'a>(db: &'a mut Keyspace<'_>, args: Args<'_>) -> Result<Map<'a>> {
    db.contents(&args[1], Kind::Hash).map(Map)
}

fn edit<T>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    event: &'static str,
    edit: impl FnOnce(&mut MapMut<'_>) -> Result<T>,
) -> Result<T> {
    db.edit(&args[1], Kind::Hash, event, |hash| edit(&mut MapMut(hash)))
}

/// Returns the number of new fields.
fn set_fields(db: &mut Keyspace<'_>, args: Args<'_>) -> Result<usize> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::Arity);
    }
    let fields = (2..args.len()).step_by(2);
    edit(db, args, "hset", |hash| {
        Ok(fields.filter(|&field| hash.insert(&args[field], &args[field + 1])).count())
    })
}

fn hset(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    set_fields(db, args).map(|added| reply.count(added))
}

fn hmset(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    set_fields(db, args).map(|_| reply.ok())
}

fn hsetnx(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_set = edit(db, args, "hset", |hash| {
        Ok(!hash.view().contains(&args[2]) && hash.insert(&args[2], &args[3]))
    })?;
    reply.boolean(is_set);
    Ok(())
}

fn hget(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    hash(db, args).map(|hash| reply.bulk_or_null(hash.get(&args[2])))
}

fn hmget(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let hash = hash(db, args)?;
    reply.array(args.len() - 2);
    args.skip(2).iter().for_each(|field| reply.bulk_or_null(hash.get(field)));
    Ok(())
}

fn hgetall(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let hash = hash(db, args)?;
    reply.map(hash.len());
    hash.pairs().for_each(|(field, value)| {
        reply.bulk(field);
        reply.bulk(value);
    });
    Ok(())
}

fn hkeys(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    hash(db, args).map(|hash| reply.bulks(hash.len(), hash.names()))
}

fn hvals(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    hash(db, args).map(|hash| reply.bulks(hash.len(), hash.pairs().map(|(_, value)| value)))
}

fn hexists(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    hash(db, args).map(|hash| reply.boolean(hash.contains(&args[2])))
}

fn hstrlen(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    hash(db, args).map(|hash| reply.count(hash.get(&args[2]).map_or(0, <[u8]>::len)))
}

fn hdel(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(edit(db, args, "hdel", |hash| {
        Ok(args.skip(2).iter().filter(|field| hash.remove(field)).count())
    })?);
    Ok(())
}

fn hincrby(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let amount = integer(&args[3])?;
    edit(db, args, "hincrby", |hash| {
        let current = hash.view().get(&args[2]).map_or(Ok(0), integer);
        let current = current.map_err(|_| Error::Fixed("ERR hash value is not an integer"))?;
        let sum = current.checked_add(amount).ok_or(OVERFLOW)?;
        hash.insert(&args[2], itoa::Buffer::new().format(sum).as_bytes());
        reply.integer(sum);
        Ok(())
    })
}

fn hincrbyfloat(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let amount = LongDouble::parse(&args[3]).ok_or(NOT_A_FLOAT)?;
    if !amount.is_finite() {
        return Err(Error::Fixed("ERR value is NaN or Infinity"));
    }
    edit(db, args, "hincrbyfloat", |hash| {
        let current = hash.view().get(&args[2]).map_or(Some(LongDouble::ZERO), LongDouble::parse);
        let current = current.ok_or(Error::Fixed("ERR hash value is not a float"))?;
        let sum = current.finite_sum(amount).ok_or(NOT_FINITE)?.to_string();
        hash.insert(&args[2], sum.as_bytes());
        reply.bulk(sum);
        Ok(())
    })
}
