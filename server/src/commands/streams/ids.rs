//! Entry ids in requests and replies.

use shale_engine::internal::StreamId;

use super::super::error::printed;
use super::super::prelude::*;
use crate::protocol;

const INVALID: Error = Error::Fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_LEN: usize = 127;

#[inline]
pub fn write(id: StreamId, reply: &mut Reply) {
    let (mut text, mut len) = ([0; "18446744073709551615-18446744073709551615".len()], 0);
    let (mut ms, mut seq) = (itoa::Buffer::new(), itoa::Buffer::new());
    for part in [ms.format(id.ms), "-", seq.format(id.seq)] {
        text[len..len + part.len()].copy_from_slice(part.as_bytes());
        len += part.len();
    }
    reply.bulk(&text[..len]);
}

pub fn spell(id: StreamId) -> Vec<u8> {
    format!("{}-{}", id.ms, id.seq).into()
}

/// Half an id. Redis takes all that C's `strtoull` does, apart from plain negative numbers.
fn number(word: &[u8]) -> Result<u64> {
    if let Some(number) = protocol::integer(word) {
        return u64::try_from(number).map_err(|_| INVALID);
    }
    let text = std::str::from_utf8(word).map_err(|_| INVALID)?;
    let text = text.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    let number = match text.strip_prefix('-') {
        Some(digits) if !digits.starts_with('+') => digits.parse().map(u64::wrapping_neg),
        _ => text.parse(),
    };
    number.map_err(|_| INVALID)
}

/// The time, and the word after the dash.
fn split(word: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    if word.len() > MAX_LEN {
        return Err(INVALID);
    }
    let word = printed(word, MAX_LEN);
    match word.iter().position(|&byte| byte == b'-') {
        Some(dash) => Ok((number(&word[..dash])?, Some(&word[dash + 1..]))),
        None => Ok((number(word)?, None)),
    }
}

fn parse_or(word: &[u8], default_seq: u64) -> Result<StreamId> {
    let (ms, seq) = split(word)?;
    Ok(StreamId { ms, seq: seq.map_or(Ok(default_seq), number)? })
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn parse(word: &[u8]) -> Result<StreamId> {
    parse_or(word, 0)
}

/// Checks all the words before it gives the first id.
pub fn parse_all(words: Args<'_>) -> Result<impl Iterator<Item = StreamId>> {
    words.iter().try_for_each(|word| parse(word).map(drop))?;
    Ok(words.iter().flat_map(parse))
}

/// An id, `-` or `+`.
pub fn bound(word: &[u8], default_seq: u64) -> Result<StreamId> {
    match word {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_or(word, default_seq),
    }
}

/// The first id of an interval.
pub fn start(word: &[u8]) -> Result<StreamId> {
    let Some(excluded) = word.strip_prefix(b"(") else { return bound(word, 0) };
    parse(excluded)?.next().ok_or(Error::Fixed("ERR invalid start ID for the interval"))
}

/// The last id of an interval.
pub fn end(word: &[u8]) -> Result<StreamId> {
    let Some(excluded) = word.strip_prefix(b"(") else { return bound(word, u64::MAX) };
    let last = parse_or(excluded, u64::MAX)?.previous();
    last.ok_or(Error::Fixed("ERR invalid end ID for the interval"))
}

/// The id that XADD is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Any,
    AtTime(u64),
    Exactly(StreamId),
}

impl Wanted {
    #[inline]
    pub fn parse(word: &[u8]) -> Result<Self> {
        if word == b"*" {
            return Ok(Self::Any);
        }
        Ok(match split(word)? {
            (ms, Some(b"*")) => Self::AtTime(ms),
            (ms, seq) => Self::Exactly(StreamId { ms, seq: seq.map_or(Ok(0), number)? }),
        })
    }

    /// The id for an entry that follows `last`.
    #[inline]
    pub fn after(self, last: StreamId, now: u64) -> Result<StreamId> {
        let least = last.next().ok_or(Error::Fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let id = match self {
            Self::Any => least.max(StreamId { ms: now, seq: 0 }),
            Self::AtTime(ms) => StreamId { ms, seq: if ms == least.ms { least.seq } else { 0 } },
            Self::Exactly(id) => id,
        };
        Some(id).filter(|&id| id >= least).ok_or(Error::Fixed(
            "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        ))
    }
}
