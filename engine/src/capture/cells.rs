//! Which ranges of hashes a capture has copied.

use std::ops::Range;

use crate::ssd::Id;

const POSITION_BITS: u32 = u32::BITS;
const WORD: u64 = u64::BITS as u64;
/// The more there are, the fewer bystanders a write has copied with its key.
const CELLS_PER_KEY: u64 = 2;

/// Adjacent cells of one database.
pub(crate) struct Span {
    pub db: u8,
    /// The top 32 bits of their hashes.
    pub positions: Range<u64>,
}

impl Span {
    pub fn covers(&self, hash: u64) -> bool {
        self.positions.contains(&(hash >> POSITION_BITS))
    }

    pub fn first_hash(&self) -> u64 {
        self.positions.start << POSITION_BITS
    }
}

#[derive(Default)]
struct Table {
    /// Empty if the database was.
    copied: Vec<u64>,
    /// A cell has two to the power of this many positions.
    width: u32,
    /// The words before this one are all ones.
    walked: usize,
}

impl Table {
    fn new(keys: usize) -> Self {
        if keys == 0 {
            return Self::default();
        }
        let cells = (keys as u64 * CELLS_PER_KEY).clamp(WORD, 1 << POSITION_BITS);
        let cells = cells.next_power_of_two();
        let copied = vec![0; (cells / WORD) as usize];
        Self { copied, width: POSITION_BITS - cells.ilog2(), walked: 0 }
    }

    fn cell(&self, hash: u64) -> u64 {
        hash >> POSITION_BITS >> self.width
    }
}

/// By the number that items record.
pub(crate) struct Cells(Vec<Table>);

impl Cells {
    /// For databases with so many keys. Those beyond are empty.
    pub fn new(keys: &[usize]) -> Self {
        Self(keys.iter().copied().map(Table::new).collect())
    }

    pub fn databases(&self) -> usize {
        self.0.len()
    }

    pub fn memory(&self) -> usize {
        self.0.iter().map(|table| size_of_val(&*table.copied)).sum()
    }

    /// The cell of a key, unless it has been copied.
    #[inline]
    pub fn uncopied(&self, Id { db, hash }: Id) -> Option<Span> {
        let table = self.0.get(usize::from(db))?;
        let cell = table.cell(hash);
        let is_copied = table.copied.get((cell / WORD) as usize)? >> (cell % WORD) & 1 == 1;
        (!is_copied).then(|| Span { db, positions: cell << table.width..(cell + 1) << table.width })
    }

    /// The next few cells of a database that have not been copied. They may be none, where writes
    /// have been ahead of the walk.
    pub fn next(&mut self, db: u8) -> Option<Span> {
        let table = self.0.get_mut(usize::from(db))?;
        let word = *table.copied.get(table.walked)?;
        let skipped = word.trailing_ones();
        let len = word.checked_shr(skipped).unwrap_or(0).trailing_zeros().min(u64::BITS - skipped);
        let first = table.walked as u64 * WORD + u64::from(skipped);
        table.walked += usize::from(skipped + len == u64::BITS);
        Some(Span { db, positions: first << table.width..(first + u64::from(len)) << table.width })
    }

    /// The span lies within one word, as those that are given out do.
    pub fn mark(&mut self, Span { db, positions }: &Span) {
        let table = &mut self.0[usize::from(*db)];
        let (first, end) = (positions.start >> table.width, positions.end >> table.width);
        if first < end {
            table.copied[(first / WORD) as usize] |=
                u64::MAX >> (WORD - (end - first)) << (first % WORD);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_walk_and_the_writes_cover_every_position_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        for keys in [1, 33, 5000] {
            let (mut cells, mut spans) = (Cells::new(&[keys; 4]), Vec::new());
            loop {
                let by_write = cells.uncopied(Id { db: 3, hash: rng.u64(..) });
                let Some(span) = by_write.or_else(|| cells.next(3)) else { break };
                cells.mark(&span);
                spans.extend(Some(span.positions).filter(|it| !it.is_empty()));
            }
            spans.sort_by_key(|span| span.start);
            let end = spans.iter().try_fold(0, |end, it| (it.start == end).then_some(it.end));
            assert_eq!(end, Some(1 << 32));
        }
    }
}
