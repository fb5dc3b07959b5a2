//! What `stream-node-max-bytes` measures: the bytes that a block would take in Redis.
//!
//! Counting those makes blocks end where they do there, so approximate trimming removes the same.

use super::{Pair, StreamId};

/// Of a block that has no entries yet, with the names of these fields.
pub(super) fn of_block<'a>(fields: impl Iterator<Item = Pair<'a>>) -> usize {
    const FRAME: usize = 13;
    let (count, names) =
        fields.fold((0, 0), |(count, sum), (name, _)| (count + 1, sum + text(name)));
    FRAME + number(count) + names
}

#[inline]
pub(super) fn of_entry<'a>(
    id: StreamId,
    base: StreamId,
    fields: impl Iterator<Item = Pair<'a>>,
    has_names: bool,
) -> usize {
    let (mut count, mut sum) = (0, number(0));
    for (name, value) in fields {
        count += 1;
        sum += text(value) + if has_names { text(name) } else { 0 };
    }
    sum +=
        number(id.ms.wrapping_sub(base.ms) as i64) + number(id.seq.wrapping_sub(base.seq) as i64);
    sum + if has_names { number(count) + number(2 * count + 4) } else { number(count + 3) }
}

#[inline]
fn number(number: i64) -> usize {
    match number {
        0..0x80 => 2,
        -0x1000..0x1000 => 3,
        -0x8000..0x8000 => 4,
        -0x80_0000..0x80_0000 => 5,
        -0x8000_0000..0x8000_0000 => 6,
        _ => 10,
    }
}

#[inline]
fn text(text: &[u8]) -> usize {
    if let [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] = text
        && text.len() <= 20
        && let Ok(Ok(integer)) = std::str::from_utf8(text).map(str::parse)
    {
        return number(integer);
    }
    text.len()
        + match text.len() {
            0..64 => 2,
            64..126 => 3,
            126..4096 => 4,
            _ => 7,
        }
}
