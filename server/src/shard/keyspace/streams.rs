//! Changing streams, which stay keys when they are empty.

use shale_engine::internal::{Collection, Group, Kind, Log, Stream};

use super::Keyspace;
use crate::commands::Result;

impl Keyspace<'_> {
    /// Changes a stream. If the key is absent it `creates` one, or else gives `None`.
    #[inline]
    pub fn edit_stream<T>(
        &mut self,
        key: &[u8],
        creates: bool,
        edit: impl FnOnce(&mut Stream) -> Result<T>,
    ) -> Result<Option<T>> {
        let edit = |collection: &mut Collection| {
            if !creates || !collection.is_vacant() {
                return collection.edit_stream(edit).transpose();
            }
            let mut stream = Stream::default();
            let result = edit(&mut stream)?;
            *collection = stream.into();
            Ok(Some(result))
        };
        self.write(key, |shard, db, key| Ok(shard.edit(db, key, Kind::Stream, edit)?))?
    }

    /// Changes what a stream keeps beside its entries. As in Redis, that is no write to WATCH,
    /// to tracking or to blocked clients. Nothing else needs telling: a stream has no replicas,
    /// and one that was lent always goes back to its owner.
    #[inline]
    pub fn adjust_stream<T>(
        &mut self,
        key: &[u8],
        edit: impl FnOnce(&mut Stream) -> T,
    ) -> Result<Option<T>> {
        let (store, db, key) = self.locate(key);
        store.before_write(db, key);
        let (result, is_changed) =
            store.engine.edit(db, key, Kind::Stream, |it| it.edit_stream(edit))?;
        store.is_dirty |= is_changed;
        store.writes += u64::from(is_changed);
        Ok(result)
    }

    /// [`Keyspace::adjust_stream`] for one group. `None` if there is no such key or group.
    #[inline]
    pub fn edit_group<T>(
        &mut self,
        key: &[u8],
        group: &[u8],
        edit: impl FnOnce(&mut Group, &Log) -> T,
    ) -> Result<Option<T>> {
        Ok(self.adjust_stream(key, |stream| stream.edit_group(group, edit))?.flatten())
    }
}
