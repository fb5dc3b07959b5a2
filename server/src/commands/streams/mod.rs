//! Streams, and what their commands have in common.

mod entries;
mod groups;
mod ids;
mod info;
mod pending;
mod reading;
mod trimming;

use shale_engine::internal::{Group, Kind, Log, Pending, Stream, StreamEntry};

use super::error::printed;
use super::prelude::*;

pub const FILES: &[&[Command]] =
    &[entries::COMMANDS, reading::COMMANDS, groups::COMMANDS, pending::COMMANDS, info::COMMANDS];

const STREAM: &[Category] = &[Category::Stream];
/// About what a consumer takes beside its name.
const CONSUMER_SIZE: usize = 128;
/// The most of a name that an error repeats.
const MAX_QUOTED: usize = 64 << 10;

/// Looks a stream up for the client.
fn read<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<Option<&'a Stream>> {
    Ok(db.contents(key, Kind::Stream)?.stream())
}

/// Looks a stream up on the way to a write.
fn peek<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<Option<&'a Stream>> {
    Ok(db.peek_as(key, Kind::Stream)?.and_then(|entry| entry.value.contents().stream()))
}

fn quoting_two(before: &str, first: &[u8], between: &str, second: &[u8], after: &str) -> Error {
    let [first, second] = [first, second].map(|word| printed(word, MAX_QUOTED));
    let parts = [before.as_bytes(), first, between.as_bytes(), second, after.as_bytes()];
    Error::Composed(parts.concat().into())
}

/// For a command that has found its key.
fn no_such_group(key: &[u8], group: &[u8]) -> Error {
    quoting_two("NOGROUP No such consumer group '", group, "' for key name '", key, "'")
}

fn no_such_key_or_group(key: &[u8], group: &[u8], ending: &str) -> Error {
    quoting_two("NOGROUP No such key '", key, "' or consumer group '", group, ending)
}

/// A consumer in a request.
#[derive(Clone, Copy)]
struct Member<'a> {
    key: &'a [u8],
    group: &'a [u8],
    name: &'a [u8],
}

impl Member<'_> {
    /// The memory that it takes to add the consumer, and as many pending entries as `count` says.
    fn growth(self, db: &mut Keyspace<'_>, count: impl FnOnce(&Group, &Log) -> usize) -> usize {
        let Ok(Some(stream)) = peek(db, self.key) else { return 0 };
        let Some(group) = stream.group(self.group) else { return 0 };
        let joining = group.consumer(self.name).map_or(CONSUMER_SIZE + self.name.len(), |_| 0);
        joining + count(group, stream.log()) * Pending::SIZE
    }

    /// Lets the consumer act on its group, if that exists, after joining it if need be.
    fn act<T>(
        self,
        db: &mut Keyspace<'_>,
        action: impl FnOnce(&mut Group, &Log) -> T,
    ) -> Result<Option<T>> {
        let now = db.now();
        let outcome = db.edit_group(self.key, self.group, |group, log| {
            (group.see(self.name, now), action(group, log))
        })?;
        if let Some((true, _)) = outcome {
            db.notify(Class::Stream, "xgroup-createconsumer", self.key);
        }
        Ok(outcome.map(|(_, result)| result))
    }
}

/// Asks for what consumers add. A full server still serves them, or its streams could not drain.
/// This may evict, so what was looked up before must be looked up again.
fn allow_for(db: &mut Keyspace<'_>, bytes: usize) -> Result {
    if bytes == 0 { Ok(()) } else { db.overdraw(bytes) }
}

/// The count for a COUNT option in which 0 means all.
fn all_if_zero(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

#[inline]
fn write_entry(entry: StreamEntry<'_>, reply: &mut Reply) {
    reply.array(2);
    ids::write(entry.id, reply);
    reply.array(2 * entry.fields().count());
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// An array of items whose number is not known beforehand.
fn write_each<T>(
    items: impl Iterator<Item = T>,
    reply: &mut Reply,
    mut write: impl FnMut(T, &mut Reply),
) {
    reply.array_of(|reply| {
        items.fold(0, |count, item| {
            write(item, reply);
            count + 1
        })
    });
}
