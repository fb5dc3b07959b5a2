//! Consecutive entries packed end to end, after the field names of the first.
//!
//! ```text
//! block: names │ entry │ entry │ ···
//! entry: length of fields × 2 + has names │ ms − base ms │ seq − base seq, or seq │ fields
//! ```
//!
//! Numbers are LEB128, and each name or value follows its length. An entry with the block's names
//! has only its values.

use std::ops::Range;

use super::{Pair, StreamId, size_class, twin, weight};

/// A seek reads through one block, so no setting makes them larger than this.
const MAX_WEIGHT: usize = 256 << 10;

/// When a new block is begun. 0 is no limit.
#[derive(Clone, Copy, Debug)]
pub struct BlockLimits {
    pub entries: usize,
    pub bytes: usize,
}

fn number_len(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline]
pub(super) fn write_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline(always)]
pub(super) fn read_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn text_len(text: &[u8]) -> usize {
    number_len(text.len() as u64) + text.len()
}

#[inline]
fn write_text(out: &mut Vec<u8>, text: &[u8]) {
    write_number(out, text.len() as u64);
    out.extend_from_slice(text);
}

#[inline(always)]
fn read_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = read_number(bytes)?;
    bytes.split_off(..len as usize)
}

#[derive(Clone, Copy)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    /// The block's, unless the entry has its own.
    names: Option<&'a [u8]>,
    fields: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = Pair<'a>> + Clone {
        let Self { mut names, mut fields, .. } = self;
        std::iter::from_fn(move || {
            let name = read_text(names.as_mut().unwrap_or(&mut fields))?;
            Some((name, read_text(&mut fields)?))
        })
    }
}

/// The entries of a block, in order.
#[derive(Clone, Copy, Default)]
pub(super) struct Entries<'a> {
    base: StreamId,
    names: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let rest = &mut self.rest;
        let (header, ms, seq) = (read_number(rest)?, read_number(rest)?, read_number(rest)?);
        let seq = if ms == 0 { self.base.seq.wrapping_add(seq) } else { seq };
        Some(StreamEntry {
            id: StreamId { ms: self.base.ms.wrapping_add(ms), seq },
            names: (header % 2 == 0).then_some(self.names),
            fields: rest.split_off(..(header / 2) as usize)?,
        })
    }
}

impl Entries<'_> {
    /// Moves past the entries that `is_passed` is true for, and counts them.
    #[inline]
    pub fn pass(&mut self, mut is_passed: impl FnMut(usize, StreamId) -> bool) -> usize {
        let (mut count, mut ahead) = (0, *self);
        while ahead.next().is_some_and(|entry| is_passed(count, entry.id)) {
            (count, *self) = (count + 1, ahead);
        }
        count
    }
}

/// All but `len` and `bytes` go on counting the entries that have been removed.
pub(super) struct Block {
    /// The first id.
    pub base: StreamId,
    pub last: StreamId,
    pub appended: usize,
    pub weight: usize,
    pub names_len: usize,
    pub len: usize,
    pub bytes: Vec<u8>,
}

impl Clone for Block {
    fn clone(&self) -> Self {
        Self { bytes: twin(&self.bytes), ..*self }
    }
}

impl Block {
    /// A block for an entry to be the first of.
    pub fn new<'a>(id: StreamId, fields: impl Iterator<Item = Pair<'a>> + Clone) -> Self {
        let names_len = fields.clone().map(|(name, _)| text_len(name)).sum();
        let mut bytes = Vec::with_capacity(size_class(names_len));
        fields.clone().for_each(|(name, _)| write_text(&mut bytes, name));
        let weight = weight::of_block(fields);
        Self { base: id, last: id, appended: 0, weight, names_len, len: 0, bytes }
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn entries(&self) -> Entries<'_> {
        let (names, rest) = self.bytes.split_at(self.names_len);
        Entries { base: self.base, names, rest }
    }

    /// Whether an entry whose names and values have `bytes` may be added.
    #[inline]
    pub fn can_take(&self, bytes: usize, limits: BlockLimits) -> bool {
        let max_weight = if limits.bytes == 0 { MAX_WEIGHT } else { limits.bytes.min(MAX_WEIGHT) };
        self.weight + bytes < max_weight && (limits.entries == 0 || self.appended < limits.entries)
    }

    #[inline]
    pub fn push<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = Pair<'a>> + Clone) {
        let mut names = self.entries().names;
        let is_alike = fields.clone().all(|(name, _)| read_text(&mut names) == Some(name));
        let has_names = !is_alike || !names.is_empty();
        let field_len =
            |(name, value)| text_len(value) + if has_names { text_len(name) } else { 0 };
        let fields_len: usize = fields.clone().map(field_len).sum();
        let ms = id.ms.wrapping_sub(self.base.ms);
        let seq = if ms == 0 { id.seq.wrapping_sub(self.base.seq) } else { id.seq };
        let numbers = [fields_len as u64 * 2 + u64::from(has_names), ms, seq];

        let end = self.bytes.len() + numbers.map(number_len).iter().sum::<usize>() + fields_len;
        self.bytes.reserve_exact(size_class(end) - self.bytes.len());
        numbers.into_iter().for_each(|number| write_number(&mut self.bytes, number));
        for (name, value) in fields.clone() {
            if has_names {
                write_text(&mut self.bytes, name);
            }
            write_text(&mut self.bytes, value);
        }
        self.weight += weight::of_entry(id, self.base, fields, has_names);
        (self.last, self.len, self.appended) = (id, self.len + 1, self.appended + 1);
    }

    /// Removes the entries from `first` on for as long as `is_removed` says so, given how many
    /// have been. Returns their number.
    #[inline]
    pub fn remove(
        &mut self,
        first: StreamId,
        is_removed: impl FnMut(usize, StreamId) -> bool,
    ) -> usize {
        let mut entries = self.entries();
        entries.pass(|_, id| id < first);
        let start = self.bytes.len() - entries.rest.len();
        let count = entries.pass(is_removed);
        self.cut(start..self.bytes.len() - entries.rest.len());
        self.len -= count;
        count
    }

    fn cut(&mut self, span: Range<usize>) {
        self.bytes.drain(span);
        if self.bytes.len() <= self.bytes.capacity() / 2 {
            self.bytes.shrink_to(size_class(self.bytes.len()));
        }
    }
}
