//! Reads lengths and strings.

use std::borrow::Cow;

use shale_engine::internal::MAX_LEN;

use super::{Error, Result, ensure, lzf};

/// A string where it stands in the input, unless it had to be expanded or spelt out.
pub type Bytes<'a> = Cow<'a, [u8]>;

pub struct Reader<'a> {
    rest: &'a [u8],
    /// Whether so many bytes of memory may be taken.
    fits: &'a dyn Fn(usize) -> bool,
    /// The memory that what has been read takes, and how much of that is the last expanded string.
    held: usize,
    last_expanded: usize,
}

impl<'a> Reader<'a> {
    /// A reader whose compressed strings may expand to the size of the longest string, in all.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self::within(bytes, &|bytes| bytes <= MAX_LEN)
    }

    pub fn within(bytes: &'a [u8], fits: &'a dyn Fn(usize) -> bool) -> Self {
        Self { rest: bytes, fits, held: 0, last_expanded: 0 }
    }

    /// Notes that what has been built so far takes `bytes`, and that older strings are gone.
    pub fn hold(&mut self, bytes: usize) -> Result {
        self.held = bytes + self.last_expanded;
        self.afford(0)
    }

    /// Fails unless there is room for `bytes` more.
    pub fn afford(&self, bytes: usize) -> Result {
        if (self.fits)(self.held + bytes) { Ok(()) } else { Err(Error::TooLarge) }
    }

    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or(Error::Damaged)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (&array, rest) = self.rest.split_first_chunk().ok_or(Error::Damaged)?;
        self.rest = rest;
        Ok(array)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A little-endian integer of one to eight bytes.
    pub fn signed(&mut self, width: usize) -> Result<i64> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.take(width)?);
        Ok(i64::from_le_bytes(bytes) >> (64 - 8 * width))
    }

    /// A little-endian size or count of one to four bytes.
    pub fn unsigned(&mut self, width: usize) -> Result<usize> {
        Ok(self.take(width)?.iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    }

    /// A length, or any other unsigned number.
    pub fn length(&mut self) -> Result<u64> {
        decode_length(|| self.byte())?.ok_or(Error::Damaged)
    }

    /// The number of things that follow, each of which takes a byte or more.
    pub fn count(&mut self) -> Result<usize> {
        let count = self.length()?;
        ensure(count <= self.remaining() as u64).map(|()| count as usize)
    }

    pub fn string(&mut self) -> Result<Bytes<'a>> {
        let Some(form @ 0xc0..=0xc3) = self.rest.first().copied() else {
            return self.string_length().and_then(|len| self.take(len)).map(Cow::Borrowed);
        };
        self.byte()?;
        if form < 0xc3 {
            return self.signed(1 << (form & 3)).map(spelt);
        }
        let (compressed_len, len) = (self.string_length()?, self.string_length()?);
        let compressed = self.take(compressed_len)?;
        ensure(len > 0 && lzf::measure(compressed)? == len)?;
        self.afford(len)?;
        (self.held, self.last_expanded) = (self.held + len, len);
        lzf::expand(compressed, len).map(Cow::Owned)
    }

    fn string_length(&mut self) -> Result<usize> {
        let len = self.length()?;
        ensure(len <= MAX_LEN as u64).map(|()| len as usize)
    }
}

/// `None` if the first byte starts no length.
#[inline]
pub(super) fn decode_length<E>(
    mut next_byte: impl FnMut() -> std::result::Result<u8, E>,
) -> std::result::Result<Option<u64>, E> {
    let (high, more) = match next_byte()? {
        short @ ..0x40 => (short, 0),
        high @ 0x40..0x80 => (high & 0x3f, 1),
        0x80 => (0, 4),
        0x81 => (0, 8),
        _ => return Ok(None),
    };
    (0..more).try_fold(high.into(), |sum: u64, _| Ok(sum << 8 | u64::from(next_byte()?))).map(Some)
}

/// The string that was stored as `number`.
pub fn spelt(number: i64) -> Bytes<'static> {
    itoa::Buffer::new().format(number).as_bytes().to_vec().into()
}
