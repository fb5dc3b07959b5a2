//! The hash index of one database: from a key's hash to its item's address and frequency.
//!
//! ```text
//! directory  │ 0 │ 0 │ 0 │ 2 │ 2 │ 1 │ 1 │ 1 │    equal cells of the hash range
//! tables     │  table 0  │table 2│  table 1  │    a page each
//! ```
//!
//! A table that is 7/8 full is rebuilt together with a neighbour: as two if that leaves them room,
//! or else as three. Two sparse neighbours become one. So the index resizes a page at a time, and
//! is about 73% full. A *frugal* index has a part of a page while that will do, which doubles and
//! halves.

mod bucket;
mod table;

pub(crate) use bucket::MAX_FREQUENCY;
use table::{POSITIONS, Place, Position, Table, bucket_at, bucket_at_mut, position};

use crate::pool::{Address, LINE, Line, MIN_PART, OutOfMemory, Page, Pool};

/// Table boundaries fall on cells. This many cells a table keep the rounding to a few percent.
const MIN_CELLS: u64 = 16;

type TableId = u32;

/// A slot that was found. It is valid until the next insertion or removal.
#[derive(Clone, Copy)]
pub(crate) struct Handle {
    table: TableId,
    place: Place,
    pub frequency: u8,
}

impl Handle {
    #[inline]
    pub fn point(self, pool: &mut Pool, address: Address, frequency: u8) {
        bucket_at_mut(pool, self.place.line).point(self.place.lane, address, frequency);
    }

    /// They must not take the frequency past the highest.
    #[inline]
    pub fn count_uses(self, pool: &mut Pool, uses: u8) {
        bucket_at_mut(pool, self.place.line).count_uses(self.place.lane, uses);
    }
}

/// Where a search starts. Once the index has changed, it only makes for bad guesses.
#[derive(Clone, Copy)]
pub(crate) struct Home {
    line: Line,
    tag: u16,
}

impl Home {
    #[inline(always)]
    pub fn prefetch(self, pool: &Pool) {
        pool.prefetch(self.line * LINE);
    }

    /// An address that is worth prefetching, and need not be that of an item.
    #[inline(always)]
    pub fn guess(self, pool: &Pool) -> Option<Address> {
        let mut bucket = bucket_at(pool, self.line);
        let mut lane = bucket.matching(self.tag).next();
        if lane.is_none() && bucket.is_full() {
            bucket = bytemuck::cast_ref(pool.lines().get(self.line + 1)?);
            lane = bucket.matching(self.tag).next();
        }
        Some(bucket.get(lane?).address)
    }
}

/// Gives the hash of the item at an address.
pub(crate) trait Rehash: Fn(&Pool, Address) -> u64 {}
impl<F: Fn(&Pool, Address) -> u64> Rehash for F {}

#[derive(Default)]
pub(crate) struct Index {
    /// Empty until the first insertion; otherwise a power of two long.
    directory: Vec<TableId>,
    cell_bits: u32,
    tables: Vec<Table>,
    len: usize,
    /// Where the search for tables to merge goes on, if one is due.
    shrink_from: Option<Position>,
    is_frugal: bool,
}

