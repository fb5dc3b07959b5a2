//! Listing the tier's keys. The index has only their hashes, so each name takes a read.

use ahash::AHashMap;

use super::index::Slot;
use super::load::Goal;
use super::reclaim::records;
use super::{Id, Loss, Tier};
use crate::expiry::Millis;
use crate::value::{Kind, Layout};

/// What the names that scans have asked for may take, before they are all forgotten.
const MAX_MEMORY: usize = 1 << 20;
const NAME_OVERHEAD: usize = 160;
const HASHES_PER_STEP: usize = 64;

#[derive(Default)]
pub(super) struct Names {
    known: AHashMap<Id, (Layout, Vec<u8>)>,
    memory: usize,
    was_used: bool,
}

impl Names {
    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn learn(&mut self, id: Id, layout: Layout, key: Vec<u8>) {
        (self.memory, self.was_used) = (self.memory + NAME_OVERHEAD + key.len(), true);
        self.known.insert(id, (layout, key));
    }

    #[inline]
    pub fn forget(&mut self, id: Id) {
        if !self.known.is_empty() {
            self.known.remove(&id);
        }
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    pub fn tick(&mut self) {
        if !std::mem::take(&mut self.was_used) {
            self.clear();
        }
    }
}

impl Tier {
    /// The hashes from `hash` on, with whether RAM has the key too.
    pub fn hashes_from(&self, db: u8, hash: u64) -> impl Iterator<Item = (u64, bool)> {
        let slots = self.catalog.table(db).index.slots_from(hash);
        slots.map(|(hash, place): Slot| (hash, place.is_in_ram()))
    }

    /// Visits some hashes from a scan's cursor on. Returns the next cursor, or 0 after the last.
    pub fn scan_hashes(&self, db: u8, cursor: u32, mut visit: impl FnMut(u64)) -> u32 {
        let positions = self.hashes_from(db, u64::from(cursor) << 32).map(|(hash, _)| {
            visit(hash);
            (hash >> 32) as u32
        });
        positions.skip(HASHES_PER_STEP).find(|&position| position > cursor).unwrap_or(0)
    }

    pub fn needs_name(&self, id: Id, now: Millis) -> bool {
        !self.names.known.contains_key(&id) && self.contains(id, now) != Some(false)
    }

    /// Makes room for the names of a further scan.
    pub fn trim_names(&mut self) {
        if self.names.memory > MAX_MEMORY.min(self.budget.working_share() / 16) {
            self.names.clear();
        }
    }

    /// A key that RAM lacks, unless it has expired. It blocks if the name has not been loaded.
    pub fn name(&mut self, id: Id, now: Millis) -> Option<(&[u8], Kind)> {
        if self.needs_name(id, now) {
            self.trim_names();
            self.load_now(id, Goal::Name);
        }
        let (layout, key) = self.names.known.get(&id)?;
        layout.deadline.is_none_or(|deadline| now <= deadline).then_some((key, layout.form.kind))
    }

    /// Removes a key that [`Tier::name`] did not give.
    pub fn note_expired(&mut self, id: Id) {
        self.lose(id, Loss::Expired);
    }

    /// Visits all keys that RAM lacks. It reads the file from end to end, and blocks meanwhile.
    pub fn visit_names(&mut self, db: u8, now: Millis, mut visit: impl FnMut(&[u8], Kind)) {
        let (space, table) = (&self.catalog.space, self.catalog.table(db));
        let mut unread: Vec<_> = table.pieced.keys().copied().collect();
        // Reading a segment costs about as much as reading sixteen records.
        let is_sparse = table.size.keys < 16 * (space.count() - space.free());
        let mut failures = vec![is_sparse; space.count()];
        let (mut buffer, mut reads) = (self.queue.buffer(space.segment_size), 0);
        for number in space.in_use().filter(|_| !is_sparse) {
            let buffered = self.writer.buffered(number);
            reads += usize::from(buffered.is_none());
            if buffered.is_none()
                && self.queue.device.read(&mut buffer, space.start(number)).is_err()
            {
                failures[number] = true;
                continue;
            }
            for (offset, record) in records(buffered.unwrap_or(&buffer), space, number, 0) {
                let Some(record) = record.filter(|it| it.db == db && !it.is_piece) else {
                    continue;
                };
                let place = table.index.get(self.hasher.key(record.key).hash);
                if place.is_some_and(|it| {
                    it.offset() == offset && !it.is_in_ram() && !it.is_in_pieces()
                }) && record.deadline.is_none_or(|deadline| now <= deadline)
                {
                    visit(record.key, record.form.kind);
                }
            }
        }
        if failures.contains(&true) {
            let slots = table.index.slots_from(0).filter(|(_, place)| !place.is_in_pieces());
            unread.extend(
                slots.filter(|&(_, it)| failures[space.number_of(it)]).map(|(hash, _)| hash),
            );
        }
        (0..reads).for_each(|_| self.note_read(buffer.len()));
        self.stats.blocking_reads += reads as u64;
        for id in unread.into_iter().map(|hash| Id { db, hash }) {
            if self.contains(id, now) != Some(false) {
                self.name(id, now).inspect(|&(key, kind)| visit(key, kind));
            }
        }
    }
}
