//! A run of elements packed end to end: a whole small collection, or one block of a large one.
//!
//! ```text
//! varint: name length × 2 + has a value │ name │ varint: value length │ value
//! ```

use std::ops::Range;

use super::size_class;

/// A field and its value, a member and its score, or a member or item with an empty value.
pub type Pair<'a> = (&'a [u8], &'a [u8]);

/// The bytes that a pair takes in a run.
#[inline]
pub(super) fn packed_len((name, value): Pair<'_>) -> usize {
    let varint_len = |number: usize| (number | 1).ilog2() as usize / 7 + 1;
    let value_len = if value.is_empty() { 0 } else { varint_len(value.len()) + value.len() };
    varint_len(name.len() * 2) + name.len() + value_len
}

#[inline(always)]
fn read_varint(bytes: &mut &[u8]) -> Option<usize> {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first()?;
        number |= usize::from(byte & 0x7f).wrapping_shl(shift);
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
}

/// Writes a length and some bytes, and returns the space after them.
#[inline]
fn write<'a>(space: &'a mut [u8], mut number: usize, bytes: &[u8]) -> &'a mut [u8] {
    let mut at = 0;
    while number >= 0x80 {
        space[at] = number as u8 | 0x80;
        (at, number) = (at + 1, number >> 7);
    }
    space[at] = number as u8;
    let (target, rest) = space[at + 1..].split_at_mut(bytes.len());
    target.copy_from_slice(bytes);
    rest
}

/// The pairs of a run, in order.
#[derive(Clone, Copy, Default)]
pub(super) struct Pairs<'a> {
    pub bytes: &'a [u8],
    pub len: usize,
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Pair<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Pair<'a>> {
        let header = read_varint(&mut self.bytes)?;
        let name = self.bytes.split_off(..header / 2)?;
        let value_len = if header % 2 == 1 { read_varint(&mut self.bytes)? } else { 0 };
        self.len -= 1;
        Some((name, self.bytes.split_off(..value_len)?))
    }
}

/// Some consecutive pairs of a run, or a place between two.
#[derive(Clone, Default)]
pub(super) struct Span {
    pub ranks: Range<usize>,
    bytes: Range<usize>,
}

impl Span {
    /// The place in front of it.
    pub fn start(&self) -> Self {
        let (rank, byte) = (self.ranks.start, self.bytes.start);
        Self { ranks: rank..rank, bytes: byte..byte }
    }
}

