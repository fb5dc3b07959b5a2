//! A shard's part in a [capture](crate::capture).
//!
//! Every write must follow [`Shard::preserve`], which copies what it has to and may block for that.
//! A caller that can wait asks [`Shard::is_preserved`] first. Expiry needs neither: whoever reads
//! the capture later would drop the key too.

use std::sync::Weak;

use ahash::AHashMap;
use smallvec::SmallVec;

use super::walk::Effort;
use super::{Db, Shard};
use crate::budget::Charge;
use crate::capture::{Backlog, Cells, Fate, Parcel, Sink, Span};
use crate::expiry::Millis;
use crate::item::Item;
use crate::key::Key;
use crate::numbering::Numbering;
use crate::ssd::{Id, Loaded};
use crate::value::Entry;

/// The work of one slice of the walk, about 0.2 ms.
const SLICE: Effort = 8192;
/// Looking at an item, apart from its bytes.
const ITEM_EFFORT: Effort = 4;
/// With this many keys waiting for their turn to be read from the SSD, writes wait too.
const MAX_UNREAD: usize = 512;

pub(super) struct Capture {
    sink: Box<dyn Sink>,
    /// The moment that it is of.
    at: Millis,
    /// As it was at that moment.
    numbering: Numbering,
    cells: Cells,
    /// The database that the walk is in.
    db: usize,
    /// `None` once the last has been sent.
    parcel: Option<Parcel>,
    /// The keys whose large values the sink may still have. A write would have to copy them.
    shared: AHashMap<Id, Weak<()>>,
    /// Whether reads were started since the last slice. One from a write buffer ends at once, and
    /// only upkeep takes it in.
    has_started: bool,
    _memory: Charge,
}

impl Capture {
    fn add(&mut self, id: Id, key: &[u8], entry: Entry<'_>, fate: Fate) {
        let Some(parcel) = &mut self.parcel else { return };
        if entry.deadline.is_some_and(|deadline| self.at > deadline) {
            return;
        }
        let token = parcel.push(self.numbering.name(id.db), key, entry, fate);
        self.shared.extend(token.filter(|_| fate == Fate::Stays).map(|token| (id, token)));
        if parcel.is_full() {
            self.sink.take(std::mem::take(parcel));
        }
    }

    /// The walk's next step.
    fn next_span(&mut self) -> Option<Span> {
        while self.db < self.cells.databases() {
            if let Some(span) = self.cells.next(self.db as u8) {
                return Some(span);
            }
            self.db += 1;
        }
        None
    }
}

impl Shard {
    /// Starts sending `sink` the keys as they are now, which is `at`. No value may be lent.
    pub fn begin_capture(&mut self, at: Millis, sink: Box<dyn Sink>) {
        let numbering = self.numbering.clone();
        let keys_in = |number| self.db_stats(numbering.name(number)).keys;
        let keys: Vec<_> = self.numbers_used().map(keys_in).collect();
        self.end_capture();
        self.tier.iter_mut().for_each(|tier| tier.begin_copies(Cells::new(&keys)));
        let cells = Cells::new(&keys);
        let _memory = self.budget.pin(cells.memory() * (1 + usize::from(self.has_tier())));
        let (parcel, shared, has_started) = (Some(Parcel::default()), AHashMap::new(), false);
        self.capture = Some(Box::new(Capture {
            sink,
            at,
            numbering,
            cells,
            db: 0,
            parcel,
            shared,
            has_started,
            _memory,
        }));
    }

    #[inline(always)]
    pub fn is_capturing(&self) -> bool {
        self.capture.is_some()
    }

    /// Whether [`Shard::is_preserved`] has left work for the upkeep.
    pub fn has_capture_chores(&self) -> bool {
        self.capture.as_ref().is_some_and(|capture| capture.has_started)
    }

    fn end_capture(&mut self) {
        self.capture = None;
        self.tier.iter_mut().for_each(|tier| tier.end_copies());
    }

    /// Does something for the capture, unless there is none or it has been given up.
    fn with_capture<T>(&mut self, action: impl FnOnce(&mut Self, &mut Capture) -> T) -> Option<T> {
        let mut capture = self.capture.take()?;
        if !capture.sink.is_open() {
            self.end_capture();
            return None;
        }
        self.collect_copies(&mut capture);
        let result = action(self, &mut capture);
        self.capture = Some(capture);
        Some(result)
    }

    /// Goes before every write to a key.
    #[inline(always)]
    pub fn preserve(&mut self, db: Db, key: Key<'_>) {
        if self.is_capturing() {
            self.preserve_now(self.id(db, key));
        }
    }

    /// A key that is only on the SSD is read when the write removes its record.
    #[cold]
    fn preserve_now(&mut self, id: Id) {
        self.with_capture(|shard, capture| {
            if let Some(cell) = capture.cells.uncopied(id) {
                capture.sink.wait_for_room();
                shard.copy(capture, &cell, Fate::Leaves);
            }
            while shard.unread() > MAX_UNREAD && shard.read_now(id.db) {}
        });
    }

