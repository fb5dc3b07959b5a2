//! Changing part of a value.

use std::sync::Arc;

use super::{Db, Found, Shard};
use crate::item::Item;
use crate::key::Key;
use crate::pool::OutOfMemory;
use crate::value::{Blob, Collection, Entry, Kind, Label, Owned, Record, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EditError {
    /// The key holds another type.
    WrongType,
    OutOfMemory,
}

impl Shard {
    /// Lets `edit` change a collection, and says whether it did. An absent key is an empty
    /// collection, and a [vacant](Collection::is_vacant) one is removed.
    #[inline]
    pub fn edit<T>(
        &mut self,
        db: Db,
        key: Key<'_>,
        kind: Kind,
        edit: impl FnOnce(&mut Collection) -> T,
    ) -> Result<(T, bool), EditError> {
        let (old, id) = (self.find(db, key), self.id(db, key));
        let buffer = std::mem::take(&mut self.draft);
        let entry = old.map(|old| self.entry(&old.item));
        let mut packed = match (old, entry) {
            (_, Some(entry)) if entry.kind != kind => return Err(EditError::WrongType),
            (Some(old), Some(Entry { value: Value::Collection(_), .. })) => {
                self.draft = buffer;
                let (result, is_changed) =
                    self.edit_large(old, edit).ok_or(EditError::WrongType)?;
                if is_changed {
                    self.outdate(id);
                }
                return Ok((result, is_changed));
            }
            _ => Collection::unpack(kind, entry.map(|entry| entry.value.contents()), buffer),
        };
        let result = edit(&mut packed);
        let (is_empty, is_changed) = (packed.is_vacant(), packed.is_changed);
        let stored = packed.pack();
        let value = stored.as_ref().map_or_else(Value::Collection, |bytes| Value::Packed(bytes));
        match old {
            Some(old) if is_empty => self.delete(old),
            Some(old) if !is_changed => self.touch(old),
            None if is_empty => {}
            _ => {
                let deadline = old.and_then(|old| old.item.deadline);
                let entry = Entry { kind, value, deadline, label: Label::NONE };
                self.replace(old, id.db, key, entry).map_err(|_| EditError::OutOfMemory)?;
            }
        }
        self.draft = stored.unwrap_or_default();
        if is_changed {
            self.outdate(id);
        }
        Ok((result, is_changed && (old.is_some() || !is_empty)))
    }

    #[inline]
    fn edit_large<T>(
        &mut self,
        old: Found,
        edit: impl FnOnce(&mut Collection) -> T,
    ) -> Option<(T, bool)> {
        let (result, is_changed, is_empty) = self.edit_heap(old, |value| {
            let Owned::Collection(collection) = value else { return (None, None) };
            let collection = Arc::make_mut(collection);
            collection.is_changed = false;
            (Some((edit(collection), collection.is_changed, collection.is_vacant())), None)
        })??;
        if is_empty {
            self.delete(old);
        }
        Some((result, is_changed))
    }

    /// Writes into a string at `offset`, creating it and padding it with zeros as needed. It keeps
    /// its flags and loses its token.
    pub fn write_at(
        &mut self,
        db: Db,
        key: Key<'_>,
        offset: usize,
        bytes: &[u8],
    ) -> Result<(), OutOfMemory> {
        let (old, id) = (self.find(db, key), self.id(db, key));
        self.outdate(id);
        let write = |value: &mut Owned| {
            if let Owned::Blob(blob) = value {
                Arc::make_mut(blob).write_at(offset, bytes);
            }
            ((), None)
        };
        if let Some(old) = old
            && self.edit_heap(old, write).is_some()
        {
            self.edit_heap_label(&old.item, Label::without_token);
            return Ok(());
        }
        let (kind, deadline) = (Kind::String, old.and_then(|old| old.item.deadline));
        let (label, current) =
            old.map(|old| old.item.contents(self.pool.bytes())).unwrap_or_default();
        let label = label.without_token();
        let (len, end) = (current.len(), offset + bytes.len());
        if !self.is_packable(key, label.size() + len.max(end)) {
            let mut blob = Blob::new(current);
            blob.write_at(offset, bytes);
            return self.replace(
                old,
                id.db,
                key,
                Entry { kind, value: Value::Blob(&Arc::new(blob)), deadline, label },
            );
        }
        let mut value = std::mem::take(&mut self.draft);
        value.clear();
        value.extend_from_slice(current);
        value.resize(len.max(end), 0);
        value[offset..end].copy_from_slice(bytes);
        let result =
            self.replace(old, id.db, key, Entry { label, ..Entry::string(&value, deadline) });
        self.draft = value;
        result
    }

    /// Gives a string a token. A small one may grow by [`Label::LEN`] for it, and move.
    pub fn set_token(&mut self, db: Db, key: Key<'_>, token: u64) -> Result<(), OutOfMemory> {
        let old = self.find(db, key).filter(|old| old.item.kind() == Kind::String);
        let (Some(old @ Found { item, .. }), id) = (old, self.id(db, key)) else { return Ok(()) };
        if !self.edit_heap_label(&item, |label| Label { token, ..label }) {
            let mut value = std::mem::take(&mut self.draft);
            let (label, current) = item.contents(self.pool.bytes());
            current.clone_into(&mut value);
            let entry =
                Entry { label: Label { token, ..label }, ..Entry::string(&value, item.deadline) };
            self.replace(Some(old), id.db, key, entry)?;
            self.draft = value;
        }
        self.outdate(id);
        Ok(())
    }

    /// Changes the label behind a stub, and says whether the item is one.
    pub(super) fn edit_heap_label(
        &mut self,
        item: &Item,
        edit: impl FnOnce(Label) -> Label,
    ) -> bool {
        let label = item.heap_id(self.pool.bytes()).map(|id| self.heap.label_mut(id));
        label.map(|label| *label = edit(*label)).is_some()
    }

    /// Like [`Shard::get`], but a [large](Record::is_large) value then belongs to the record
    /// alone, so it can be changed without a copy. Until it is [set](Shard::set) again or removed,
    /// the key must not be used; it keeps its place and its charge.
    pub fn lend(&mut self, db: Db, key: Key<'_>) -> Option<Record> {
        let found = self.find_to_read(db, key)?;
        self.touch(found);
        let record = self.entry(&found.item).to_record();
        if let Some(heap_id) = found.item.heap_id(self.pool.bytes()) {
            self.heap.disown(heap_id);
            self.outdate(self.id(db, key));
        }
        Some(record)
    }

    /// Changes the value behind a stub, which counts as a use. `None` if the item is no stub.
    #[inline]
    pub(super) fn edit_heap<T>(
        &mut self,
        stub: Found,
        edit: impl FnOnce(&mut Owned) -> (T, Option<Owned>),
    ) -> Option<T> {
        let (id, before) = (stub.item.heap_id(self.pool.bytes())?, self.footprint(&stub.item));
        let result = self.heap.edit(id, edit);
        let after = self.footprint(&stub.item);
        if after.heap != before.heap {
            self.segments.resize(self.pool.page_of(stub.item.address), before, after);
        }
        self.touch(stub);
        Some(result)
    }
}
