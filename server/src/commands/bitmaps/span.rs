//! Counting and searching a range of bits, a word at a time.

use super::super::prelude::*;

/// What the ends of a range count in. The value is its size in bits.
#[derive(Clone, Copy)]
pub enum Unit {
    Bit = 1,
    Byte = 8,
}

impl Unit {
    pub fn parse(word: Option<&[u8]>) -> Result<Self> {
        match word.map(Keyword::new).as_deref() {
            None | Some(b"byte") => Ok(Self::Byte),
            Some(b"bit") => Ok(Self::Bit),
            Some(_) => Err(SYNTAX),
        }
    }
}

/// One bit or more of a string.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    string: &'a [u8],
    first: usize,
    last: usize,
}

impl<'a> Span<'a> {
    /// Both ends are included, and a negative one counts from the end of the string.
    pub fn new(string: &'a [u8], start: i64, end: i64, unit: Unit) -> Option<Self> {
        let unit = unit as usize;
        let len = (string.len() * 8 / unit) as i64;
        let from_start = |index: i64| if index < 0 { (index + len).max(0) } else { index };
        let (start, end) = (from_start(start), from_start(end).min(len - 1));
        (start <= end).then(|| Self {
            string,
            first: start as usize * unit,
            last: (end as usize + 1) * unit - 1,
        })
    }

    /// The bytes that it lies in.
    fn bytes(self) -> &'a [u8] {
        &self.string[self.first / 8..=self.last / 8]
    }

    /// Which bits of the first of those bytes are inside, and which of the last.
    fn masks(self) -> (u8, u8) {
        (0xff >> (self.first % 8), 0xff << (7 - self.last % 8))
    }

    pub fn count_ones(self) -> usize {
        let (head, tail) = self.masks();
        let outside = [self.string[self.first / 8] & !head, self.string[self.last / 8] & !tail];
        count_ones(self.bytes()) - count_ones(&outside)
    }

    /// The offset in the string of the first bit that equals `bit`.
    pub fn find(self, bit: bool) -> Option<usize> {
        let (bytes, filler) = (self.bytes(), if bit { 0 } else { 0xff });
        let (index, matches) = match (bytes[0] ^ filler) & self.masks().0 {
            0 => {
                let index = 1 + prefix_len(&bytes[1..], filler);
                (index, bytes.get(index)? ^ filler)
            }
            matches => (0, matches),
        };
        let offset = (self.first / 8 + index) * 8 + matches.leading_zeros() as usize;
        (offset <= self.last).then_some(offset)
    }
}

fn count_ones(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks();
    let words = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones() as usize);
    words.sum::<usize>() + rest.iter().map(|byte| byte.count_ones() as usize).sum::<usize>()
}

/// How many bytes at the start are `filler`.
fn prefix_len(bytes: &[u8], filler: u8) -> usize {
    const BLOCK: usize = 32;
    let blocks = bytes.as_chunks().0.iter().take_while(|&&block| block == [filler; BLOCK]);
    let skipped = blocks.count() * BLOCK;
    skipped + bytes[skipped..].iter().take_while(|&&byte| byte == filler).count()
}
