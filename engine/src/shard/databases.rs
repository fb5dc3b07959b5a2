//! A shard's databases. One takes memory and work only once it, or a later one, has had a key.

use std::collections::BTreeMap;

use super::{Db, Shard};
use crate::expiry::Millis;
use crate::index::Index;
use crate::numbering::USUAL_DATABASES;

pub(super) struct Database {
    pub index: Index,
    expiring: usize,
    deadline_sum: u128,
}

static UNUSED: Database = Database::new(0);

impl Database {
    /// A page may be a 256th of the memory, so not every database can have one for a few keys.
    const fn new(number: usize) -> Self {
        Self { index: Index::new(number >= USUAL_DATABASES as usize), expiring: 0, deadline_sum: 0 }
    }

    #[inline]
    pub fn change_deadline(&mut self, from: Option<Millis>, to: Option<Millis>) {
        if let Some(deadline) = from {
            self.expiring -= 1;
            self.deadline_sum -= u128::from(deadline);
        }
        if let Some(deadline) = to {
            self.expiring += 1;
            self.deadline_sum += u128::from(deadline);
        }
    }
}

/// The size of one database. Expired keys count until they are swept.
#[derive(Clone, Copy, Debug, Default)]
pub struct DbStats {
    pub keys: usize,
    pub expiring: usize,
    pub deadline_sum: u128,
}

impl DbStats {
    /// Adds up the [sizes](Shard::db_sizes) of several shards.
    pub fn totals(sizes: impl IntoIterator<Item = (Db, Self)>) -> BTreeMap<Db, Self> {
        let mut totals = BTreeMap::<Db, Self>::new();
        for (db, size) in sizes {
            totals.entry(db).and_modify(|total| *total = *total + size).or_insert(size);
        }
        totals
    }
}

impl std::ops::Add for DbStats {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            expiring: self.expiring + other.expiring,
            deadline_sum: self.deadline_sum + other.deadline_sum,
        }
    }
}

impl std::ops::Sub for DbStats {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            keys: self.keys - other.keys,
            expiring: self.expiring - other.expiring,
            deadline_sum: self.deadline_sum - other.deadline_sum,
        }
    }
}

impl Shard {
    /// The part of its memory that is a database's index.
    pub fn index_memory(&self, db: Db) -> usize {
        self.database(self.number(db)).index.memory()
    }

    pub fn db_stats(&self, db: Db) -> DbStats {
        let Database { ref index, expiring, deadline_sum } = *self.database(self.number(db));
        let stored = self.tier.as_ref().map(|tier| tier.db_stats(self.number(db)));
        DbStats { keys: index.len(), expiring, deadline_sum } + stored.unwrap_or_default()
    }

    /// The databases that have keys, in no order.
    pub fn db_sizes(&self) -> impl Iterator<Item = (Db, DbStats)> {
        let used = self.numbers_used().map(|number| self.numbering.name(number));
        used.map(|db| (db, self.db_stats(db))).filter(|(_, size)| size.keys > 0)
    }

    /// No item records a number beyond these, in RAM or in the tier.
    pub(super) fn numbers_used(&self) -> impl ExactSizeIterator<Item = u8> + use<> {
        let in_tier = self.tier.as_ref().map_or(0, |tier| tier.databases());
        (0..self.databases.len().max(in_tier)).map(|number| number as u8)
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        self.numbering.swap(a, b);
    }

    /// Empties a database at once. [`Shard::maintain`] frees its memory.
    pub fn flush(&mut self, db: Db) {
        let number = self.number(db);
        self.rescue_all(number);
        self.tier.iter_mut().for_each(|tier| tier.flush(number));
        let Some(database) = self.databases.get_mut(usize::from(number)) else { return };
        if database.index.len() > 0 {
            self.segments.flush(number);
        }
        self.retired.extend(database.index.clear(&mut self.pool));
        *database = Database::new(number.into());
    }

    /// Gives up the index tables of the databases that have no keys in RAM.
    pub(super) fn retire_empty_indexes(&mut self) {
        for database in self.databases.iter_mut().filter(|db| db.index.len() == 0) {
            self.retired.extend(database.index.clear(&mut self.pool));
        }
    }

    #[inline(always)]
    pub(super) fn number(&self, db: Db) -> u8 {
        self.numbering.number(db)
    }

    #[inline(always)]
    pub(super) fn database(&self, number: u8) -> &Database {
        self.databases.get(usize::from(number)).unwrap_or(&UNUSED)
    }

    /// Goes before the first key of a database.
    #[cold]
    pub(super) fn add_databases_up_to(&mut self, number: u8) {
        self.databases.extend((self.databases.len()..=number.into()).map(Database::new));
    }

    /// The number of keys in all databases.
    pub fn keys(&self) -> usize {
        self.resident_keys() + self.tier.as_ref().map_or(0, |tier| tier.keys())
    }

    pub(super) fn resident_keys(&self) -> usize {
        self.databases.iter().map(|database| database.index.len()).sum()
    }
}
