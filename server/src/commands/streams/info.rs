//! XINFO.

use shale_engine::internal::{Consumer, Delivery, Group, Log, Stream, StreamId};

use super::super::error::NO_SUCH_KEY;
use super::super::introspection::help;
use super::super::key_spec::KeySpec;
use super::super::prelude::*;
use super::{STREAM, all_if_zero, ids, no_such_group, read};
use super::{write_each, write_entry};

const SHOWS: &[KeySpec] = &[key(2, "RO access")];
/// How many entries FULL shows of each list.
const DEFAULT_COUNT: usize = 10;

pub const COMMANDS: &[Command] = &[Command::container(
    "xinfo",
    &[
        Command::on(STREAM, "xinfo|stream", -3, stream, (READ, SHOWS))
            .doc("key [FULL [COUNT count]]", "Describes a stream."),
        Command::on(STREAM, "xinfo|groups", 3, groups, (READ, SHOWS))
            .doc("key", "Describes the consumer groups."),
        Command::on(STREAM, "xinfo|consumers", 4, consumers, (READ, SHOWS))
            .tips(RANDOM)
            .doc("key group", "Describes the consumers of a group."),
        help("xinfo|help").is(&[], STREAM),
    ],
)
.doc("", "Commands that describe streams.")];

/// Writes a field's name, which its value is to follow.
fn field<'a>(name: &str, reply: &'a mut Reply) -> &'a mut Reply {
    reply.bulk(name);
    reply
}

fn stream(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let stream = read(db, &args[2])?.ok_or(NO_SUCH_KEY)?;
    let is = |position: usize, keyword: &[u8]| args[position].eq_ignore_ascii_case(keyword);
    match args.len() {
        3 => write_outline(stream, reply),
        4 if is(3, b"full") => write_full(stream, DEFAULT_COUNT, reply),
        6 if is(3, b"full") && is(4, b"count") => {
            let count = integer(&args[5])?;
            write_full(stream, if count < 0 { DEFAULT_COUNT } else { all_if_zero(count) }, reply);
        }
        _ => return Err(Error::bad_subcommand(args)),
    }
    Ok(())
}

/// Starts a map that has `more` fields to follow.
fn write_log(log: &Log, more: usize, reply: &mut Reply) {
    reply.map(7 + more);
    field("length", reply).count(log.len());
    // There is no tree, but each block is what one of its keys would be.
    field("radix-tree-keys", reply).count(log.block_count());
    field("radix-tree-nodes", reply).count(log.block_count() + 1);
    ids::write(log.marks().last_id, field("last-generated-id", reply));
    ids::write(log.marks().max_deleted_id, field("max-deleted-entry-id", reply));
    field("entries-added", reply).integer(log.marks().entries_added as i64);
    ids::write(log.first_id(), field("recorded-first-entry-id", reply));
}

fn write_outline(stream: &Stream, reply: &mut Reply) {
    let log = stream.log();
    write_log(log, 3, reply);
    field("groups", reply).count(stream.group_count());
    for (name, entry) in [("first-entry", log.get(log.first_id())), ("last-entry", log.last())] {
        match entry {
            Some(entry) => write_entry(entry, field(name, reply)),
            None => field(name, reply).null(),
        }
    }
}

fn write_full(stream: &Stream, count: usize, reply: &mut Reply) {
    let log = stream.log();
    write_log(log, 2, reply);
    let entries = log.range(StreamId::MIN, StreamId::MAX).take(count);
    write_each(entries, field("entries", reply), write_entry);
    field("groups", reply).array(stream.group_count());
    for (name, group) in stream.groups() {
        reply.map(7);
        field("name", reply).bulk(name);
        write_progress(group, log, reply);
        field("pel-count", reply).count(group.pending_count());
        field("pending", reply).array(group.pending_count().min(count));
        for (id, pending) in group.pending_from(StreamId::MIN).take(count) {
            reply.array(4);
            ids::write(id, reply);
            reply.bulk(pending.consumer());
            write_delivery(pending.delivery, reply);
        }
        field("consumers", reply).array(group.consumer_count());
        group.consumers().for_each(|consumer| write_consumer(group, consumer, count, reply));
    }
}

fn write_consumer(
    group: &Group,
    (name, consumer): (&[u8], &Consumer),
    count: usize,
    reply: &mut Reply,
) {
    reply.map(5);
    field("name", reply).bulk(name);
    field("seen-time", reply).integer(consumer.seen_at as i64);
    field("active-time", reply).integer(consumer.active_at.map_or(-1, |at| at as i64));
    field("pel-count", reply).count(consumer.pending_count());
    field("pending", reply).array(consumer.pending_count().min(count));
    for (id, pending) in group.pending_of(name, StreamId::MIN).take(count) {
        reply.array(3);
        ids::write(id, reply);
        write_delivery(pending.delivery, reply);
    }
}

fn write_delivery(Delivery { at, count }: Delivery, reply: &mut Reply) {
    reply.integer(at as i64);
    reply.integer(count as i64);
}

/// Three fields.
fn write_progress(group: &Group, log: &Log, reply: &mut Reply) {
    ids::write(group.last_id, field("last-delivered-id", reply));
    let entries_read = group.entries_read.map(|count| count as i64);
    for (name, count) in [("entries-read", entries_read), ("lag", group.lag(log))] {
        match count {
            Some(count) => field(name, reply).integer(count),
            None => field(name, reply).null(),
        }
    }
}

fn groups(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let stream = read(db, &args[2])?.ok_or(NO_SUCH_KEY)?;
    reply.array(stream.group_count());
    for (name, group) in stream.groups() {
        reply.map(6);
        field("name", reply).bulk(name);
        field("consumers", reply).count(group.consumer_count());
        field("pending", reply).count(group.pending_count());
        write_progress(group, stream.log(), reply);
    }
    Ok(())
}

fn consumers(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let now = db.now();
    let since = |time| now.saturating_sub(time) as i64;
    let stream = read(db, &args[2])?.ok_or(NO_SUCH_KEY)?;
    let group = stream.group(&args[3]).ok_or_else(|| no_such_group(&args[2], &args[3]))?;
    reply.array(group.consumer_count());
    for (name, consumer) in group.consumers() {
        reply.map(4);
        field("name", reply).bulk(name);
        field("pending", reply).count(consumer.pending_count());
        field("idle", reply).integer(since(consumer.seen_at));
        field("inactive", reply).integer(consumer.active_at.map_or(-1, since));
    }
    Ok(())
}
