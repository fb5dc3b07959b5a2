//! Adding, listing and removing a stream's entries.

use shale_engine::internal::{Log, Marks, Stream, StreamId};

use super::super::error::NO_SUCH_KEY;
use super::super::prelude::*;
use super::ids::{self, Wanted};
use super::trimming::Trimming;
use super::{STREAM, peek, read, write_each, write_entry};

/// The most bytes in the names and values of one entry.
const MAX_ENTRY: usize = 1 << 30;

pub const COMMANDS: &[Command] = &[
    Command::on(STREAM, "xadd", -5, xadd, (FAST_GROW, UPDATES)).tips(RANDOM).doc(
        "key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value [field value ...]",
        "Appends an entry.",
    ),
    Command::on(STREAM, "xlen", 2, xlen, (FAST_READ, INSPECTS)).doc("key", "Counts the entries."),
    Command::on(STREAM, "xrange", -4, range::<false>, (READ, READS))
        .doc("key start end [COUNT count]", "Reads a range of entries."),
    Command::on(STREAM, "xrevrange", -4, range::<true>, (READ, READS))
        .doc("key end start [COUNT count]", "Reads a range of entries, the newest first."),
    Command::on(STREAM, "xdel", -3, xdel, (FAST_WRITE, DELETES))
        .doc("key id [id ...]", "Removes entries."),
    Command::on(STREAM, "xtrim", -4, xtrim, (WRITE, DELETES))
        .tips(RANDOM)
        .doc("key MAXLEN|MINID [=|~] threshold [LIMIT count]", "Removes the oldest entries."),
    Command::on(STREAM, "xsetid", -3, xsetid, (FAST_GROW, UPDATES)).doc(
        "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
        "Sets the last id, and what else a stream remembers of past entries.",
    ),
];

fn xadd(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, limits, now) = (&args[1], db.server().block_limits(), db.now());
    let (mut options, mut trimming) = (Options::new(args, 2), Trimming::default());
    let (mut creates, mut wanted) = (true, Wanted::Any);
    while let Some(keyword) = options.keyword() {
        if &*keyword == b"nomkstream" {
            creates = false;
        } else if !trimming.accept(&keyword, &mut options)? {
            wanted = Wanted::parse(options.word)?;
            break;
        }
    }
    let trim = trimming.finish(false, limits)?;
    let words = args.skip(args.len() - options.remaining());
    if words.len() == 0 || !words.len().is_multiple_of(2) {
        return Err(Error::Arity);
    }
    if wanted == Wanted::Exactly(StreamId::MIN) {
        return Err(Error::Fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let fields = (0..words.len() / 2).map(|index| (words.at(2 * index), words.at(2 * index + 1)));
    let added = db.edit_stream(key, creates, |stream| {
        let id = wanted.after(stream.log().marks().last_id, now)?;
        if words.iter().map(<[u8]>::len).sum::<usize>() > MAX_ENTRY {
            return Err(Error::Fixed("ERR Elements are too large to be stored"));
        }
        stream.append(id, fields, limits);
        Ok((id, trim.map_or(0, |trim| stream.trim(trim))))
    })?;
    let Some((id, trimmed)) = added else {
        reply.null();
        return Ok(());
    };
    ids::write(id, reply);
    db.notify(Class::Stream, "xadd", key);
    if trimmed > 0 {
        db.notify(Class::Stream, "xtrim", key);
    }
    Ok(())
}

fn xlen(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(read(db, &args[1])?.map_or(0, |stream| stream.log().len()));
    Ok(())
}

fn range<const REVERSE: bool>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (start, end) = if REVERSE { (&args[3], &args[2]) } else { (&args[2], &args[3]) };
    let (first, last) = (ids::start(start)?, ids::end(end)?);
    let (mut options, mut count) = (Options::new(args, 4), usize::MAX);
    while let Some(keyword) = options.keyword() {
        if &*keyword != b"count" {
            return Err(SYNTAX);
        }
        count = integer(options.value()?)?.max(0) as usize;
    }
    match read(db, &args[1])?.map(Stream::log) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(log) if REVERSE => {
            write_each(log.reverse_range(first, last).take(count), reply, write_entry);
        }
        Some(log) => write_each(log.range(first, last).take(count), reply, write_entry),
    }
    Ok(())
}

/// Replies with the number of entries that `remove` removes, and notifies of any.
fn shrink(
    db: &mut Keyspace<'_>,
    key: &[u8],
    event: &'static str,
    reply: &mut Reply,
    remove: impl FnOnce(&mut Stream) -> Result<usize>,
) -> Result {
    let count = db.edit_stream(key, false, remove)?.unwrap_or(0);
    if count > 0 {
        db.notify(Class::Stream, event, key);
    }
    reply.count(count);
    Ok(())
}

fn xdel(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    shrink(db, &args[1], "xdel", reply, |stream| {
        Ok(ids::parse_all(args.skip(2))?.filter(|&id| stream.remove(id)).count())
    })
}

fn xtrim(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (mut options, mut trimming) = (Options::new(args, 2), Trimming::default());
    while let Some(keyword) = options.keyword() {
        if !trimming.accept(&keyword, &mut options)? {
            return Err(SYNTAX);
        }
    }
    let trim = trimming.finish(true, db.server().block_limits())?;
    shrink(db, &args[1], "xtrim", reply, |stream| Ok(trim.map_or(0, |trim| stream.trim(trim))))
}

fn xsetid(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, last_id) = (&args[1], ids::parse(&args[2])?);
    let (mut options, mut added, mut deleted) = (Options::new(args, 3), None, StreamId::MIN);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"entriesadded" => {
                let count = u64::try_from(integer(options.value()?)?);
                added =
                    Some(count.map_err(|_| Error::Fixed("ERR entries_added must be positive"))?);
            }
            b"maxdeletedid" => deleted = ids::parse(options.value()?)?,
            _ => return Err(SYNTAX),
        }
        if last_id < deleted {
            return Err(Error::Fixed(
                "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
            ));
        }
    }
    let log = peek(db, key)?.ok_or(NO_SUCH_KEY)?.log();
    check_marks(log, last_id, added)?;
    let marks = Marks {
        last_id,
        entries_added: added.unwrap_or(log.marks().entries_added),
        max_deleted_id: if deleted == StreamId::MIN { log.marks().max_deleted_id } else { deleted },
    };
    db.adjust_stream(key, |stream| stream.set_marks(marks))?;
    db.notify(Class::Stream, "xsetid", key);
    reply.ok();
    Ok(())
}

fn check_marks(log: &Log, last_id: StreamId, entries_added: Option<u64>) -> Result {
    let complaint = if last_id < log.marks().max_deleted_id {
        "ERR The ID specified in XSETID is smaller than current max_deleted_entry_id"
    } else if log.last().is_some_and(|entry| last_id < entry.id) {
        "ERR The ID specified in XSETID is smaller than the target stream top item"
    } else if entries_added.is_some_and(|added| added < log.len() as u64) {
        "ERR The entries_added specified in XSETID is smaller than the target stream length"
    } else {
        return Ok(());
    };
    Err(Error::Fixed(complaint))
}
