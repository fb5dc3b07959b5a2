//! Storing, changing and removing items.
//!
//! Writes do not check the budget: call [`Shard::make_room`] first. They fail only if the shard's
//! address space is used up.

use std::sync::Arc;

use super::{Db, Found, Shard, hash_of};
use crate::expiry::{self, Millis};
use crate::heap::{HeapEntry, HeapId};
use crate::index::MAX_FREQUENCY;
use crate::item::{self, Draft, Item};
use crate::key::Key;
use crate::pool::{Address, OutOfMemory, Pool};
use crate::segment::{Footprint, Queue};
use crate::value::{Blob, Entry, Kind, Value};

impl Shard {
    /// Stores an entry in place of whatever the key holds.
    #[inline]
    pub fn set(&mut self, db: Db, key: Key<'_>, entry: Entry<'_>) -> Result<(), OutOfMemory> {
        let old = self.find(db, key);
        let (bytes, db) = (entry.value.bytes(), self.number(db));
        let Entry { kind, deadline, .. } = entry;
        let draft = Draft { db, kind, is_stub: false, deadline, key: key.bytes, value: bytes };
        if self.is_packable(key, bytes.len()) {
            return self.store(old, key.hash, draft, 0);
        }
        let blob = match entry.value {
            Value::Blob(blob) => blob.clone(),
            Value::Packed(_) if old.is_some_and(|old| self.overwrite_blob(old, draft)) => {
                return Ok(());
            }
            Value::Packed(bytes) => Arc::new(Blob::new(bytes)),
        };
        let entry = HeapEntry::new(key, blob);
        let size = entry.size();
        let id = self.heap.insert(entry);
        let stub = Draft { is_stub: true, key: &[], value: &id.to_le_bytes(), ..draft };
        self.store(old, key.hash, stub, size).inspect_err(|_| self.heap.remove(id))
    }

    /// Writes into a string at `offset`, creating it and padding it with zeros as needed.
    pub fn write_at(
        &mut self,
        db: Db,
        key: Key<'_>,
        offset: usize,
        bytes: &[u8],
    ) -> Result<(), OutOfMemory> {
        let old = self.find(db, key);
        if let Some(old) = old
            && let Some(id) = old.item.heap_id(self.pool.bytes())
        {
            self.touch(old);
            self.edit_blob(&old.item, id, |blob| Arc::make_mut(blob).write_at(offset, bytes));
            return Ok(());
        }
        let (kind, deadline) = (Kind::String, old.and_then(|old| old.item.deadline));
        let current = old.map_or(&[][..], |old| &self.pool.bytes()[old.item.value()]);
        let (len, end) = (current.len(), offset + bytes.len());
        if !self.is_packable(key, len.max(end)) {
            let mut blob = Blob::new(current);
            blob.write_at(offset, bytes);
            return self.set(
                db,
                key,
                Entry { kind, value: Value::Blob(&Arc::new(blob)), deadline },
            );
        }
        let mut value = std::mem::take(&mut self.draft);
        value.clear();
        value.extend_from_slice(current);
        value.resize(len.max(end), 0);
        value[offset..end].copy_from_slice(bytes);
        let result = self.set(db, key, Entry { kind, value: Value::Packed(&value), deadline });
        self.draft = value;
        result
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
        Ok(true)
    }

    /// Removes a key, and says whether it existed.
    pub fn remove(&mut self, db: Db, key: Key<'_>) -> bool {
        self.find(db, key).map(|found| self.delete(found)).is_some()
    }

    #[inline]
    fn is_packable(&self, key: Key<'_>, value_len: usize) -> bool {
        key.bytes.len() + value_len <= item::max_payload(self.pool.page_size())
    }

    /// Writes an item over `old` if it fits there, and at the head of a queue if not.
    #[inline]
    fn store(
        &mut self,
        old: Option<Found>,
        hash: u64,
        draft: Draft<'_>,
        heap: usize,
    ) -> Result<(), OutOfMemory> {
        let footprint = Footprint { bytes: draft.size(), heap };
        if let Some(old) = old
            && footprint.bytes <= old.item.size()
            && draft.deadline.is_some() == old.item.deadline.is_some()
            && !draft.is_stub
            && old.item.heap_id(self.pool.bytes()).is_none()
        {
            self.overwrite(old, draft);
            return Ok(());
        }
        let queue = self.queue_for(old.as_ref().map(|old| &old.item), hash, draft.deadline);
        let address = self.append(queue, draft.db, footprint, draft.deadline)?;
        draft.write(self.pool.bytes_mut(), address);
        let index = &mut self.databases[usize::from(draft.db)].index;
        if let Some(Found { item, slot }) = old {
            index.update(&mut self.pool, slot, address, (slot.frequency + 1).min(MAX_FREQUENCY));
            self.bury(&item);
        } else {
            let rehash = |pool: &Pool, address: Address| {
                hash_of(&Item::read(pool.bytes(), address), pool, &self.heap, &self.hasher)
            };
            if let Err(error) = index.insert(&mut self.pool, hash, address, rehash) {
                self.vacate(&Item::read(self.pool.bytes(), address));
                return Err(error);
            }
        }
        let previous = old.and_then(|old| old.item.deadline);
        self.databases[usize::from(draft.db)].change_deadline(previous, draft.deadline);
        Ok(())
    }

    #[inline]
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

    /// Reuses the memory of a large value for one of nearly the same size.
    fn overwrite_blob(&mut self, old: Found, draft: Draft<'_>) -> bool {
        let Some(id) = old.item.heap_id(self.pool.bytes()) else { return false };
        let overwritten = old.item.kind() == draft.kind
            && old.item.deadline.is_some() == draft.deadline.is_some()
            && self.edit_blob(&old.item, id, |blob| {
                Arc::get_mut(blob).is_some_and(|blob| blob.overwrite(draft.value))
            });
        if overwritten {
            self.touch(old);
            draft.deadline.inspect(|&deadline| self.change_deadline(&old.item, deadline));
        }
        overwritten
    }

    fn edit_blob<T>(
        &mut self,
        stub: &Item,
        id: HeapId,
        edit: impl FnOnce(&mut Arc<Blob>) -> T,
    ) -> T {
        let before = self.footprint(stub);
        let result = self.heap.edit(id, edit);
        self.segments.resize(self.pool.page_of(stub.address), before, self.footprint(stub));
        result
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
    fn queue_for(&mut self, old: Option<&Item>, hash: u64, deadline: Option<Millis>) -> Queue {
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
        self.databases[usize::from(item.db())].index.update(
            &mut self.pool,
            slot,
            address,
            frequency,
        );
        self.vacate(&item);
        Ok(())
    }

    #[cold]
    pub(super) fn expire(&mut self, found: Found) {
        self.stats.expired += 1;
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
        let heap = item.heap_id(self.pool.bytes()).map_or(0, |id| self.heap.get(id).size());
        Footprint { bytes: item.size(), heap }
    }
}
