//! Which keys are in the tier and where, with the tallies that follow from that.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::Id;
use super::index::Index;
use super::place::Place;
use super::space::Space;
use crate::expiry::Millis;
use crate::shard::DbStats;
use crate::value::Layout;

/// A [`Pieced`] in its tree.
const PIECED_OVERHEAD: usize = 160;

/// An item that is too large for one record.
pub(super) struct Pieced {
    pub layout: Layout,
    /// What it takes in RAM.
    pub memory: usize,
    pub pieces: Vec<Place>,
}

#[derive(Default)]
pub(super) struct Table {
    pub index: Index,
    /// The one that is still being written has no slot in the index.
    pub pieced: BTreeMap<u64, Pieced>,
    /// Of the keys that are not in RAM too.
    pub size: DbStats,
}

static UNUSED: LazyLock<Table> = LazyLock::new(Table::default);

pub(super) struct Catalog {
    pub space: Space,
    /// By the number that items record, up to the highest so far.
    pub tables: Vec<Table>,
    /// Flushed tables, whose records still count as live.
    retired: Vec<Table>,
    /// The memory of all tables.
    memory: usize,
    /// No deadline is earlier, of those that were added or swept since the last sweep began.
    pub earliest: Millis,
}

impl Catalog {
    pub fn new(space: Space) -> Self {
        Self { space, tables: Vec::new(), retired: Vec::new(), memory: 0, earliest: Millis::MAX }
    }

    pub fn memory(&self) -> usize {
        self.memory + self.space.memory()
    }

    #[inline]
    pub fn table(&self, db: u8) -> &Table {
        self.tables.get(usize::from(db)).unwrap_or_else(|| &UNUSED)
    }

