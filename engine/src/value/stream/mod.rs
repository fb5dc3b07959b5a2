//! Streams: a `log` of entries in `block`s, and the consumer `group`s that read it.
//!
//! A stream is never packed, and stays a key when it has no entries.

mod block;
mod codec;
mod defrag;
mod group;
mod id;
mod log;
mod ordered;
mod weight;

use std::sync::Arc;

pub use block::{BlockLimits, StreamEntry};
pub(super) use codec::Cursor;
pub(super) use defrag::Progress;
pub use group::{Consumer, Delivery, Group, Pending};
pub use id::StreamId;
pub use log::{Log, Marks, Threshold, Trim};
use ordered::Ordered;

use super::collection::{Collection, Contents, Large};
use super::{Kind, Pair, size_class};

/// Of a group or a consumer.
type Name = Arc<[u8]>;

fn name_size(name: &[u8]) -> usize {
    size_class(2 * size_of::<usize>() + name.len())
}

/// A copy with the same capacity, so that sums of sizes stay true.
fn twin<T: Clone>(items: &Vec<T>) -> Vec<T> {
    let mut copy = Vec::with_capacity(items.capacity());
    copy.extend_from_slice(items);
    copy
}

#[derive(Clone, Default)]
pub struct Stream {
    log: Log,
    groups: Ordered<Name, Group>,
    /// What the groups and their names take beyond their places in `groups`.
    group_sizes: usize,
    is_changed: bool,
}

impl Stream {
    #[inline]
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The memory that it takes.
    #[inline]
    pub fn size(&self) -> usize {
        size_class(size_of::<Self>()) + self.log.size() + self.groups.size() + self.group_sizes
    }

    /// Adds an entry, whose id must be above those of all others.
    #[inline]
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = Pair<'a>> + Clone,
        limits: BlockLimits,
    ) {
        self.is_changed = true;
        self.log.append(id, fields, limits);
    }

    /// Deletes an entry, and says whether it was there.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let was_there = self.log.remove(id);
        self.is_changed |= was_there;
        was_there
    }

    /// Removes the oldest entries, and counts them.
    #[inline]
    pub fn trim(&mut self, trim: Trim) -> usize {
        let count = self.log.trim(trim);
        self.is_changed |= count > 0;
        count
    }

    /// The last id must not be below that of an entry.
    pub fn set_marks(&mut self, marks: Marks) {
        (self.log.marks, self.is_changed) = (marks, true);
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    /// In the order of their names.
    pub fn groups(&self) -> impl Iterator<Item = (&[u8], &Group)> {
        self.groups.iter().map(|(name, group)| (&**name, group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name)
    }

    /// Adds a group unless the name is taken, and says whether it did.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        if self.group(name).is_some() {
            return false;
        }
        self.group_sizes += name_size(name) + group.size();
        self.groups.insert(name.into(), group);
        self.is_changed = true;
        true
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.groups.remove(name) else { return false };
        self.group_sizes -= name_size(name) + group.size();
        self.is_changed = true;
        true
    }

    /// Changes a group, if there is one of that name.
    pub fn edit_group<T>(
        &mut self,
        name: &[u8],
        edit: impl FnOnce(&mut Group, &Log) -> T,
    ) -> Option<T> {
        let group = self.groups.get_mut(name)?;
        let before = group.size();
        let result = edit(group, &self.log);
        self.group_sizes = self.group_sizes + group.size() - before;
        self.is_changed = true;
        Some(result)
    }

    /// Frees a small part of a stream that is no longer used, and says whether there was one.
    pub(super) fn shed(&mut self) -> bool {
        // Not by its name, which may be very long.
        let Some(group) = self.groups.last_value_mut() else { return self.log.shed() };
        let (before, has_shed) = (group.size(), group.shed());
        self.group_sizes = self.group_sizes + group.size() - before;
        has_shed || self.groups.last_key().cloned().is_some_and(|name| self.remove_group(&name))
    }
}

impl<'a> Contents<'a> {
    /// `None` for an absent key.
    #[inline]
    pub fn stream(self) -> Option<&'a Stream> {
        if let Some(Large::Stream(stream)) = self.large { Some(stream) } else { None }
    }
}

impl From<Stream> for Collection {
    fn from(stream: Stream) -> Self {
        let large = Some(Large::Stream(Box::new(Stream { is_changed: false, ..stream })));
        Self { large, is_changed: true, ..Self::new(Kind::Stream) }
    }
}

impl Collection {
    /// Changes the stream, unless the collection stands for an absent key.
    #[inline]
    pub fn edit_stream<T>(&mut self, edit: impl FnOnce(&mut Stream) -> T) -> Option<T> {
        let Some(Large::Stream(stream)) = &mut self.large else { return None };
        let result = edit(stream);
        self.is_changed |= std::mem::take(&mut stream.is_changed);
        Some(result)
    }
}
