//! Emptying a segment: it is read whole, and its records are appended again or evicted.

use std::io;

use bytes::BytesMut;

use super::io::{Purpose, Transfer};
use super::place::{Place, UNIT};
use super::record::{DiskRecord, Seal};
use super::space::{Choice, RESERVE, Space, State, Toll};
use super::{Id, Loss, Tier};
use crate::shard::Effort;

/// The effort of one step, and of a record apart from its bytes.
const STEP: Effort = 2048;
const RECORD_EFFORT: Effort = 24;

struct Victim {
    segment: usize,
    toll: Toll,
    /// Once it has been read.
    bytes: Option<BytesMut>,
    done: usize,
    is_damaged: bool,
}

#[derive(Default)]
pub(super) struct Reclaim {
    victim: Option<Victim>,
    spare: Option<BytesMut>,
    /// Whether the last search found that no segment would give any room.
    is_futile: bool,
    /// The bytes that were moved because commands hold them, less the new bytes taken in since.
    spared: u64,
    /// Whether the last victim had records that only stayed for being in use. By deadline, their
    /// new segment would be the next victim for ever.
    has_spared: bool,
}

impl Reclaim {
    pub fn try_again(&mut self) {
        self.is_futile = false;
    }

    pub fn note_intake(&mut self, bytes: usize) {
        self.spared = self.spared.saturating_sub(bytes as u64);
    }

    pub fn is_sorting(&self) -> bool {
        self.victim.is_some() && !self.is_reading()
    }

    pub fn is_reading(&self) -> bool {
        self.victim.as_ref().is_some_and(|victim| victim.bytes.is_none())
    }
}

