//! Storing, moving and removing whole items.
//!
//! Writes do not check the budget: call [`Shard::make_room`] first. They fail only if the shard's
//! address space is used up.

use std::sync::Arc;

use super::{Db, Found, Shard, hash_of};
use crate::eviction::{Eviction, USED_EARLY};
use crate::expiry::{self, Millis};

use crate::index::MAX_FREQUENCY;
use crate::item::{self, Draft, Item};
use crate::key::Key;
use crate::pool::{Address, OutOfMemory, Pool};
use crate::segment::{Footprint, Queue};
use crate::ssd::Id;
use crate::value::{Blob, Entry, Label, Owned, Value};

impl Shard {
    /// Stores an entry in place of whatever the key holds.
    #[inline(always)]
    pub fn set(&mut self, db: Db, key: Key<'_>, entry: Entry<'_>) -> Result<(), OutOfMemory> {
        let (old, id) = (self.find_resident(db, key), self.id(db, key));
        self.replace(old, id.db, key, entry).map(|()| self.outdate(id))
    }

    /// `db` is the number that items record.
    #[inline(always)]
    pub(super) fn replace(
        &mut self,
        old: Option<Found>,
        db: u8,
        key: Key<'_>,
        entry: Entry<'_>,
    ) -> Result<(), OutOfMemory> {
        let Entry { kind, value, deadline, label } = entry;
        let draft = Draft {
            db,
            kind,
            is_stub: false,
            deadline,
            key: key.bytes,
            label,
            value: value.bytes(),
        };
        if !matches!(value, Value::Collection(_))
            && self.is_packable(key, label.size() + draft.value.len())
        {
            match old {
                Some(old) if draft.fits_over(&old.item) => self.overwrite(old, draft),
                _ => self.store(old, key.hash, draft, 0)?,
            }
            return Ok(());
        }
        self.replace_with_large(old, db, key, Entry { kind, value, deadline, label })
    }

    fn replace_with_large(
        &mut self,
        old: Option<Found>,
        db: u8,
        key: Key<'_>,
        Entry { kind, value, deadline, label }: Entry<'_>,
    ) -> Result<(), OutOfMemory> {
        let is_alike = |old: &Found| {
            old.item.kind() == kind && old.item.deadline.is_some() == deadline.is_some()
        };
        if let Some(old) = old.filter(is_alike)
            && self.edit_heap(old, |stored| ((), overwrite_large(stored, value))).is_some()
        {
            self.edit_heap_label(&old.item, |_| label);
            deadline.inspect(|&deadline| self.change_deadline(&old.item, deadline));
            return Ok(());
        }
        let id = self.heap.insert(key, on_heap(value), label);
        let value = &id.to_le_bytes();
        let stub = Draft { db, kind, is_stub: true, deadline, key: &[], label: Label::NONE, value };
        self.store(old, key.hash, stub, self.heap.get(id).size)
            .inspect_err(|_| self.heap.remove(id))
    }

    /// Sets or clears a key's deadline, and says whether the key exists.
    pub fn set_deadline(
        &mut self,
        db: Db,
        key: Key<'_>,
        deadline: Option<Millis>,
    ) -> Result<bool, OutOfMemory> {
        let Some(found @ Found { item, slot }) = self.find(db, key) else { return Ok(false) };
        match (item.deadline, deadline) {
            (None, None) => {}
            (Some(_), Some(deadline)) => self.change_deadline(&item, deadline),
            _ => {
                let queue = self.queue_for(Some(&item), key.hash, deadline);
                self.relocate(found, queue, slot.frequency, deadline)?;
                self.databases[usize::from(item.db())].change_deadline(item.deadline, deadline);
            }
        }
        if item.deadline != deadline {
            self.outdate(self.id(db, key));
        }
        Ok(true)
    }

    /// Removes a key, and says whether it existed.
    pub fn remove(&mut self, db: Db, key: Key<'_>) -> bool {
        let is_stored = self.has_tier() && self.contains(db, key);
        self.discard(db, key) || is_stored
    }

    /// Removes a key without ever reading it, and says whether it was in RAM.
    pub fn discard(&mut self, db: Db, key: Key<'_>) -> bool {
        let was_resident = self.find_resident(db, key).map(|found| self.delete(found)).is_some();
        self.outdate(self.id(db, key));
        was_resident
    }

    #[inline]
    pub(super) fn is_packable(&self, key: Key<'_>, value_len: usize) -> bool {
        key.bytes.len() + value_len <= item::max_payload(self.pool.page_size())
    }

    /// Writes an item at the head of a queue.
    fn store(
        &mut self,
        old: Option<Found>,
        hash: u64,
        draft: Draft<'_>,
        heap: usize,
    ) -> Result<(), OutOfMemory> {
        let footprint = Footprint { bytes: draft.size(), heap };
        let queue = self.queue_for(old.as_ref().map(|old| &old.item), hash, draft.deadline);
        let address = self.append(queue, draft.db, footprint, draft.deadline)?;
        draft.write(self.pool.bytes_mut(), address);
        if let Some(Found { item, slot }) = old {
            let most =
                if self.tuning.eviction == Eviction::Lru { USED_EARLY } else { MAX_FREQUENCY };
            slot.point(&mut self.pool, address, (slot.frequency + 1).min(most));
            self.bury(&item);
        } else {
            if usize::from(draft.db) >= self.databases.len() {
                self.add_databases_up_to(draft.db);
            }
            let rehash = |pool: &Pool, address: Address| {
                hash_of(&Item::read(pool.bytes(), address), pool, &self.heap, &self.hasher)
            };
            let index = &mut self.databases[usize::from(draft.db)].index;
            if let Err(error) = index.insert(&mut self.pool, hash, address, rehash) {
                self.vacate(&Item::read(self.pool.bytes(), address));
                return Err(error);
            }
            self.note_arrival(hash);
        }
        let previous = old.and_then(|old| old.item.deadline);
        self.databases[usize::from(draft.db)].change_deadline(previous, draft.deadline);
        Ok(())
    }