    /// Gets a key ready for a write, and says whether that can now go ahead without blocking or
    /// copying a large value. If not, ask again after [`Shard::advance_capture`].
    #[cold]
    pub fn is_preserved(&mut self, db: Db, key: Key<'_>) -> bool {
        let id = self.id(db, key);
        let prepare = |shard: &mut Self, capture: &mut Capture| {
            // Also a write that needs no copy may bring on the eviction of keys that do.
            if capture.parcel.is_some() && capture.sink.backlog() == Backlog::Full {
                return false;
            }
            if let Some(cell) = capture.cells.uncopied(id) {
                if shard.unread() >= MAX_UNREAD {
                    return false;
                }
                shard.copy(capture, &cell, Fate::Stays);
                capture.has_started |= shard.start_reads();
            }
            capture.shared.get(&id).is_none_or(|token| token.strong_count() == 0)
                && !shard.tier.as_ref().is_some_and(|tier| tier.owes_copy(id))
        };
        self.with_capture(prepare).unwrap_or(true)
    }

    /// Goes before the eviction of an item. Its cell then lacks it, so it is not copied twice.
    #[cold]
    pub(super) fn rescue(&mut self, item: &Item, hash: u64) {
        let id = Id { db: item.db(), hash };
        self.with_capture(|shard, capture| {
            if capture.cells.uncopied(id).is_some() {
                capture.sink.wait_for_room();
                capture.add(id, shard.key_of(item), shard.entry(item), Fate::Leaves);
            }
        });
    }

    /// Goes before a flush, and blocks until all that is left of the database has been copied.
    pub(super) fn rescue_all(&mut self, number: u8) {
        let step = |shard: &mut Self, capture: &mut Capture| {
            capture.sink.wait_for_room();
            shard.read_now(number)
                || capture
                    .cells
                    .next(number)
                    .map(|it| shard.copy(capture, &it, Fate::Leaves))
                    .is_some()
        };
        while self.with_capture(step) == Some(true) {}
    }

    /// Does a slice of the walk, and says whether to call again without waiting for the sink or
    /// for a transfer.
    pub fn advance_capture(&mut self) -> bool {
        let has_more = self.with_capture(Self::walk_on).unwrap_or(false);
        if self.capture.as_ref().is_some_and(|it| it.parcel.is_none() && it.shared.is_empty()) {
            self.end_capture();
        }
        has_more
    }

    fn walk_on(&mut self, capture: &mut Capture) -> bool {
        capture.shared.retain(|_, token| token.strong_count() > 0);
        capture.has_started |= capture.sink.backlog() < Backlog::Full && self.start_reads();
        let mut effort = 0;
        while effort < SLICE && self.unread() == 0 && capture.sink.backlog() == Backlog::Short {
            let Some(span) = capture.next_span() else { break };
            effort += self.copy(capture, &span, Fate::Stays);
            capture.has_started |= self.start_reads();
        }
        if capture.db == capture.cells.databases()
            && !self.tier.as_ref().is_some_and(|tier| tier.owes_copies())
            && let Some(parcel) = capture.parcel.take()
        {
            capture.sink.take(parcel);
            capture.sink.finish();
        }
        std::mem::take(&mut capture.has_started) || effort >= SLICE
    }

    /// Copies what RAM has of some cells, and leaves the rest to the tier.
    fn copy(&mut self, capture: &mut Capture, span: &Span, fate: Fate) -> Effort {
        capture.cells.mark(span);
        let (index, mut addresses) = (&self.database(span.db).index, SmallVec::<[_; 64]>::new());
        let (mut cursor, mut effort) = (span.positions.start, 1);
        while cursor < span.positions.end {
            let next = index.scan(&self.pool, cursor as u32, |address| {
                self.pool.prefetch(address);
                addresses.push(address);
            });
            (cursor, effort) = (if next == 0 { u64::MAX } else { next.into() }, effort + 1);
        }
        for item in addresses.into_iter().map(|address| self.item(address)) {
            let hash = self.hash_of(&item);
            effort += ITEM_EFFORT;
            if span.covers(hash) {
                let entry = self.entry(&item);
                effort += entry.value.bytes().len() / 128;
                capture.add(Id { db: span.db, hash }, self.key_of(&item), entry, fate);
            }
        }
        effort + self.tier.as_mut().map_or(0, |tier| tier.owe_copies(span))
    }

    fn unread(&self) -> usize {
        self.tier.as_ref().map_or(0, |tier| tier.unread_copies())
    }

    fn read_now(&mut self, number: u8) -> bool {
        self.tier.as_mut().is_some_and(|tier| tier.copy_one_now(number))
    }

    fn start_reads(&mut self) -> bool {
        self.tier.as_mut().is_some_and(|tier| tier.start_copies())
    }

    fn collect_copies(&mut self, capture: &mut Capture) {
        while let Some(Loaded { id, key, record }) =
            self.tier.as_mut().and_then(|it| it.take_copy())
        {
            capture.add(id, &key, record.entry(), Fate::Leaves);
        }
    }
}