/// A segment's records from `start` on, each with its offset in the file. After damage it gives
/// `None` for each step to the next intact record.
pub(super) fn records<'a>(
    bytes: &'a [u8],
    space: &Space,
    number: usize,
    mut start: usize,
) -> impl Iterator<Item = (u64, Option<DiskRecord<'a>>)> + use<'a> {
    let (segment, base) = (*space.get(number), space.start(number));
    std::iter::from_fn(move || {
        let rest = bytes.get(start..segment.end as usize).filter(|rest| !rest.is_empty())?;
        let offset = base + start as u64;
        let record = DiskRecord::read(rest, Seal { serial: segment.serial, offset });
        start += record.map_or(UNIT, |record| record.size());
        Some((offset, record))
    })
}

impl Tier {
    fn has_too_many_keys(&self) -> bool {
        self.catalog.memory() > self.index_limit && !self.is_preserving()
    }

    pub(super) fn wants_reclaim(&self) -> bool {
        self.reclaim.victim.is_none()
            && !self.reclaim.is_futile
            && (self.catalog.space.is_low() || self.has_too_many_keys())
    }

    /// Whether no segment is free for new items, and none is going to be.
    pub(super) fn is_out_of_segments(&self) -> bool {
        self.reclaim.is_futile && self.catalog.space.free() <= RESERVE && !self.writer.is_writing()
    }

    pub(super) fn reclaim(&mut self) -> Option<Effort> {
        let Some(mut victim) = self.reclaim.victim.take() else { return self.choose_victim() };
        let Some(bytes) = victim.bytes.take() else {
            self.reclaim.victim = Some(victim);
            return None;
        };
        let (mut effort, mut is_finished) = (0, true);
        for (offset, record) in records(&bytes, &self.catalog.space, victim.segment, victim.done) {
            if effort >= STEP || record.is_some_and(|it| !self.judge(&it, offset, &mut victim.toll))
            {
                is_finished = false;
                break;
            }
            if record.is_none() && !std::mem::replace(&mut victim.is_damaged, true) {
                self.note_error(format_args!("the record at offset {offset} is damaged"));
            }
            victim.done += record.map_or(UNIT, |record| record.size());
            effort += RECORD_EFFORT + record.map_or(0, |record| record.size() / 128);
        }
        if !is_finished {
            self.reclaim.victim = Some(Victim { bytes: Some(bytes), ..victim });
            return (effort > 0).then_some(effort);
        }
        self.reclaim.spare = Some(bytes);
        self.give_up(victim.segment, victim.is_damaged);
        Some(effort + 1)
    }

    fn choose_victim(&mut self) -> Option<Effort> {
        self.reclaim.is_futile = false;
        if !self.wants_reclaim() {
            return None;
        }
        let must_evict = self.has_too_many_keys() && !self.catalog.space.is_low();
        let by_age = std::mem::take(&mut self.reclaim.has_spared);
        let (segment, toll) = match self.catalog.space.choose(must_evict, by_age) {
            Some(Choice::Empty(segment, toll @ Toll::Nothing)) => (segment, toll),
            Some(Choice::Empty(segment, toll)) if !self.is_preserving() => (segment, toll),
            Some(Choice::NotYet) if !self.writer.is_failing() => return Some(STEP / 8),
            _ => {
                self.reclaim.is_futile = true;
                return None;
            }
        };
        let space = &mut self.catalog.space;
        space.set_state(segment, State::Emptying);
        let buffer =
            self.reclaim.spare.take().unwrap_or_else(|| self.queue.buffer(space.segment_size));
        self.queue.ask(space.start(segment), Transfer::Read(buffer), Purpose::Empty);
        self.note_read(self.catalog.space.segment_size);
        self.reclaim.victim =
            Some(Victim { segment, toll, bytes: None, done: 0, is_damaged: false });
        Some(STEP / 8)
    }

    pub(super) fn note_victim_read(&mut self, buffer: BytesMut, result: io::Result<()>) {
        match (result, self.reclaim.victim.take()) {
            (Err(error), Some(victim)) => {
                self.note_error(format_args!("dropped segment {}: {error}", victim.segment));
                self.give_up(victim.segment, true);
            }
            (_, victim) => {
                self.reclaim.victim = victim.map(|it| Victim { bytes: Some(buffer), ..it })
            }
        }
    }

    /// Frees a segment, as soon as a sweep has removed the keys that are still in it.
    fn give_up(&mut self, segment: usize, is_damaged: bool) {
        self.catalog.space.set_state(segment, State::Condemned);
        if is_damaged && self.catalog.space.get(segment).state == State::Condemned {
            self.sweep.ask_for_purge();
        }
    }

    /// Moves, drops or ignores a record. Returns false if moving it has to wait.
    fn judge(&mut self, record: &DiskRecord<'_>, offset: u64, toll: &mut Toll) -> bool {
        let hash = record.owner().unwrap_or_else(|| self.hasher.key(record.key).hash);
        let id = Id { db: record.db, hash };
        let is_here = |place: &Place| place.offset() == offset && !place.is_in_pieces();
        let live = match self.catalog.pieced(id) {
            Some(it) => it.pieces.iter().position(is_here).map(|nth| (Some(nth), it.pieces[nth])),
            None => self.catalog.get(id).filter(is_here).map(|place| (None, place)),
        };
        let Some((nth, old)) = live else { return true };
        let space = &self.catalog.space;
        let (was_read, name) = (space.was_read(old), (!record.is_piece).then_some(record.key));
        let may_go = !space.is_protected(old);
        let is_taken = may_go
            && match *toll {
                Toll::Nothing => false,
                Toll::Unread => !was_read,
                Toll::Due { cutoff, allowance } => {
                    record.deadline <= Some(cutoff) || old.size() > allowance as usize
                }
            };
        if record.deadline.is_some_and(|deadline| self.now > deadline) {
            self.lose_named(id, Loss::Expired, name);
        } else if is_taken && !self.is_in_use(id) {
            self.rescue(id, record);
            self.lose_named(id, Loss::Evicted, name);
        } else {
            let Some(new) = self.append(record, true) else { return false };
            self.reclaim.spared += if is_taken { new.size() as u64 } else { 0 };
            self.reclaim.has_spared |= is_taken;
            if may_go && let Toll::Due { allowance, .. } = toll {
                *allowance = allowance.saturating_sub(old.size() as u32);
            }
            // Eviction uses a second chance up, and compaction does not.
            let is_still_read = was_read && !matches!(toll, Toll::Unread);
            let mark = if is_still_read { self.catalog.space.mark_at(new) } else { 0 };
            match nth {
                Some(_) => self.catalog.put_piece(id, nth, new.marked(mark)),
                None => self.catalog.put(id, new.marked(mark).in_ram(old.is_in_ram())),
            }
        }
        true
    }

    /// Held keys are spared for one lap. Their commands may be waiting for the room that they take.
    fn is_in_use(&self, id: Id) -> bool {
        self.spilling() == Some(id)
            || self.holds.covers(id.hash) && self.reclaim.spared < self.catalog.space.live
    }
}
