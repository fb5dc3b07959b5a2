//! The formats that each serve one type: intsets, and the zipmaps of Redis's earliest hashes.

use super::listpack::END;
use super::reader::{Bytes, spelt};
use super::ziplist::short_or_long;
use super::{Error, Reader, Result, ensure};

/// In place of a zipmap's count that does not fit.
const UNCOUNTED: usize = 0xfe;

/// Passes each member to `take`. They follow their width and their count, in ascending order.
pub fn each_in_intset<'a>(bytes: &'a [u8], mut take: impl FnMut(Bytes<'a>) -> Result) -> Result {
    let mut input = Reader::new(bytes);
    let (width, count) = (input.unsigned(4)?, input.unsigned(4)?);
    ensure(matches!(width, 2 | 4 | 8) && input.remaining() == width * count)?;
    let mut last = None;
    while !input.is_empty() {
        let member = input.signed(width)?;
        ensure(last.replace(member) < Some(member))?;
        take(spelt(member))?;
    }
    Ok(())
}

/// Passes each field to `take`, and then its value, which may have unused bytes after it.
pub fn each_in_zipmap<'a>(bytes: &'a [u8], mut take: impl FnMut(Bytes<'a>) -> Result) -> Result {
    let mut input = Reader::new(bytes.strip_suffix(&[END]).ok_or(Error::Damaged)?);
    let (stated_count, mut count) = (input.unsigned(1)?, 0);
    while !input.is_empty() {
        let len = short_or_long(&mut input)?;
        take(input.take(len)?.into())?;
        let (len, unused) = (short_or_long(&mut input)?, input.unsigned(1)?);
        take(input.take(len + unused)?[..len].into())?;
        count += 1;
    }
    ensure([count, UNCOUNTED].contains(&stated_count))
}