impl Index {
    pub const fn new(is_frugal: bool) -> Self {
        Self {
            directory: Vec::new(),
            cell_bits: 0,
            tables: Vec::new(),
            len: 0,
            shrink_from: None,
            is_frugal,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.tables.first().map_or(0, |table| self.tables.len() * table.buckets() * LINE)
    }

    /// Empties it. The pages that it yields are for the caller to give back.
    pub fn clear(&mut self, pool: &mut Pool) -> impl Iterator<Item = Page> {
        let old = std::mem::replace(self, Self::new(self.is_frugal));
        old.tables.into_iter().filter_map(|table| table.release(pool))
    }

    #[inline]
    fn table_at(&self, position: Position) -> Option<(TableId, &Table)> {
        let id = *self.directory.get((position >> self.cell_bits) as usize)?;
        Some((id, &self.tables[id as usize]))
    }

    #[inline(always)]
    pub fn home(&self, hash: u64) -> Option<Home> {
        let (_, table) = self.table_at(position(hash))?;
        Some(Home { line: table.line(table.home(position(hash))), tag: table.tag(hash) })
    }

    /// Finds the slot of `hash` whose item `check` accepts.
    #[inline(always)]
    pub fn find<T>(
        &self,
        pool: &Pool,
        hash: u64,
        check: impl FnMut(Address) -> Option<T>,
    ) -> Option<(Handle, T)> {
        let (id, table) = self.table_at(position(hash))?;
        let (place, slot, found) = table.find(pool, hash, check)?;
        Some((Handle { table: id, place, frequency: slot.frequency }, found))
    }

    /// Adds a hash that is not in the index.
    #[inline]
    pub fn insert(
        &mut self,
        pool: &mut Pool,
        hash: u64,
        address: Address,
        rehash: impl Rehash,
    ) -> Result<(), OutOfMemory> {
        loop {
            let Some((id, _)) = self.table_at(position(hash)) else {
                let buckets = self.least_buckets(pool);
                self.tables.push(Table::new(pool, buckets, 0, POSITIONS)?);
                (self.directory, self.cell_bits) = (vec![0], POSITIONS.ilog2());
                continue;
            };
            let table = &mut self.tables[id as usize];
            if table.len < table.slots() / 8 * 7 && table.insert(pool, hash, address, 0) {
                self.len += 1;
                return Ok(());
            }
            self.grow(pool, id, &rehash)?;
        }
    }

    fn least_buckets(&self, pool: &Pool) -> usize {
        if self.is_frugal { MIN_PART } else { pool.lines_per_page() }
    }

    pub fn remove(&mut self, pool: &mut Pool, handle: Handle) {
        let table = &mut self.tables[handle.table as usize];
        table.remove(pool, handle.place);
        self.len -= 1;
        if table.len == table.slots() / 4 && (table.end - table.start < POSITIONS || self.is_frugal)
        {
            self.shrink_from = Some(table.start.min(self.shrink_from.unwrap_or(POSITIONS)));
        }
    }

    /// Visits the items of the home bucket at `cursor`. Returns the next cursor, or 0 at the end.
    #[inline]
    pub fn scan(&self, pool: &Pool, cursor: u32, mut visit: impl FnMut(Address)) -> u32 {
        let Some((_, table)) = self.table_at(cursor.into()) else { return 0 };
        let home = table.home(cursor.into());
        table.visit_home(pool, home, &mut visit);
        table.position_after(home) as u32
    }

    pub fn wants_to_shrink(&self) -> bool {
        self.shrink_from.is_some()
    }

    /// Looks at one table, and merges it with a neighbour if they fill under 5/8 of one page.
    /// A frugal index's only table is halved once it is a quarter full. Returns the slots moved.
    pub fn shrink(&mut self, pool: &mut Pool, rehash: impl Rehash) -> usize {
        let at = self.shrink_from.take().and_then(|position| self.table_at(position));
        let Some((id, &table)) = at else { return 0 };
        if let Some(pair) = self.with_lighter_neighbour(id) {
            let [left, right] = pair.map(|id| self.tables[id as usize]);
            let len = left.len + right.len;
            if len < table.slots() / 8 * 5 && self.rebuild(pool, &pair, 1, &rehash).is_ok() {
                self.shrink_from = Some(left.start);
                return len as usize;
            }
        } else if table.buckets() > self.least_buckets(pool)
            && table.len <= table.slots() / 4
            && self.replace(pool, &[id], (1, table.buckets() / 2), &rehash).is_ok()
        {
            self.shrink_from = Some(0);
            return table.len as usize;
        }
        self.shrink_from = (table.end < POSITIONS).then_some(table.end);
        0
    }

    #[cold]
    fn grow(
        &mut self,
        pool: &mut Pool,
        id: TableId,
        rehash: &impl Rehash,
    ) -> Result<(), OutOfMemory> {
        let buckets = self.tables[id as usize].buckets();
        if buckets < pool.lines_per_page() {
            return self.replace(pool, &[id], (1, 2 * buckets), rehash);
        }
        let Some(pair) = self.with_lighter_neighbour(id) else {
            return self.rebuild(pool, &[id], 2, rehash);
        };
        let [left, right] = pair.map(|id| self.tables[id as usize]);
        let width = |table: &Table| table.end - table.start;
        // Beside a much wider table, a third of both might be no narrower than this one is now.
        if width(&left) + width(&right) > width(&self.tables[id as usize]) / 2 * 5 {
            return self.rebuild(pool, &[id], 2, rehash);
        }
        // An even split of their range helps only if that narrows this one.
        let may_share = left.len + right.len <= 2 * left.slots() / 5 * 4
            && width(&left) + width(&right) < width(&self.tables[id as usize]) / 16 * 31;
        if may_share && self.rebuild(pool, &pair, 2, rehash).is_ok() {
            return Ok(());
        }
        // Keys that come in hash order, as from a scan, may all fall into one of the three.
        self.rebuild(pool, &pair, 3, rehash).or_else(|_| self.rebuild(pool, &[id], 2, rehash))
    }

    /// This table and the neighbour with fewer slots in use, in hash order.
    fn with_lighter_neighbour(&self, id: TableId) -> Option<[TableId; 2]> {
        let table = &self.tables[id as usize];
        let before = table.start.checked_sub(1).and_then(|position| self.table_at(position));
        let before = before.map(|(other, table)| (table.len, [other, id]));
        let after = self.table_at(table.end).map(|(other, table)| (table.len, [id, other]));
        before.into_iter().chain(after).min().map(|(_, pair)| pair)
    }

    /// Replaces the adjacent tables `old` with `count` pages of equal width, or changes nothing.
    fn rebuild(
        &mut self,
        pool: &mut Pool,
        old: &[TableId],
        count: u64,
        rehash: &impl Rehash,
    ) -> Result<(), OutOfMemory> {
        self.replace(pool, old, (count, pool.lines_per_page()), rehash)
    }

    /// The same with tables of any size.
    fn replace(
        &mut self,
        pool: &mut Pool,
        old: &[TableId],
        (count, buckets): (u64, usize),
        rehash: &impl Rehash,
    ) -> Result<(), OutOfMemory> {
        let start = self.tables[old[0] as usize].start;
        let end = self.tables[old[old.len() - 1] as usize].end;
        if pool.available() < count as usize || end - start < count * MIN_CELLS {
            return Err(OutOfMemory);
        }
        while count > 1 && (end - start) >> self.cell_bits < count * MIN_CELLS {
            self.directory = self.directory.iter().flat_map(|&id| [id, id]).collect();
            self.cell_bits -= 1;
        }
        let cells = (end - start) >> self.cell_bits;
        let boundary = |nth: u64| start + ((cells * nth / count) << self.cell_bits);
        let mut new = Vec::with_capacity(count as usize);
        for nth in 0..count {
            new.push(Table::new(pool, buckets, boundary(nth), boundary(nth + 1))?);
        }
        if !old.iter().all(|&id| move_slots(pool, &self.tables[id as usize], &mut new, rehash)) {
            new.iter().for_each(|table| table.free(pool));
            return Err(OutOfMemory);
        }
        // Highest first, so that a removal never moves a table that is yet to be removed.
        let mut old = old.to_vec();
        old.sort_unstable();
        for &id in old.iter().rev() {
            self.tables.swap_remove(id as usize).free(pool);
            self.enter_in_directory(id);
        }
        for table in new {
            self.tables.push(table);
            self.enter_in_directory(self.tables.len() as TableId - 1);
        }
        Ok(())
    }

    fn enter_in_directory(&mut self, id: TableId) {
        if let Some(table) = self.tables.get(id as usize) {
            let cell = |position: Position| (position >> self.cell_bits) as usize;
            self.directory[cell(table.start)..cell(table.end)].fill(id);
        }
    }
}

/// Copies the slots of `from` to the tables of their ranges, and says whether they all fitted.
fn move_slots(pool: &mut Pool, from: &Table, to: &mut [Table], rehash: &impl Rehash) -> bool {
    let keeps_tags = to.iter().all(|table| table.tag_shift == from.tag_shift);
    for index in 0..from.buckets() {
        if !keeps_tags {
            let next = from.bucket(pool, index + 1);
            for address in next.occupied().map(|lane| next.get(lane).address) {
                // The key may end in the next cache line.
                pool.prefetch(address);
                pool.prefetch(address + 32);
            }
        }
        let bucket = *from.bucket(pool, index);
        for slot in bucket.occupied().map(|lane| bucket.get(lane)) {
            let hashes = from.hashes_of(index, slot);
            let table = to.iter().find(|table| position(*hashes.start()) < table.end);
            let hash = match keeps_tags && table.is_some_and(|it| it.has_one_home_for(&hashes)) {
                true => *hashes.start(),
                false => rehash(pool, slot.address),
            };
            let table = to.iter_mut().find(|table| position(hash) < table.end);
            let table = table.filter(|table| table.len + 2 < table.slots());
            if !table.is_some_and(|table| table.insert(pool, hash, slot.address, slot.frequency)) {
                return false;
            }
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::budget::Budget;
    use crate::key::KeyHasher;

    fn hash(address: Address) -> u64 {
        KeyHasher::with_seed(1).key(&address.to_le_bytes()).hash
    }

    fn find(index: &Index, pool: &Pool, address: Address) -> Option<Handle> {
        let found = index.find(pool, hash(address), |other| (other == address).then_some(()));
        found.map(|(handle, ())| handle)
    }

    #[test]
    fn it_takes_keys_that_come_in_hash_order() {
        for (memory, count) in [(8 << 20, 3000), (8 << 20, 50_000), (64 << 20, 70_000)] {
            let mut pool = Pool::new(Arc::new(Budget::new(memory, 1).unwrap()), None).unwrap();
            let (mut index, mut addresses) = (Index::default(), Vec::from_iter(0..count));
            addresses[count / 10..].sort_by_key(|&address| hash(address));
            for &address in &addresses {
                index.insert(&mut pool, hash(address), address, |_: &Pool, it| hash(it)).unwrap();
            }
            assert!(addresses.iter().all(|&address| find(&index, &pool, address).is_some()));
        }
    }

    #[test]
    fn it_stays_dense_while_it_grows_and_gives_pages_back_when_it_empties() {
        let mut pool = Pool::new(Arc::new(Budget::new(8 << 20, 1).unwrap()), None).unwrap();
        let (mut index, rehashed) = (Index::default(), std::cell::Cell::new(0));
        let rehash = |_: &Pool, address| {
            rehashed.set(rehashed.get() + 1);
            hash(address)
        };
        for address in 0..400_000 {
            index.insert(&mut pool, hash(address), address, rehash).unwrap();
            let load = index.len() as f64 / (index.memory() / 8) as f64;
            assert!(address < 50_000 || load > 0.65, "{load} at {address}");
        }
        // Each slot has moved about six times.
        assert!(rehashed.get() < 2 * index.len(), "{rehashed:?}");
        for address in 100..400_000 {
            let handle = find(&index, &pool, address).unwrap();
            index.remove(&mut pool, handle);
        }
        while index.wants_to_shrink() {
            index.shrink(&mut pool, rehash);
        }
        assert_eq!(index.memory(), pool.page_size());
        assert!((0..200).all(|address| find(&index, &pool, address).is_some() == (address < 100)));
    }

    #[test]
    fn frugal_ones_share_pages_and_their_memory_follows_their_keys() {
        let mut pool = Pool::new(Arc::new(Budget::new(64 << 20, 1).unwrap()), None).unwrap();
        let mut indexes = Vec::from_iter((0..200).map(|_| Index::new(true)));
        let rehash = |_: &Pool, address| hash(address);
        for (nth, index) in indexes.iter_mut().enumerate() {
            let most = if nth % 20 == 0 { 20_000 } else { 300 };
            for address in nth..nth + most {
                index.insert(&mut pool, hash(address), address, rehash).unwrap();
                assert!(index.memory() <= 512.max(19 * index.len()));
            }
            for address in nth + 10..nth + most {
                let handle = find(index, &pool, address).unwrap();
                index.remove(&mut pool, handle);
            }
            while index.wants_to_shrink() {
                index.shrink(&mut pool, rehash);
            }
        }
        assert!(pool.charged() < 4 * pool.page_size());
        for (nth, index) in indexes.iter_mut().enumerate() {
            let found = (0..300).filter(|&address| find(index, &pool, address).is_some());
            assert!(found.eq(nth..nth + 10));
            Vec::from_iter(index.clear(&mut pool)).into_iter().for_each(|it| pool.give_back(it));
        }
        assert_eq!(pool.charged(), 0);
    }
}
