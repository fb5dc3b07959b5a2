//! Commands on keys of any type.

use shale_engine::internal::{Db, Entry, Kind, MAX_DATABASES, Record};

use super::databases::database;
use super::error::NO_SUCH_KEY;
use super::prelude::*;

const KEYSPACE: &[Category] = &[Category::Keyspace];
const SUMMED: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];
const SAME_KEY: Error = Error::Fixed("ERR source and destination objects are the same");

pub const COMMANDS: &[Command] = &[
    Command::new("del", -2, Run::EachKey(del, Answer::Count))
        .blind()
        .is(&[Write], KEYSPACE)
        .keys(&[keys(1, 1, "RM delete")])
        .tips(SUMMED)
        .doc("key [key ...]", "Deletes keys. Large values are freed in the background."),
    Command::new("unlink", -2, Run::EachKey(del, Answer::Count))
        .blind()
        .is(&[Write, Fast], KEYSPACE)
        .keys(&[keys(1, 1, "RM delete")])
        .tips(SUMMED)
        .doc("key [key ...]", "The same as DEL."),
    Command::new("exists", -2, Run::EachKey(|db, key, _| Ok(db.probe(&key[0])), Answer::Count))
        .blind()
        .is(&[ReadOnly, Fast], KEYSPACE)
        .keys(&[keys(1, 1, "RO")])
        .tips(SUMMED)
        .doc("key [key ...]", "Counts the keys that exist."),
    Command::new(
        "touch",
        -2,
        Run::EachKey(|db, key, _| Ok(db.touch(&key[0]).is_some()), Answer::Count),
    )
    .is(&[ReadOnly, Fast], KEYSPACE)
    .keys(&[keys(1, 1, "RO")])
    .tips(SUMMED)
    .doc("key [key ...]", "Marks keys as used, and counts those that exist."),
    Command::new("type", 2, Run::Keys(type_of))
        .is(&[ReadOnly, Fast], KEYSPACE)
        .keys(&[key(1, "RO")])
        .doc("key", "Names the type of a key's value."),
    Command::new("rename", 3, Run::Keys(rename))
        .is(&[Write], KEYSPACE)
        .keys(&[key(1, "RW access delete"), key(2, "OW update")])
        .doc("key newkey", "Renames a key, replacing any key of the new name."),
    Command::new("renamenx", 3, Run::Keys(renamenx))
        .is(&[Write, Fast], KEYSPACE)
        .keys(&[key(1, "RW access delete"), key(2, "OW insert")])
        .doc("key newkey", "Renames a key if the new name is free."),
    Command::new("copy", -3, Run::Keys(copy))
        .is(&[Write, DenyOom], KEYSPACE)
        .keys(&[key(1, "RO access"), key(2, "OW update")])
        .grows(Growth::Unknown)
        .other_db(|args| copy_options(args, MAX_DATABASES).ok()?.0)
        .doc("source destination [DB database] [REPLACE]", "Copies a key with its expiry."),
    Command::new("move", 3, Run::Keys(move_key))
        .is(&[Write, Fast], KEYSPACE)
        .keys(&[key(1, "RW access update")])
        .other_db(|args| database(&args[2], MAX_DATABASES).ok())
        .doc("key database", "Moves a key to another database, if it is absent there."),
];

pub fn type_name(kind: Kind) -> &'static str {
    match kind {
        Kind::String => "string",
        Kind::Hash => "hash",
        Kind::List => "list",
        Kind::Set => "set",
        Kind::SortedSet => "zset",
        Kind::Stream => "stream",
    }
}

fn del(db: &mut Keyspace<'_>, key: Args<'_>, _: &mut Reply) -> Result<bool> {
    Ok(db.delete(&key[0]))
}

fn type_of(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.status(db.inspect(&args[1]).map_or("none", |entry| type_name(entry.kind)));
    Ok(())
}

fn rename(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let record = source(db, &args[1])?;
    if args[1] != args[2] {
        transfer(db, &args[1], record, db.selected(), &args[2])?;
    }
    reply.ok();
    Ok(())
}

fn renamenx(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let record = source(db, &args[1])?;
    let is_free = !db.exists(&args[2]);
    if is_free {
        transfer(db, &args[1], record, db.selected(), &args[2])?;
    }
    reply.boolean(is_free);
    Ok(())
}

fn move_key(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, target) = (&args[1], database(&args[2], db.server().databases())?);
    if target == db.selected() {
        return Err(SAME_KEY);
    }
    let record = source(db, key).ok().filter(|_| !db.within(target, |db| db.exists(key)));
    reply.boolean(record.is_some());
    record.map_or(Ok(()), |record| transfer(db, key, record, target, key))
}

fn source(db: &mut Keyspace<'_>, key: &[u8]) -> Result<Record> {
    Ok(db.peek(key).ok_or(NO_SUCH_KEY)?.to_record())
}

/// A value for another key. A token stays behind, or a key could get an old one back.
fn rewritten(record: &Record) -> Entry<'_> {
    let entry = record.entry();
    Entry { label: entry.label.without_token(), ..entry }
}

fn transfer(db: &mut Keyspace<'_>, key: &[u8], record: Record, target: Db, name: &[u8]) -> Result {
    db.overdraw(name.len())?;
    db.within(target, |db| db.set_anew(name, rewritten(&record)))?;
    db.remove(key);
    let [from, to] = if target == db.selected() {
        ["rename_from", "rename_to"]
    } else {
        ["move_from", "move_to"]
    };
    db.notify(Class::Generic, from, key);
    db.within(target, |db| db.notify(Class::Generic, to, name));
    Ok(())
}

/// The other database, and whether to replace.
fn copy_options(args: Args<'_>, databases: usize) -> Result<(Option<Db>, bool)> {
    let (mut target, mut replace, mut options) = (None, false, Options::new(args, 3));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"db" => target = Some(database(options.value()?, databases)?),
            b"replace" => replace = true,
            _ => return Err(SYNTAX),
        }
    }
    Ok((target, replace))
}

fn copy(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (target, replace) = copy_options(args, db.server().databases())?;
    let target = target.unwrap_or(db.selected());
    if target == db.selected() && args[1] == args[2] {
        return Err(SAME_KEY);
    }
    let record = db.read(&args[1]).map(|entry| entry.to_record());
    let record = record.filter(|_| replace || !db.within(target, |db| db.exists(&args[2])));
    reply.boolean(record.is_some());
    let Some(record) = record else { return Ok(()) };
    db.reserve(args[2].len() + record.entry().value.size())?;
    db.within(target, |db| {
        db.set_anew(&args[2], rewritten(&record))?;
        db.notify(Class::Generic, "copy_to", &args[2]);
        Ok(())
    })
}
