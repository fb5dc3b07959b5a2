//! Strings as numbers.

use shale_engine::internal::{Entry, Kind, Label};

use super::float::{NOT_A_FLOAT, NOT_FINITE};
use super::long_double::LongDouble;
use super::prelude::*;
use super::spec::DataFn;

pub const OVERFLOW: Error = Error::Fixed("ERR increment or decrement would overflow");

const fn counter(name: &'static str, arity: i32, run: DataFn) -> Command {
    Command::new(name, arity, Run::Keys(run))
        .is(&[Write, DenyOom, Fast], &[Category::String])
        .keys(const { &[key(1, "RW access update")] })
}

pub const COMMANDS: &[Command] = &[
    counter("incr", 2, |db, args, reply| add(db, &args[1], 1, reply))
        .doc("key", "Adds one to an integer."),
    counter("decr", 2, |db, args, reply| add(db, &args[1], -1, reply))
        .doc("key", "Takes one from an integer."),
    counter("incrby", 3, |db, args, reply| add(db, &args[1], integer(&args[2])?, reply))
        .doc("key increment", "Adds to an integer."),
    counter("decrby", 3, decrby).doc("key decrement", "Takes from an integer."),
    counter("incrbyfloat", 3, incrbyfloat).doc("key increment", "Adds to a floating-point number."),
];

fn add(db: &mut Keyspace<'_>, key: &[u8], amount: i64, reply: &mut Reply) -> Result {
    let (current, deadline, label) = match db.peek_as(key, Kind::String)? {
        Some(entry) => (integer(entry.value.bytes())?, entry.deadline, entry.label.without_token()),
        None => (0, None, Label::NONE),
    };
    let sum = current.checked_add(amount).ok_or(OVERFLOW)?;
    let mut digits = itoa::Buffer::new();
    db.set(key, Entry { label, ..Entry::string(digits.format(sum).as_bytes(), deadline) })?;
    db.notify(Class::String, "incrby", key);
    reply.integer(sum);
    Ok(())
}

fn decrby(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let amount =
        integer(&args[2])?.checked_neg().ok_or(Error::Fixed("ERR decrement would overflow"))?;
    add(db, &args[1], amount, reply)
}

fn incrbyfloat(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let parse = |text| LongDouble::parse(text).ok_or(NOT_A_FLOAT);
    let (current, deadline, label) = match db.peek_as(&args[1], Kind::String)? {
        Some(entry) => (parse(entry.value.bytes())?, entry.deadline, entry.label.without_token()),
        None => (LongDouble::ZERO, None, Label::NONE),
    };
    let sum = current.finite_sum(parse(&args[2])?);
    let sum = sum.ok_or(NOT_FINITE)?.to_string();
    db.set(&args[1], Entry { label, ..Entry::string(sum.as_bytes(), deadline) })?;
    db.notify(Class::String, "incrbyfloat", &args[1]);
    reply.bulk(sum);
    Ok(())
}
