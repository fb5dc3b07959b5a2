//! Reading keys for a [capture](crate::capture), without bringing them into RAM.
//!
//! When a cell is copied, the tier comes to *owe* the keys that only it has. It reads them in turn,
//! or at once if a record is about to go.

use std::collections::VecDeque;

use super::load::Goal;
use super::record::DiskRecord;
use super::{Id, Loaded, Tier};
use crate::capture::{Cells, Span};
use crate::shard::Effort;
use crate::value::{Decoder, Layout};

/// As many as keep a disk busy, and leave commands a short queue.
const MAX_READS: usize = 64;
/// Asking for a read, and taking it in.
const READ_EFFORT: Effort = 64;

pub(super) struct Copies {
    /// The same as the shard's.
    cells: Cells,
    /// The keys that are owed, in the order that they are read.
    unread: VecDeque<Id>,
    /// Those whose reads have been started, with the memory that each takes.
    reading: Vec<(Id, usize)>,
    read: Vec<Loaded>,
}

impl Tier {
    pub fn begin_copies(&mut self, cells: Cells) {
        let (unread, reading, read) = Default::default();
        self.copies = Some(Box::new(Copies { cells, unread, reading, read }));
    }

    pub fn end_copies(&mut self) {
        for (id, _) in self.copies.take().into_iter().flat_map(|copies| copies.reading) {
            self.loads.remove(&(id, Goal::Copy));
        }
    }

    pub fn owe_copies(&mut self, span: &Span) -> Effort {
        let Some(mut copies) = self.copies.take() else { return 0 };
        let before = copies.unread.len();
        copies.cells.mark(span);
        if !span.positions.is_empty() {
            let hashes = self.hashes_from(span.db, span.first_hash());
            let hashes = hashes.take_while(|&(hash, _)| span.covers(hash));
            let stored = hashes.filter(|&(_, is_in_ram)| !is_in_ram);
            copies.unread.extend(stored.map(|(hash, _)| Id { db: span.db, hash }));
        }
        let effort = READ_EFFORT / 4 + READ_EFFORT * (copies.unread.len() - before);
        self.copies = Some(copies);
        effort
    }

    pub fn unread_copies(&self) -> usize {
        self.copies.as_ref().map_or(0, |copies| copies.unread.len())
    }

    pub fn owes_copy(&self, id: Id) -> bool {
        self.copies.as_ref().is_some_and(|copies| {
            self.has_record(id)
                && (self.is_loading((id, Goal::Copy)) || copies.unread.contains(&id))
        })
    }

    /// Whether any copy has yet to be [taken](Tier::take_copy).
    pub fn owes_copies(&self) -> bool {
        self.copies.as_ref().is_some_and(|copies| {
            !(copies.unread.is_empty() && copies.read.is_empty())
                || copies.reading.iter().any(|&(id, _)| self.is_loading((id, Goal::Copy)))
        })
    }

    /// Starts as many reads as there is room for, and says whether there were any.
    pub fn start_copies(&mut self) -> bool {
        let Some(mut copies) = self.copies.take_if(|it| !it.unread.is_empty()) else {
            return false;
        };
        copies.reading.retain(|&(id, _)| self.is_loading((id, Goal::Copy)));
        let before = copies.reading.len();
        let mut memory: usize = copies.reading.iter().map(|&(_, cost)| cost).sum();
        while let Some(&id) = copies.unread.front().filter(|_| copies.reading.len() < MAX_READS) {
            let cost = self.cost_of(id);
            memory += cost;
            if memory > self.budget.working_share() / 16 && !copies.reading.is_empty() {
                break;
            }
            self.load(id, Goal::Copy);
            copies.reading.push((id, cost));
            copies.unread.pop_front();
        }
        let has_started = copies.reading.len() > before;
        self.copies = Some(copies);
        has_started
    }

    pub(super) fn note_copied(&mut self, loaded: Loaded) {
        if let Some(copies) = &mut self.copies {
            copies.read.push(loaded);
        }
    }

    pub fn take_copy(&mut self) -> Option<Loaded> {
        self.copies.as_mut()?.read.pop()
    }

    /// Goes before a record is removed. If its key is owed, this blocks to read it.
    #[cold]
    pub(super) fn settle_copy(&mut self, id: Id) {
        if self.owes_copy(id) {
            self.copy_now(id);
        }
    }

    /// Blocks to read one of the keys that it owes of a database, and says whether there was one.
    pub fn copy_one_now(&mut self, db: u8) -> bool {
        let Some(copies) = &self.copies else { return false };
        let reading = copies.reading.iter().map(|&(id, _)| id);
        let reading = reading.filter(|&id| self.is_loading((id, Goal::Copy)));
        let next = reading.chain(copies.unread.iter().copied()).find(|id| id.db == db);
        next.map(|id| self.copy_now(id)).is_some()
    }

    fn copy_now(&mut self, id: Id) {
        self.copies.iter_mut().for_each(|copies| copies.unread.retain(|&other| other != id));
        self.load_now(id, Goal::Copy);
    }

    /// Goes before the eviction of a key, one of whose records is at hand.
    pub(super) fn rescue(&mut self, id: Id, record: &DiskRecord<'_>) {
        let is_uncopied = |copies: &Copies| copies.cells.uncopied(id).is_some();
        if !(self.copies.as_deref().is_some_and(is_uncopied) && self.is_only_here(id)) {
            return;
        }
        let &DiskRecord { form, deadline, key, value, is_piece, .. } = record;
        if is_piece {
            return self.copy_now(id);
        }
        let value_len = value.len().saturating_sub(form.label_len());
        let mut decoder = Decoder::new(Layout { form, deadline, key_len: key.len(), value_len });
        [key, value].into_iter().for_each(|bytes| decoder.feed(bytes));
        match decoder.finish() {
            Ok((key, record)) => self.note_copied(Loaded { id, key, record }),
            Err(error) => self.note_error(format_args!("dropped a record: {error}")),
        }
    }
}
