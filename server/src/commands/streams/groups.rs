//! XGROUP.

use shale_engine::internal::{Group, Stream, StreamId};

use super::super::introspection::help;
use super::super::key_spec::KeySpec;
use super::super::prelude::*;
use super::{STREAM, ids, no_such_group, peek};

const ADDS: &[KeySpec] = &[key(2, "RW insert")];
const REMOVES: &[KeySpec] = &[key(2, "RW delete")];

const NO_STREAM: Error = Error::Fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
    the MKSTREAM option to create an empty stream automatically.",
);

pub const COMMANDS: &[Command] = &[Command::container(
    "xgroup",
    &[
        Command::on(STREAM, "xgroup|create", -5, create, (GROW, ADDS))
            .grows(Growth::Request)
            .doc("key group id|$ [MKSTREAM] [ENTRIESREAD entries-read]", "Adds a consumer group."),
        Command::on(STREAM, "xgroup|setid", -5, setid, (WRITE, &[key(2, "RW update")]))
            .doc("key group id|$ [ENTRIESREAD entries-read]", "Sets how far a group has read."),
        Command::on(STREAM, "xgroup|destroy", 4, destroy, (WRITE, REMOVES))
            .doc("key group", "Removes a group."),
        Command::on(STREAM, "xgroup|createconsumer", 5, add_consumer, (GROW, ADDS))
            .grows(Growth::Request)
            .doc("key group consumer", "Adds a consumer to a group."),
        Command::on(STREAM, "xgroup|delconsumer", 5, remove_consumer, (WRITE, REMOVES))
            .doc("key group consumer", "Removes a consumer with its pending entries."),
        help("xgroup|help").is(&[], STREAM),
    ],
)
.doc("", "Commands that manage consumer groups.")];

/// The value of ENTRIESREAD, and whether there is MKSTREAM.
fn parse_options(args: Args<'_>, is_create: bool) -> Result<(Option<u64>, bool)> {
    let (mut options, mut entries_read, mut creates) = (Options::new(args, 5), -1, false);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"mkstream" if is_create => creates = true,
            b"entriesread" if options.remaining() > 0 => entries_read = integer(options.value()?)?,
            _ => return Err(Error::bad_subcommand(args)),
        }
        if entries_read < -1 {
            return Err(Error::Fixed("ERR value for ENTRIESREAD must be positive or -1"));
        }
    }
    Ok((u64::try_from(entries_read).ok(), creates))
}

/// The request's stream, which must have its group.
fn stream_with_group<'a>(db: &'a mut Keyspace<'_>, args: Args<'_>) -> Result<&'a Stream> {
    let stream = peek(db, &args[2])?.ok_or(NO_STREAM)?;
    stream.group(&args[3]).map(|_| stream).ok_or_else(|| no_such_group(&args[2], &args[3]))
}

fn create(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, (entries_read, creates)) = (&args[2], parse_options(args, true)?);
    let last_id = peek(db, key)?.map(|stream| stream.log().marks().last_id);
    if last_id.is_none() && !creates {
        return Err(NO_STREAM);
    }
    if args.len() > 8 {
        return Err(Error::bad_subcommand(args));
    }
    let id =
        if &args[4] == b"$" { last_id.unwrap_or(StreamId::MIN) } else { ids::parse(&args[4])? };
    let add = |stream: &mut Stream| stream.add_group(&args[3], Group::new(id, entries_read));
    let is_added = match last_id {
        Some(_) => db.adjust_stream(key, add)?,
        None => db.edit_stream(key, true, |stream| Ok(add(stream)))?,
    };
    if is_added != Some(true) {
        return Err(Error::Fixed("BUSYGROUP Consumer Group name already exists"));
    }
    db.notify(Class::Stream, "xgroup-create", key);
    reply.ok();
    Ok(())
}

fn setid(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (entries_read, _) = parse_options(args, false)?;
    let last_id = stream_with_group(db, args)?.log().marks().last_id;
    if args.len() > 7 {
        return Err(Error::bad_subcommand(args));
    }
    let id = if &args[4] == b"$" { last_id } else { ids::bound(&args[4], 0)? };
    db.edit_group(&args[2], &args[3], |group, _| {
        (group.last_id, group.entries_read) = (id, entries_read);
    })?;
    db.notify(Class::Stream, "xgroup-setid", &args[2]);
    reply.ok();
    Ok(())
}

fn destroy(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let key = &args[2];
    let was_there =
        db.adjust_stream(key, |stream| stream.remove_group(&args[3]))?.ok_or(NO_STREAM)?;
    if was_there {
        db.notify(Class::Stream, "xgroup-destroy", key);
        // The group's blocked consumers are to get their error.
        db.wake(key);
    }
    reply.boolean(was_there);
    Ok(())
}

fn add_consumer(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, name, now) = (&args[2], &args[4], db.now());
    let is_new =
        stream_with_group(db, args)?.group(&args[3]).and_then(|it| it.consumer(name)).is_none();
    if is_new {
        db.edit_group(key, &args[3], |group, _| group.see(name, now))?;
        db.notify(Class::Stream, "xgroup-createconsumer", key);
    }
    reply.boolean(is_new);
    Ok(())
}

fn remove_consumer(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    stream_with_group(db, args)?;
    let remove = |group: &mut Group, _: &_| group.remove_consumer(&args[4]);
    let pending = db.edit_group(&args[2], &args[3], remove)?.flatten();
    if pending.is_some() {
        db.notify(Class::Stream, "xgroup-delconsumer", &args[2]);
    }
    reply.count(pending.unwrap_or(0));
    Ok(())
}