    /// Goes before the first entry of a database.
    fn add_tables_up_to(&mut self, db: u8) {
        self.tables.resize_with(self.tables.len().max(usize::from(db) + 1), Table::default);
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<Place> {
        self.table(id.db).index.get(id.hash)
    }

    pub fn pieced(&self, id: Id) -> Option<&Pieced> {
        self.table(id.db).pieced.get(&id.hash)
    }

    /// The earliest and the latest that a key's deadline can be.
    #[inline]
    pub fn deadline(&self, id: Id, place: Place) -> Option<[Millis; 2]> {
        let lifetime = place.lifetime()?;
        if place.is_in_pieces() {
            return self.pieced(id)?.layout.deadline.map(|deadline| [deadline; 2]);
        }
        let opened_at = self.space.get(self.space.number_of(place)).opened_at;
        // A deadline may be before the opening, if the clock was set back.
        let least = if lifetime[0] == 0 { 0 } else { opened_at.saturating_add(lifetime[0]) };
        Some([least, opened_at.saturating_add(lifetime[1])])
    }

    /// Enters a key. If it had a place, that becomes garbage.
    pub fn put(&mut self, id: Id, place: Place) {
        self.add_tables_up_to(id.db);
        let old = self.get(id);
        old.and_then(|old| self.tally(id, old, false));
        self.space.add(place);
        old.inspect(|&old| self.space.subtract(old));
        let deadline = self.tally(id, place, true);
        self.earliest = self.earliest.min(deadline.unwrap_or(Millis::MAX));
        self.edit_index(id.db, |index| index.put(id.hash, place, deadline));
    }

    /// Records that a key has been copied to RAM, which is a read.
    pub fn note_promoted(&mut self, id: Id) {
        let Some(place) = self.get(id) else { return };
        if let Some(pieced) = self.tables[usize::from(id.db)].pieced.get_mut(&id.hash) {
            pieced.pieces.iter_mut().for_each(|piece| *piece = self.space.note_read(*piece));
        }
        self.tally(id, place, false);
        let place = if place.is_in_pieces() { place } else { self.space.note_read(place) };
        self.edit_index(id.db, |index| index.put(id.hash, place.in_ram(true), None));
    }

    pub fn remove(&mut self, id: Id) -> Option<Place> {
        self.tables.get(usize::from(id.db))?;
        let place = self.edit_index(id.db, |index| index.remove(id.hash))?;
        self.tally(id, place, false);
        self.space.subtract(place);
        self.remove_pieces(id);
        Some(place)
    }

    pub fn begin_pieces(&mut self, id: Id, layout: Layout, memory: usize) {
        self.add_tables_up_to(id.db);
        self.memory += PIECED_OVERHEAD;
        let pieced = Pieced { layout, memory, pieces: Vec::new() };
        self.tables[usize::from(id.db)].pieced.insert(id.hash, pieced);
    }

    /// Adds a piece, or moves the `nth`.
    pub fn put_piece(&mut self, id: Id, nth: Option<usize>, place: Place) {
        let table = self.tables.get_mut(usize::from(id.db));
        let Some(pieced) = table.and_then(|it| it.pieced.get_mut(&id.hash)) else { return };
        self.space.add(place);
        match nth {
            Some(nth) => self.space.subtract(std::mem::replace(&mut pieced.pieces[nth], place)),
            None => {
                self.memory += 2 * size_of::<Place>();
                pieced.pieces.push(place);
            }
        }
    }

    pub fn remove_pieces(&mut self, id: Id) {
        let table = self.tables.get_mut(usize::from(id.db));
        let pieced = table.and_then(|it| it.pieced.remove(&id.hash));
        pieced.into_iter().for_each(|pieced| self.free_pieces(pieced));
    }

    fn free_pieces(&mut self, pieced: Pieced) {
        self.memory -= PIECED_OVERHEAD + 2 * size_of_val(&*pieced.pieces);
        pieced.pieces.into_iter().for_each(|piece| self.space.subtract(piece));
    }

    /// Follows the last entry of an image, which may have been cut short.
    pub fn finish_restoring(&mut self) {
        for db in (0..=u8::MAX).take(self.tables.len()) {
            let ids = self.table(db).pieced.keys().map(|&hash| Id { db, hash });
            let orphans: Vec<_> = ids.filter(|&id| self.get(id).is_none()).collect();
            orphans.into_iter().for_each(|id| self.remove_pieces(id));
        }
        self.space.finish_restoring();
    }

    /// Empties a database at once. [`Catalog::shed`] frees its records.
    pub fn flush(&mut self, db: u8) {
        let Some(table) = self.tables.get_mut(usize::from(db)).map(std::mem::take) else { return };
        self.retired.extend((table.index.len() + table.pieced.len() > 0).then_some(table));
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Frees a few flushed records, and says whether there were any.
    pub fn shed(&mut self) -> bool {
        let Some(table) = self.retired.last_mut() else { return false };
        let (before, leaf) = (table.index.memory(), table.index.pop_leaf());
        self.memory -= before - table.index.memory();
        if let Some(leaf) = leaf {
            leaf.slots().for_each(|(_, place)| self.space.subtract(place));
        } else if let Some((_, pieced)) = table.pieced.pop_last() {
            self.free_pieces(pieced);
        } else {
            self.retired.pop();
        }
        true
    }

    fn edit_index<T>(&mut self, db: u8, edit: impl FnOnce(&mut Index) -> T) -> T {
        let index = &mut self.tables[usize::from(db)].index;
        let (before, result) = (index.memory(), edit(index));
        self.memory = self.memory - before + index.memory();
        result
    }

    /// Counts a key in or out, unless RAM counts it. Returns the latest that it can expire.
    fn tally(&mut self, id: Id, place: Place, is_added: bool) -> Option<Millis> {
        let deadline = self.deadline(id, place).map(|[_, latest]| latest);
        let one = DbStats {
            keys: 1,
            expiring: deadline.iter().len(),
            deadline_sum: deadline.unwrap_or(0).into(),
        };
        let size = &mut self.tables[usize::from(id.db)].size;
        if !place.is_in_ram() {
            *size = if is_added { *size + one } else { *size - one };
        }
        deadline
    }
}
