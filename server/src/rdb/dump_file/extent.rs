//! Finds where a value ends, which nothing states, without building it.

use super::{Fault, Result, Source};
use crate::rdb::tag;

const EARLY_MODULE: u8 = 6;
const MODULE: u8 = 7;

const ID_LEN: u64 = 16;
const TIME_LEN: u64 = 8;

pub fn pass_value(tag: u8, source: &mut Source) -> Result {
    match tag {
        tag::STRING
        | tag::HASH_ZIPMAP..=tag::HASH_ZIPLIST
        | tag::HASH_LISTPACK
        | tag::SORTED_SET_LISTPACK
        | tag::SET_LISTPACK => source.skip_string(),
        tag::LIST | tag::SET | tag::QUICKLIST_1 => repeat(source, Source::skip_string),
        tag::HASH => repeat(source, pair),
        tag::QUICKLIST_2 => repeat(source, |it| it.length().and_then(|_| it.skip_string())),
        tag::SORTED_SET_1 => repeat(source, |it| {
            it.skip_string()?;
            // The highest lengths stand for scores that have no digits.
            let len = it.byte()?;
            it.skip(if len < 0xfd { len.into() } else { 0 })
        }),
        tag::SORTED_SET_2 => repeat(source, |it| it.skip_string().and_then(|()| it.skip(8))),
        tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => stream(tag, source),
        EARLY_MODULE | MODULE => Err(module(source)),
        _ => Err(Fault::Damaged(source.offset)),
    }
}

fn repeat(source: &mut Source, pass: impl Fn(&mut Source) -> Result) -> Result {
    (0..source.length()?).try_for_each(|_| pass(source))
}

fn pair(source: &mut Source) -> Result {
    source.skip_string().and_then(|()| source.skip_string())
}

/// `rdb/stream` says what the numbers are.
fn stream(tag: u8, source: &mut Source) -> Result {
    let (marks, group_marks) = if tag >= tag::STREAM_2 { (8, 3) } else { (3, 2) };
    let consumer_times = if tag >= tag::STREAM_3 { 2 } else { 1 };
    repeat(source, pair)?;
    source.skip_lengths(marks)?;
    repeat(source, |group| {
        group.skip_string()?;
        group.skip_lengths(group_marks)?;
        repeat(group, |pending| {
            pending.skip(ID_LEN + TIME_LEN).and_then(|()| pending.skip_lengths(1))
        })?;
        repeat(group, |consumer| {
            consumer.skip_string()?;
            consumer.skip(consumer_times * TIME_LEN)?;
            repeat(consumer, |own| own.skip(ID_LEN))
        })
    })
}

/// A module's data starts with the name of its type, in nine letters of six bits, and a version.
pub fn module(source: &mut Source) -> Fault {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let name = |id: u64| {
        (1..=9).map(|at| char::from(LETTERS[(id >> (64 - 6 * at)) as usize % 64])).collect()
    };
    source.length().map_or_else(|fault| fault, |id| Fault::Module(name(id)))
}
