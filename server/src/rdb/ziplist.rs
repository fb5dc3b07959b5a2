//! Ziplists, in which Redis packed small collections before 7.0.
//!
//! ```text
//! ziplist: size (4) │ offset of the last element (4) │ count (2) │ element │ ··· │ 0xff
//! element: size of the one before │ form │ integer or string
//! ```

use super::listpack::{END, UNCOUNTED};
use super::reader::{Bytes, spelt};
use super::{Error, Reader, Result, ensure};

/// Passes each element of a ziplist to `take`.
pub fn each<'a>(bytes: &'a [u8], mut take: impl FnMut(Bytes<'a>) -> Result) -> Result {
    let mut input = Reader::new(bytes.strip_suffix(&[END]).ok_or(Error::Damaged)?);
    ensure(input.unsigned(4)? == bytes.len())?;
    let (last_offset, stated_count) = (input.unsigned(4)?, input.unsigned(2)?);
    let (mut count, mut last_size) = (0, 0);
    while !input.is_empty() {
        let before = input.remaining();
        ensure(short_or_long(&mut input)? == last_size)?;
        take(element(&mut input)?)?;
        (count, last_size) = (count + 1, before - input.remaining());
    }
    ensure(last_offset == bytes.len() - 1 - last_size && [count, UNCOUNTED].contains(&stated_count))
}

/// A size in one byte, or in four after a mark. Zipmaps have them too.
pub fn short_or_long(input: &mut Reader<'_>) -> Result<usize> {
    match input.byte()? {
        END => Err(Error::Damaged),
        0xfe => input.unsigned(4),
        short => Ok(short.into()),
    }
}

fn element<'a>(input: &mut Reader<'a>) -> Result<Bytes<'a>> {
    let len = match input.byte()? {
        short @ ..0x40 => short.into(),
        high @ 0x40..0x80 => u16::from_be_bytes([high & 0x3f, input.byte()?]).into(),
        0x80..0xc0 => u32::from_be_bytes(input.array()?) as usize,
        0xc0 => return input.signed(2).map(spelt),
        0xd0 => return input.signed(4).map(spelt),
        0xe0 => return input.signed(8).map(spelt),
        0xf0 => return input.signed(3).map(spelt),
        0xfe => return input.signed(1).map(spelt),
        small @ 0xf1..=0xfd => return Ok(spelt((small - 0xf1).into())),
        _ => return Err(Error::Damaged),
    };
    input.take(len).map(Bytes::from)
}
