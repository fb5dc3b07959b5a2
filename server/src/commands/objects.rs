//! How a key is stored: OBJECT.

use shale_engine::internal::{Contents, Entry, Kind, List, Map, Pair};

use super::introspection::help;
use super::prelude::*;
use super::spec::DataFn;
use crate::config::MaxmemoryPolicy::{AllkeysLfu, VolatileLfu};
use crate::config::{Tunable, Tunables};

/// The longest string that Redis calls embedded.
const MAX_EMBSTR: usize = 44;

const fn object(name: &'static str, run: DataFn) -> Command {
    Command::new(name, 3, Run::Keys(run))
        .is(READ, &[Category::Keyspace])
        .keys(const { &[key(2, "RO")] })
        .tips(RANDOM)
}

pub const COMMANDS: &[Command] = &[Command::container(
    "object",
    &[
        object("object|encoding", encoding).doc("key", "Names the nearest of Redis's encodings."),
        object("object|refcount", refcount).doc("key", "Gives 1 for any key."),
        object("object|freq", freq)
            .about_storage()
            .doc("key", "Gives a key's recent uses, from 0 to 3, under an LFU policy."),
        object("object|idletime", idletime)
            .about_storage()
            .doc("key", "Coarse: the seconds since a key was written, or 0 if it was used since."),
        help("object|help").is(&[], &[Category::Keyspace]),
    ],
)
.doc("", "Commands about how a key is stored.")];

/// Whether Redis would have a listpack for a collection, as far as its contents tell.
fn suits_listpack(kind: Kind, contents: Contents<'_>, tunables: &Tunables) -> bool {
    let longest = match kind {
        Kind::List => {
            let limit = tunables.get(Tunable::ListMaxListpackSize);
            let (entries, bytes) = if limit < 0 {
                (usize::MAX, 2048 << (-limit).min(5))
            } else {
                (limit as usize, 8192)
            };
            let sizes = List(contents).range(0..contents.len(), false).map(|item| item.len() + 2);
            return contents.len() <= entries.min(bytes) && sizes.sum::<usize>() <= bytes;
        }
        Kind::Hash => Tunable::HashMaxListpackValue,
        Kind::Set => Tunable::SetMaxListpackValue,
        _ => Tunable::ZsetMaxListpackValue,
    };
    let len =
        |(name, value): Pair<'_>| name.len().max(if kind == Kind::Hash { value.len() } else { 0 });
    contents.is_packed()
        && Map(contents).pairs().all(|pair| len(pair) as i64 <= tunables.get(longest))
}

fn encoding_of(Entry { kind, value, .. }: Entry<'_>, tunables: &Tunables) -> &'static str {
    match kind {
        Kind::String if integer(value.bytes()).is_ok() => "int",
        Kind::String if value.bytes().len() <= MAX_EMBSTR => "embstr",
        Kind::String => "raw",
        _ if value.contents().is_packed_integers() => "intset",
        _ if kind != Kind::Stream && suits_listpack(kind, value.contents(), tunables) => "listpack",
        Kind::List => "quicklist",
        Kind::SortedSet => "skiplist",
        Kind::Stream => "stream",
        Kind::Hash | Kind::Set => "hashtable",
    }
}

fn encoding(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let tunables = &db.server().tunables;
    reply.bulk_or_null(db.inspect(&args[2]).map(|entry| encoding_of(entry, tunables)));
    Ok(())
}

fn refcount(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count_or_null(db.inspect(&args[2]).map(|_| 1));
    Ok(())
}

fn freq(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let frequency = db.usage(&args[2]).map(|(_, frequency)| frequency.into());
    if frequency.is_some() && !matches!(db.server().policy.get(), AllkeysLfu | VolatileLfu) {
        return Err(Error::Fixed(
            "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note that \
            when switching between policies at runtime LRU and LFU data will take some time to adjust.",
        ));
    }
    reply.count_or_null(frequency);
    Ok(())
}

fn idletime(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let seconds = db.idle_time(&args[2]).map(|millis| (millis / 1000) as usize);
    if seconds.is_some() && matches!(db.server().policy.get(), AllkeysLfu | VolatileLfu) {
        return Err(Error::Fixed(
            "ERR An LFU maxmemory policy is selected, idle time not tracked. Please note that \
            when switching between policies at runtime LRU and LFU data will take some time to adjust.",
        ));
    }
    reply.count_or_null(seconds);
    Ok(())
}