impl<'a> Pairs<'a> {
    /// The first pair that `accept` takes, and where it is.
    #[inline(always)]
    pub fn locate(self, mut accept: impl FnMut(Pair<'a>) -> bool) -> Option<(Span, Pair<'a>)> {
        let mut rest = self;
        loop {
            let (rank, start) = (self.len - rest.len, self.bytes.len() - rest.bytes.len());
            let pair = rest.next()?;
            if accept(pair) {
                let bytes = start..self.bytes.len() - rest.bytes.len();
                return Some((Span { ranks: rank..rank + 1, bytes }, pair));
            }
        }
    }

    #[inline]
    pub fn named(self, name: &[u8]) -> Option<(Span, Pair<'a>)> {
        // Names tend to differ at the end, and one byte is cheaper than a call to compare.
        self.locate(|(other, _)| other.last() == name.last() && other == name)
    }

    /// The place in front of the first pair for which `is_before` is false.
    #[inline]
    pub fn partition(self, mut is_before: impl FnMut(Pair<'a>) -> bool) -> Span {
        self.locate(|pair| !is_before(pair)).map_or(self.end(), |(span, _)| span.start())
    }

    pub fn end(self) -> Span {
        Span { ranks: self.len..self.len, bytes: self.bytes.len()..self.bytes.len() }
    }

    #[inline]
    pub fn span(self, ranks: Range<usize>) -> Span {
        let from = self.without_first(ranks.start);
        let to = from.without_first(ranks.len());
        Span {
            ranks,
            bytes: self.bytes.len() - from.bytes.len()..self.bytes.len() - to.bytes.len(),
        }
    }

    #[inline]
    pub fn without_first(mut self, count: usize) -> Self {
        if count >= self.len {
            return Self::default();
        }
        (0..count).for_each(|_| _ = self.next());
        self
    }
}

#[derive(Default)]
pub(super) struct Run {
    pub bytes: Vec<u8>,
    pub len: usize,
}

impl Run {
    pub fn of(pair: Pair<'_>) -> Self {
        let mut run = Self::default();
        run.push(pair);
        run
    }

    #[inline]
    pub fn pairs(&self) -> Pairs<'_> {
        Pairs { bytes: &self.bytes, len: self.len }
    }

    /// The memory that it takes.
    #[inline]
    pub fn size(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn push(&mut self, pair: Pair<'_>) {
        self.splice(self.pairs().end(), Some(pair));
    }

    /// Replaces a span with one pair or none.
    #[inline]
    pub fn splice(&mut self, span: Span, pair: Option<Pair<'_>>) {
        let (old_len, end) = (self.bytes.len(), span.bytes.start + pair.map_or(0, packed_len));
        if end != span.bytes.end {
            let new_len = old_len - span.bytes.end + end;
            self.make_room(new_len);
            self.bytes.resize(new_len.max(old_len), 0);
            self.bytes.copy_within(span.bytes.end..old_len, end);
            self.bytes.truncate(new_len);
        }
        if let Some((name, value)) = pair {
            let header = name.len() * 2 + usize::from(!value.is_empty());
            let rest = write(&mut self.bytes[span.bytes.start..end], header, name);
            if !value.is_empty() {
                write(rest, value.len(), value);
            }
        }
        self.len = self.len - span.ranks.len() + usize::from(pair.is_some());
    }

    pub fn append(&mut self, pairs: Pairs<'_>) {
        self.make_room(self.bytes.len() + pairs.bytes.len());
        self.bytes.extend_from_slice(pairs.bytes);
        self.len += pairs.len;
    }

    /// Moves the later half of its pairs to a new run.
    pub fn halve(&mut self) -> Self {
        let mut later = Self::default();
        later.append(self.pairs().without_first(self.len / 2));
        self.bytes.truncate(self.bytes.len() - later.bytes.len());
        self.len -= later.len;
        self.trim();
        later
    }

    /// Keeps the pairs that `keep` takes, given their ranks.
    pub fn retain(&mut self, mut keep: impl FnMut(usize, Pair<'_>) -> bool) {
        let mut kept = Self::default();
        let pairs = self.pairs().enumerate().filter(|&(rank, pair)| keep(rank, pair));
        pairs.for_each(|(_, pair)| kept.push(pair));
        *self = kept;
    }

    #[inline]
    fn make_room(&mut self, len: usize) {
        if len > self.bytes.capacity() {
            self.bytes.reserve_exact(size_class(len) - self.bytes.len());
        }
    }

    /// Gives up its spare memory, once that is a third or more.
    #[inline]
    pub fn trim(&mut self) {
        if self.bytes.len() <= self.bytes.capacity() / 3 * 2 {
            self.bytes.shrink_to(size_class(self.bytes.len()));
        }
    }
}

/// The copy has the same capacity, so sums of sizes stay true.
impl Clone for Run {
    fn clone(&self) -> Self {
        let mut bytes = Vec::with_capacity(self.size());
        bytes.extend_from_slice(&self.bytes);
        Self { bytes, len: self.len }
    }
}

/// The pairs at `ranks` of a sequence of runs. `run_at` gives the run that holds a rank, with the
/// rank of its first pair.
pub(super) fn ranked<'a>(
    run_at: impl Fn(usize) -> (Pairs<'a>, usize),
    mut ranks: Range<usize>,
    reverse: bool,
) -> impl Iterator<Item = Pair<'a>> {
    // A run can only be read forwards, so going back takes a list of its pairs.
    let (mut ahead, mut behind) = (Pairs::default(), Vec::new());
    std::iter::from_fn(move || {
        if !reverse {
            let rank = ranks.next()?;
            if ahead.len == 0 {
                let (run, first) = run_at(rank);
                ahead = run.without_first(rank - first);
            }
            return ahead.next();
        }
        let rank = ranks.next_back()?;
        if behind.is_empty() {
            let (run, first) = run_at(rank);
            let start = ranks.start.max(first);
            behind.extend(run.without_first(start - first).take(rank + 1 - start));
        }
        behind.pop()
    })
}