    #[inline(always)]
    fn overwrite(&mut self, old: Found, draft: Draft<'_>) {
        let (item, size) = (old.item, draft.size());
        self.touch(old);
        if let Some(deadline) = draft.deadline {
            self.change_deadline(&item, deadline);
        }
        draft.write(self.pool.bytes_mut(), item.address);
        if size < item.size() {
            item::fill_gap(self.pool.bytes_mut(), item.address + size..item.end());
            let [from, to] = [item.size(), size].map(|bytes| Footprint { bytes, heap: 0 });
            self.segments.resize(self.pool.page_of(item.address), from, to);
        }
    }

    fn change_deadline(&mut self, item: &Item, deadline: Millis) {
        if item.deadline != Some(deadline) {
            item.change_deadline(self.pool.bytes_mut(), deadline);
            self.segments.note_deadline(self.pool.page_of(item.address), deadline);
            self.databases[usize::from(item.db())].change_deadline(item.deadline, Some(deadline));
        }
    }

    /// A rewritten item keeps its standing; a new one is up to the policy.
    #[inline]
    pub(super) fn queue_for(
        &mut self,
        old: Option<&Item>,
        hash: u64,
        deadline: Option<Millis>,
    ) -> Queue {
        if !self.tuning.evictable.covers(deadline) {
            return Queue::Kept;
        }
        match old.map(|old| self.segments.get(self.pool.page_of(old.address)).queue) {
            None | Some(Queue::Kept) => self.policy.admit(&mut self.pool, &self.segments, hash),
            Some(queue) => queue,
        }
    }

    #[inline]
    fn append(
        &mut self,
        queue: Queue,
        db: u8,
        footprint: Footprint,
        deadline: Option<Millis>,
    ) -> Result<Address, OutOfMemory> {
        let class = expiry::class(deadline, self.now);
        let address = self.segments.append(&mut self.pool, (queue, class), db, footprint)?;
        if let Some(deadline) = deadline {
            self.segments.note_deadline(self.pool.page_of(address), deadline);
        }
        Ok(address)
    }

    /// Moves an item to the head of `queue`.
    #[inline]
    pub(super) fn relocate(
        &mut self,
        Found { item, slot }: Found,
        queue: Queue,
        frequency: u8,
        deadline: Option<Millis>,
    ) -> Result<(), OutOfMemory> {
        let footprint = Footprint { bytes: item.size_with(deadline), ..self.footprint(&item) };
        let address = self.append(queue, item.db(), footprint, deadline)?;
        item.copy(self.pool.bytes_mut(), address, deadline);
        slot.point(&mut self.pool, address, frequency);
        self.vacate(&item);
        Ok(())
    }

    #[cold]
    pub(super) fn expire(&mut self, found: Found) {
        self.stats.expired += 1;
        let hash = self.hash_of(&found.item);
        self.note_loss(&found.item, hash, true);
        self.outdate(Id { db: found.item.db(), hash });
        self.delete(found);
    }

    #[inline]
    pub(super) fn delete(&mut self, Found { item, slot }: Found) {
        let database = &mut self.databases[usize::from(item.db())];
        database.index.remove(&mut self.pool, slot);
        database.change_deadline(item.deadline, None);
        self.bury(&item);
    }

    /// Frees an item that no index points to, and its value.
    #[inline]
    pub(super) fn bury(&mut self, item: &Item) {
        self.vacate(item);
        if let Some(id) = item.heap_id(self.pool.bytes()) {
            self.heap.remove(id);
        }
    }

    /// Frees an item's bytes in its segment.
    #[inline]
    fn vacate(&mut self, item: &Item) {
        self.segments.subtract(self.pool.page_of(item.address), self.footprint(item));
        item.mark_dead(self.pool.bytes_mut());
    }

    #[inline]
    pub(super) fn footprint(&self, item: &Item) -> Footprint {
        let heap = item.heap_id(self.pool.bytes()).map_or(0, |id| self.heap.get(id).size);
        Footprint { bytes: item.size(), heap }
    }
}

fn on_heap(value: Value<'_>) -> Owned {
    match value {
        Value::Packed(bytes) => Owned::Blob(Arc::new(Blob::new(bytes))),
        shared => shared.into(),
    }
}

/// Reuses the old value's memory if the sizes are close. Otherwise returns the old value.
fn overwrite_large(stored: &mut Owned, value: Value<'_>) -> Option<Owned> {
    if let (Owned::Blob(blob), Value::Packed(bytes)) = (&mut *stored, value)
        && Arc::get_mut(blob).is_some_and(|blob| blob.overwrite(bytes))
    {
        return None;
    }
    Some(std::mem::replace(stored, on_heap(value)))
}
