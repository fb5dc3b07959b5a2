//! Writes a value in the oldest encoding that holds it exactly, so that most Redises can read it.

use shale_engine::internal::{Entry, Kind, List, Map, SortedSet};

use super::{Result, Writer, stream, tag};

/// The version of the format that brought in an encoding, or else DUMP itself.
pub fn version_for(tag: u8) -> u16 {
    match tag {
        tag::STREAM_2 => 10,
        tag::STREAM_1 => 9,
        tag::SORTED_SET_2 => 8,
        _ => 6,
    }
}

pub fn tag_for(Entry { kind, value, .. }: Entry<'_>) -> u8 {
    match kind {
        Kind::String => tag::STRING,
        Kind::List => tag::LIST,
        Kind::Set => tag::SET,
        Kind::Hash => tag::HASH,
        Kind::SortedSet => tag::SORTED_SET_2,
        Kind::Stream => value.contents().stream().map_or(tag::STREAM_1, stream::tag_for),
    }
}

/// Writes what follows the [tag](tag_for).
pub fn save(Entry { kind, value, .. }: Entry<'_>, output: &mut Writer) -> Result {
    if kind == Kind::String {
        output.string(value.bytes());
        return Ok(());
    }
    let contents = value.contents();
    if let Some(stream) = contents.stream() {
        return stream::save(stream, output);
    }
    let ranks = 0..contents.len();
    output.length(ranks.end as u64);
    match kind {
        Kind::List => List(contents).range(ranks, false).try_for_each(|item| {
            output.string(item);
            output.check_size()
        }),
        // Redis builds a sorted set fastest from its highest member down.
        Kind::SortedSet => {
            SortedSet(contents).range(ranks, true).try_for_each(|(score, member)| {
                output.string(member);
                output.raw(&score.to_le_bytes());
                output.check_size()
            })
        }
        _ => Map(contents).pairs().try_for_each(|(name, value)| {
            output.string(name);
            if kind == Kind::Hash {
                output.string(value);
            }
            output.check_size()
        }),
    }
}
