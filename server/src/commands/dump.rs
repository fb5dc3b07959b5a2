//! DUMP and RESTORE.

use shale_engine::internal::{BlockLimits, Entry, Kind, Millis};

use super::error::OUT_OF_MEMORY;
use super::prelude::*;
use crate::rdb::{self, Loaded, Reader, Writer, payload};

const BAD_FOOTER: Error = Error::Fixed("ERR DUMP payload version or checksum are wrong");

pub const COMMANDS: &[Command] = &[
    Command::new("dump", 2, Run::Keys(dump))
        .is(READ, &[Category::Keyspace])
        .keys(READS)
        .tips(RANDOM)
        .doc("key", "Gives a key's value in a form that RESTORE takes, here and in Redis."),
    Command::new("restore", -4, Run::Keys(restore))
        .blind()
        .is(GROW, &[Category::Keyspace, Category::Dangerous])
        .keys(&[key(1, "OW update")])
        .grows(Growth::Replaces)
        .doc(
            "key milliseconds payload [REPLACE] [ABSTTL] [IDLETIME seconds | FREQ frequency]",
            "Makes a key of what DUMP gave. IDLETIME and FREQ are checked, and do not sway eviction.",
        ),
];

impl From<rdb::Error> for Error {
    fn from(error: rdb::Error) -> Self {
        match error {
            rdb::Error::Damaged => Self::Fixed("ERR Bad data format"),
            rdb::Error::TooLarge => OUT_OF_MEMORY,
        }
    }
}

fn dump(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let payload = db.read(&args[1]).map(serialise).transpose();
    reply.bulk_or_null(payload.or(Err(Error::Fixed("ERR value is too large to dump")))?);
    Ok(())
}

fn serialise(entry: Entry<'_>) -> rdb::Result<Vec<u8>> {
    let (tag, mut output) = (rdb::tag_for(entry), Writer::default());
    output.byte(tag);
    rdb::save(entry, &mut output)?;
    if entry.kind == Kind::Stream
        && let Some(stream) = entry.value.contents().stream()
    {
        rdb::save_activity(stream, &mut output);
    }
    Ok(payload::seal(output.into_bytes(), rdb::version_for(tag)))
}

#[derive(Default)]
struct Restore {
    replaces: bool,
    is_absolute: bool,
}

fn restore_options(args: Args<'_>) -> Result<Restore> {
    let (mut restore, mut options) = (Restore::default(), Options::new(args, 4));
    let (mut has_idle_time, mut has_frequency) = (false, false);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"replace" => restore.replaces = true,
            b"absttl" => restore.is_absolute = true,
            b"idletime" if !has_frequency => match integer(options.value()?)? {
                0.. => has_idle_time = true,
                _ => return Err(Error::Fixed("ERR Invalid IDLETIME value, must be >= 0")),
            },
            b"freq" if !has_idle_time => match integer(options.value()?)? {
                0..=255 => has_frequency = true,
                _ => return Err(Error::Fixed("ERR Invalid FREQ value, must be >= 0 and <= 255")),
            },
            _ => return Err(SYNTAX),
        }
    }
    Ok(restore)
}

fn deadline(word: &[u8], start: Millis) -> Result<Option<Millis>> {
    match integer(word)? {
        ..0 => Err(Error::Fixed("ERR Invalid TTL value, must be >= 0")),
        0 => Ok(None),
        // In Redis a sum that overflows lies in the past.
        time => Ok(Some(time.checked_add_unsigned(start).unwrap_or(0) as Millis)),
    }
}

fn restore(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, options) = (&args[1], restore_options(args)?);
    let existed = db.exists(key);
    if existed && !options.replaces {
        return Err(Error::Fixed("BUSYKEY Target key name already exists."));
    }
    let deadline = deadline(&args[2], if options.is_absolute { 0 } else { db.now() })?;
    // Any waiting is best done before the payload is read.
    db.reserve_replacement(key, args.size())?;
    let body = payload::open(&args[3]).ok_or(BAD_FOOTER)?;
    let (budget, replaced) = (&db.server().budget, db.size_of(key));
    let fits =
        |bytes: usize| bytes <= body.len() || budget.might_hold(bytes.saturating_sub(replaced));
    let value = deserialise(&mut Reader::within(body, &fits), db.server().block_limits())?;
    if deadline.is_none_or(|deadline| deadline > db.now()) {
        store(db, key, value, deadline)?;
        if existed {
            // To Redis, what replaces a key is a new one.
            db.notify(Class::New, "new", key);
        }
        db.notify(Class::Generic, "restore", key);
    } else if db.remove(key) {
        db.notify(Class::Generic, "del", key);
    }
    reply.ok();
    Ok(())
}

fn deserialise<'a>(input: &mut Reader<'a>, limits: BlockLimits) -> rdb::Result<Loaded<'a>> {
    let mut value = rdb::load(input.byte()?, input, limits)?;
    if let Loaded::Collection(collection) = &mut value {
        collection.edit_stream(|stream| rdb::load_activity(input, stream)).transpose()?;
    }
    if input.is_empty() { Ok(value) } else { Err(rdb::Error::Damaged) }
}

fn store(db: &mut Keyspace<'_>, key: &[u8], value: Loaded<'_>, deadline: Option<Millis>) -> Result {
    match value {
        Loaded::String(string) => {
            db.reserve_result(key, string.len())?;
            db.set_string(key, &string, deadline)
        }
        Loaded::Collection(collection) => {
            db.reserve_result(key, collection.size())?;
            db.set(key, Entry { deadline, ..collection.into_record().entry() })
        }
    }
}
