//! A consumer group: how far it has read, and who owes an acknowledgement for what.

use super::{Log, Name, Ordered, StreamId, name_size};
use crate::expiry::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// When it was last delivered.
    pub at: Millis,
    pub count: u64,
}

/// An entry that was delivered and not yet acknowledged. It may be gone from the log.
#[derive(Clone)]
pub struct Pending {
    consumer: Name,
    pub delivery: Delivery,
}

impl Pending {
    /// About the memory that each takes, in its group and its consumer.
    pub const SIZE: usize = size_of::<(StreamId, Self)>() + size_of::<StreamId>();

    pub fn consumer(&self) -> &[u8] {
        &self.consumer
    }
}

#[derive(Clone)]
pub struct Consumer {
    /// When it last asked for entries.
    pub seen_at: Millis,
    /// When it last got some.
    pub active_at: Option<Millis>,
    pub(super) pending: Ordered<StreamId, ()>,
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The ids of its pending entries from `first` on.
    pub fn pending_from(&self, first: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.iter_from(first).map(|&(id, ())| id)
    }
}

/// An id is in `pending` if and only if it is in that of the consumer that it names.
#[derive(Clone, Default)]
pub struct Group {
    /// Of the last entry that was delivered.
    pub last_id: StreamId,
    /// How many entries were ever added up to that one, if it is known.
    pub entries_read: Option<u64>,
    pub(super) pending: Ordered<StreamId, Pending>,
    pub(super) consumers: Ordered<Name, Consumer>,
    /// What the consumers and their names take beyond their places in `consumers`.
    consumer_sizes: usize,
}

impl Group {
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_id, entries_read, ..Self::default() }
    }

    /// The memory that it takes beyond its place in a stream.
    pub fn size(&self) -> usize {
        self.pending.size() + self.consumers.size() + self.consumer_sizes
    }

    /// Moves on to the next entry of the log.
    pub fn advance(&mut self, id: StreamId, log: &Log) {
        let previous = std::mem::replace(&mut self.last_id, id);
        // Entries that were trimmed or deleted before the group got to them count as read.
        let follows_on = || previous >= log.first_id() && !log.has_deletion_from(previous);
        match self.entries_read {
            Some(read) if follows_on() => self.entries_read = Some(read.wrapping_add(1)),
            _ if log.marks.entries_added > 0 => self.entries_read = log.added_up_to(id),
            _ => {}
        }
    }

    /// How many entries it has yet to read, if that can be told without counting them.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let (added, first_id) = (log.marks.entries_added, log.first_id());
        if added == 0 || log.is_empty() {
            return Some(0);
        }
        if self.last_id < first_id && !log.has_deletion_from(first_id) {
            return Some(log.len() as i64);
        }
        let counted = self.entries_read.filter(|_| !log.has_deletion_from(self.last_id));
        let read = counted.or_else(|| log.added_up_to(self.last_id))?;
        Some(added.wrapping_sub(read) as i64)
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl Iterator<Item = (&[u8], &Consumer)> {
        self.consumers.iter().map(|(name, consumer)| (&**name, consumer))
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// Notes that a consumer was seen, and says whether that added it.
    pub fn see(&mut self, name: &[u8], at: Millis) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.seen_at = at;
            return false;
        }
        let consumer = Consumer { seen_at: at, active_at: None, pending: Ordered::default() };
        self.consumers.insert(name.into(), consumer);
        self.consumer_sizes += name_size(name);
        true
    }

    pub fn set_active(&mut self, name: &[u8], at: impl Into<Option<Millis>>) {
        self.change(name, |_, consumer| consumer.active_at = at.into());
    }

    /// Removes a consumer with its pending entries, and counts those.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let Consumer { pending, .. } = self.consumers.remove(name)?;
        self.consumer_sizes -= name_size(name) + pending.size();
        pending.iter().for_each(|(id, ())| drop(self.pending.remove(id)));
        Some(pending.len())
    }

    fn change<T>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&Name, &mut Consumer) -> T,
    ) -> Option<T> {
        let (name, consumer) = self.consumers.pair_mut(name)?;
        let before = consumer.pending.size();
        let result = change(name, consumer);
        self.consumer_sizes = self.consumer_sizes + consumer.pending.size() - before;
        Some(result)
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(&id)
    }

    /// The pending entries from `first` on.
    pub fn pending_from(&self, first: StreamId) -> impl Iterator<Item = (StreamId, &Pending)> {
        self.pending.iter_from(first).map(|(id, pending)| (*id, pending))
    }

    /// The same, for one consumer.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &[u8],
        first: StreamId,
    ) -> impl Iterator<Item = (StreamId, &'a Pending)> + use<'a> {
        let ids = self.consumer(consumer).into_iter().flat_map(move |it| it.pending_from(first));
        ids.filter_map(|id| Some((id, self.pending(id)?)))
    }

    pub fn last_pending_id(&self) -> Option<StreamId> {
        self.pending.last_key().copied()
    }

    /// Makes an entry pending for a consumer that has been [seen](Self::see), whoever had it.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let take = |name: &Name, it: &mut Consumer| (name.clone(), it.pending.insert(id, ()));
        let Some((consumer, own)) = self.change(consumer, take) else { return };
        if let Some(earlier) = self.pending.insert(id, Pending { consumer, delivery })
            && own.is_none()
        {
            self.change(&earlier.consumer, |_, it| it.pending.remove(&id));
        }
    }

    /// [Assigns](Self::assign) entries that nobody has, and looks the consumer up only once. Says
    /// whether all were such, and stops at the first that is not.
    pub fn assign_new(&mut self, consumer: &[u8], entries: &[(StreamId, Delivery)]) -> bool {
        let Some((name, consumer)) = self.consumers.pair_mut(consumer) else { return false };
        let before = consumer.pending.size();
        let are_new = entries.iter().all(|&(id, delivery)| {
            let is_new = self.pending.get(&id).is_none();
            if is_new {
                self.pending.insert(id, Pending { consumer: name.clone(), delivery });
                consumer.pending.insert(id, ());
            }
            is_new
        });
        self.consumer_sizes = self.consumer_sizes + consumer.pending.size() - before;
        are_new
    }

    /// Says whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(&id) else { return false };
        self.change(&pending.consumer, |_, it| it.pending.remove(&id));
        true
    }

    /// Frees a small part of a group that is no longer used, and says whether there was one.
    pub(super) fn shed(&mut self) -> bool {
        // Not by its name, which may be very long.
        let Some(Consumer { pending, .. }) = self.consumers.last_value_mut() else { return false };
        let (before, has_shed) = (pending.size(), self.pending.shed() || pending.shed());
        self.consumer_sizes -= before - pending.size();
        has_shed
            || self.consumers.last_key().cloned().and_then(|it| self.remove_consumer(&it)).is_some()
    }
}
