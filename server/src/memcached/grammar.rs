//! What the words of a line mean. A command that passes here has all that it needs.

use super::errors::Fault;
use super::numbers::{Exptime, unsigned};
use super::table::Verb;
use crate::commands::is_http;
use crate::protocol::Args;

const MAX_KEY: usize = 250;
const MAX_CREDENTIALS: usize = 16 << 10;
const NOREPLY: &[u8] = b"noreply";

/// What is to be done about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Intent {
    pub verb: Result<Verb, Fault>,
    /// With `noreply` not even an error is sent, since the client would take it for a later reply.
    pub is_quiet: bool,
}

/// What follows a line. A block is that many bytes, and then CRLF.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sequel {
    Nothing,
    /// It becomes the last word.
    Block(usize),
    IgnoredBlock(usize),
}

pub struct Line {
    pub intent: Intent,
    /// How many of its words the command gets.
    pub words: usize,
    pub sequel: Sequel,
}

impl Line {
    fn of(verb: Verb, words: usize) -> Self {
        Self { intent: Intent { verb: Ok(verb), is_quiet: false }, words, sequel: Sequel::Nothing }
    }

    pub fn faulty(fault: Fault) -> Self {
        let intent = Intent { verb: Err(fault), is_quiet: false };
        Self { intent, words: 0, sequel: Sequel::Nothing }
    }

    fn then(self, sequel: Sequel) -> Self {
        Self { sequel, ..self }
    }
}

#[inline]
pub fn read(words: Args<'_>, max_item_size: usize) -> Line {
    let Some(verb) = words.get(0).and_then(Verb::named) else { return unknown(words) };
    let may_be_quiet = |line: Result<Line, Fault>| {
        let mut line = line.unwrap_or_else(Line::faulty);
        line.intent.is_quiet = words.at(words.len() - 1) == NOREPLY;
        Ok(line)
    };
    let line = match (verb, words.len()) {
        (Verb::Get, 2) => with_keys(Verb::GetOne, words, 1),
        (Verb::Gets, 2) => with_keys(Verb::GetsOne, words, 1),
        (Verb::Get | Verb::Gets, 3..) => with_keys(verb, words, 1),
        (Verb::Gat | Verb::Gats, 2..) => exptime(&words[1]).and(with_keys(verb, words, 2)),
        (Verb::Set | Verb::Add | Verb::Replace | Verb::Append | Verb::Prepend, 5 | 6)
        | (Verb::Cas, 6 | 7) => may_be_quiet(storage(verb, words, max_item_size)),
        (Verb::Incr | Verb::Decr, 3 | 4) => {
            may_be_quiet(with_amount(verb, words, unsigned::<u64>(&words[2]).ok_or(Fault::Delta)))
        }
        (Verb::Touch, 3 | 4) => may_be_quiet(with_amount(verb, words, exptime(&words[2]))),
        (Verb::Delete, 2) => with_keys(verb, words, 1),
        (Verb::Delete, 3 | 4) => may_be_quiet(delete(words)),
        (Verb::FlushAll, 1..=3) => may_be_quiet(flush_all(words)),
        (Verb::Verbosity, 2 | 3) => {
            may_be_quiet(unsigned::<u32>(&words[1]).map(|_| Line::of(verb, 2)).ok_or(Fault::Format))
        }
        (Verb::Stats, len @ 2..) if &words[1] == b"reset" => Ok(Line::of(Verb::ResetStats, len)),
        (Verb::Stats, len) => Ok(Line::of(verb, len)),
        (Verb::Version | Verb::Quit, _) => Ok(Line::of(verb, 1)),
        _ => Err(Fault::Unknown),
    };
    line.unwrap_or_else(Line::faulty)
}

/// Before it has authenticated, a client's `set` carries its name and password.
pub fn read_from_stranger(words: Args<'_>) -> Line {
    match words.get(4).filter(|_| &words[0] == b"set").and_then(unsigned::<usize>) {
        Some(len @ ..=MAX_CREDENTIALS) => Line::of(Verb::Auth, 1).then(Sequel::Block(len)),
        Some(_) => Line::faulty(Fault::LongCredentials),
        None if speaks_http(words) => Line::faulty(Fault::Http),
        None => Line::faulty(Fault::Stranger),
    }
}

#[cold]
fn unknown(words: Args<'_>) -> Line {
    match words.get(0).unwrap_or_default() {
        // Its value must not be taken for commands.
        b"ms" => Line::faulty(Fault::Meta)
            .then(words.get(2).and_then(block_len).map_or(Sequel::Nothing, Sequel::IgnoredBlock)),
        b"mg" | b"md" | b"ma" | b"mn" | b"me" => Line::faulty(Fault::Meta),
        _ if speaks_http(words) => Line::faulty(Fault::Http),
        _ => Line::faulty(Fault::Unknown),
    }
}

/// A web page could smuggle commands in that way.
fn speaks_http(words: Args<'_>) -> bool {
    words.iter().last().is_some_and(|last| last.starts_with(b"HTTP/") || is_http(words))
}

fn exptime(word: &[u8]) -> Result<Exptime, Fault> {
    Exptime::parse(word).ok_or(Fault::Exptime)
}

#[inline]
fn block_len(word: &[u8]) -> Option<usize> {
    unsigned(word).filter(|&len| len <= i32::MAX as usize - 2)
}

/// All its words from `first` on are keys.
#[inline]
fn with_keys(verb: Verb, words: Args<'_>, first: usize) -> Result<Line, Fault> {
    let are_valid = words.skip(first).iter().all(|key| key.len() <= MAX_KEY);
    if are_valid { Ok(Line::of(verb, words.len())) } else { Err(Fault::Format) }
}

fn with_amount<T>(verb: Verb, words: Args<'_>, amount: Result<T, Fault>) -> Result<Line, Fault> {
    with_keys(verb, words.take(2), 1).and(amount).map(|_| Line::of(verb, 3))
}

/// `verb key flags exptime bytes`, and for `cas` a token.
#[inline]
fn storage(verb: Verb, words: Args<'_>, max_item_size: usize) -> Result<Line, Fault> {
    let has_token = verb == Verb::Cas;
    let is_valid = words[1].len() <= MAX_KEY
        && unsigned::<u32>(&words[2]).is_some()
        && Exptime::parse(&words[3]).is_some()
        && (!has_token || unsigned::<u64>(&words[5]).is_some());
    Ok(match block_len(&words[4]).filter(|_| is_valid).ok_or(Fault::Format)? {
        len if len <= max_item_size => {
            Line::of(verb, 5 + usize::from(has_token)).then(Sequel::Block(len))
        }
        len if verb == Verb::Set => Line::of(Verb::SetTooLarge, 5).then(Sequel::IgnoredBlock(len)),
        len => Line::faulty(Fault::TooLarge).then(Sequel::IgnoredBlock(len)),
    })
}

/// Old clients send a time, which must be 0.
fn delete(words: Args<'_>) -> Result<Line, Fault> {
    match (&words[2], words.get(3)) {
        (b"0" | NOREPLY, None) | (b"0", Some(NOREPLY)) => with_keys(Verb::Delete, words.take(2), 1),
        _ => Err(Fault::DeleteUsage),
    }
}

fn flush_all(words: Args<'_>) -> Result<Line, Fault> {
    match (words.get(1), words.len()) {
        (None, _) | (Some(NOREPLY), 2) => Ok(Line::of(Verb::FlushAll, 1)),
        (Some(delay), _) => exptime(delay).map(|_| Line::of(Verb::FlushAll, 2)),
    }
}
