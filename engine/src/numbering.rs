//! The two numbers of a database: the caller's, and the one that its items record.

/// Items and records have one byte for a database.
pub const MAX_DATABASES: usize = 256;
/// The databases of a default server. Memory is laid out for these, and the rest pay a little.
pub(crate) const USUAL_DATABASES: u8 = 16;

/// The number of a database, as the caller has it.
pub type Db = u8;

/// A swap changes only this, so it moves no item.
#[derive(Clone)]
pub(crate) struct Numbering {
    numbers: [u8; MAX_DATABASES],
    /// The inverse of `numbers`.
    names: [Db; MAX_DATABASES],
}

impl Default for Numbering {
    fn default() -> Self {
        let same = std::array::from_fn(|db| db as u8);
        Self { numbers: same, names: same }
    }
}

impl Numbering {
    /// The inverse of [`Numbering::prefix`]. `None` unless it has each number below its length.
    pub fn from_prefix(prefix: &[u8]) -> Option<Self> {
        let mut numbering = Self::default();
        numbering.numbers.get_mut(..prefix.len())?.copy_from_slice(prefix);
        (0..=Db::MAX).for_each(|db| numbering.names[usize::from(numbering.number(db))] = db);
        (0..=u8::MAX).all(|it| numbering.number(numbering.name(it)) == it).then_some(numbering)
    }

    /// The numbers of the first databases, up to the last that a swap has changed.
    pub fn prefix(&self) -> &[u8] {
        let last = (0..=Db::MAX).rposition(|db| self.number(db) != db);
        &self.numbers[..last.map_or(0, |last| last + 1)]
    }

    /// The number that the items of `db` record.
    #[inline(always)]
    pub fn number(&self, db: Db) -> u8 {
        self.numbers[usize::from(db)]
    }

    /// The database whose items record `number`.
    pub fn name(&self, number: u8) -> Db {
        self.names[usize::from(number)]
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        let [first, second] = [a, b].map(|db| usize::from(self.number(db)));
        self.names.swap(first, second);
        self.numbers.swap(a.into(), b.into());
    }
}

/// A set of the numbers that items record.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct DbSet([u64; MAX_DATABASES / 64]);

impl DbSet {
    #[inline]
    pub fn contains(&self, number: u8) -> bool {
        self.0[usize::from(number / 64)] >> (number % 64) & 1 == 1
    }

    #[inline]
    pub fn insert(&mut self, number: u8) {
        self.0[usize::from(number / 64)] |= 1 << (number % 64);
    }

    pub fn remove_all(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, other)| *word &= !other);
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_gives_the_numbering_back_and_no_other_list_is_taken() {
        let (mut numbering, mut rng) = (Numbering::default(), fastrand::Rng::with_seed(1));
        assert!(numbering.prefix().is_empty());
        for bound in 0..=u8::MAX {
            numbering.swap(rng.u8(..=bound), bound);
            let copy = Numbering::from_prefix(numbering.prefix()).unwrap();
            assert_eq!((copy.numbers, copy.names), (numbering.numbers, numbering.names));
        }
        for prefix in [&[1][..], &[0, 0], &[2, 1, 3], &[0; 257]] {
            assert!(Numbering::from_prefix(prefix).is_none(), "{prefix:?}");
        }
    }
}
