//! Taking items from RAM. A large one is *spilled* a piece at a time while it stays in RAM.

use super::place::{MAX_RECORD, Place};
use super::record::{DiskRecord, MAX_OVERHEAD};
use super::{Id, Tier};
use crate::expiry::Millis;
use crate::shard::Effort;
use crate::value::{Encoder, Entry, Layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Demotion {
    /// The tier has the item. Remove it from RAM and call [`Tier::note_demoted`].
    Stored,
    /// Offer it again after [`Tier::work`], [`Tier::spill`] or a completion.
    Later,
    Refused,
}

/// At a start or a stop there is no limit on writes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    Serving,
    /// It evicts nothing, and refuses what it has no room for.
    Preserving,
    /// It evicts for an item that may not be evicted.
    Displacing,
}

struct Spill {
    id: Id,
    encoder: Encoder,
    /// The next piece, once it has been made.
    piece: Vec<u8>,
    /// About how many bytes are still to come.
    remaining: u64,
}

#[derive(Default)]
pub(super) struct Intake {
    /// In bytes a second. Up to a second's worth can be saved up as `credit`.
    write_limit: Option<u64>,
    credit: i64,
    credited_at: Millis,
    mode: Mode,
    spill: Option<Spill>,
}

impl Intake {
    pub fn new(write_limit: Option<u64>) -> Self {
        Self { write_limit, ..Self::default() }
    }

    fn credit_at(&self, now: Millis) -> i64 {
        let Some(limit) = self.write_limit.filter(|_| self.mode == Mode::Serving) else {
            return i64::MAX;
        };
        let earned = u128::from(now.saturating_sub(self.credited_at)) * u128::from(limit) / 1000;
        (i128::from(self.credit) + earned as i128).min(limit.min(i64::MAX as u64).into()) as i64
    }

    fn spend(&mut self, bytes: usize, now: Millis) {
        if self.write_limit.is_some() && self.mode == Mode::Serving {
            (self.credit, self.credited_at) =
                (self.credit_at(now) - bytes as i64, now.max(self.credited_at));
        }
    }
}

impl Tier {
    /// A segment's end wastes less than this.
    fn largest_record(&self) -> usize {
        MAX_RECORD.min(self.catalog.space.segment_size / 8)
    }

    pub fn set_mode(&mut self, mode: Mode) {
        self.intake.mode = mode;
        self.reclaim.try_again();
    }

    pub(super) fn is_preserving(&self) -> bool {
        self.intake.mode == Mode::Preserving
    }

    pub fn may_evict(&self, deadline: Option<Millis>) -> bool {
        self.catalog.space.evictable.covers(deadline)
    }

    /// How many bytes it can take for good.
    fn room_for_good(&self) -> u64 {
        let spilling = self.intake.spill.as_ref().map_or(0, |spill| spill.remaining);
        self.catalog.space.room_for_protected().saturating_sub(spilling)
    }

    /// Whether items that may not be evicted, and take `memory` in RAM, would all be taken now.
    pub fn would_take(&self, memory: usize) -> bool {
        // With less credit, most of them would be turned away again at once.
        let credit = self.intake.write_limit.unwrap_or(0).min(memory as u64).max(1);
        self.room_for_good() >= 2 * memory as u64
            && self.catalog.memory() < self.index_limit
            && self.intake.credit_at(self.clock) >= credit as i64
            && !self.is_out_of_segments()
            && !self.writer.is_failing()
    }

    fn admits(&mut self, size: usize, deadline: Option<Millis>) -> bool {
        if self.intake.credit_at(self.clock) <= 0 {
            self.stats.turned_away += 1;
            return false;
        }
        let is_for_good = !self.may_evict(deadline);
        // An index over its limit has keys evicted, and is given some time for that.
        let slack = if is_for_good || self.is_preserving() { 0 } else { self.index_limit / 8 };
        let room = if self.is_preserving() {
            self.catalog.space.room_without_eviction()
        } else {
            u64::MAX
        };
        self.catalog.memory() < self.index_limit + slack
            && size as u64 <= room
            && (size as u64 <= self.room_for_good()
                || !is_for_good && size <= self.largest_record())
    }

    /// Stores an item that is in RAM, unless it is stored already.
    pub fn store(&mut self, id: Id, key: &[u8], entry: Entry<'_>) -> Demotion {
        if self.catalog.get(id).is_some() {
            return Demotion::Stored;
        }
        let (layout, memory) =
            (Layout::of(key, entry), key.len() + entry.label.size() + entry.value.size());
        // An element's lengths may take more here than in RAM.
        let size =
            MAX_OVERHEAD + if layout.form.is_structured { memory + memory / 2 } else { memory };
        if size > self.largest_record() {
            if self.intake.spill.is_none() {
                if !self.admits(size + size / 16, entry.deadline) {
                    return Demotion::Refused;
                }
                self.catalog.begin_pieces(id, layout, memory);
                let (encoder, remaining) = (Encoder::default(), size as u64);
                self.intake.spill = Some(Spill { id, encoder, piece: Vec::new(), remaining });
            }
            return self.later();
        }
        if !self.admits(size, entry.deadline) {
            return Demotion::Refused;
        }
        let mut encoded = Vec::new();
        let value = if layout.form.is_structured || layout.form.is_labelled {
            Encoder::default().fill(&mut encoded, usize::MAX, &[], entry);
            &encoded
        } else {
            entry.value.bytes()
        };
        let Layout { form, deadline, .. } = layout;
        let record = DiskRecord { db: id.db, form, is_piece: false, deadline, key, value };
        let Some(place) = self.append(&record, false) else { return self.later() };
        self.catalog.put(id, place.in_ram(true));
        self.recharge();
        Demotion::Stored
    }

    /// Puts an item off, unless waiting would be in vain.
    fn later(&mut self) -> Demotion {
        if self.writer.is_stuck() || self.is_out_of_segments() {
            self.call_off_spill(|_| true);
            return Demotion::Refused;
        }
        Demotion::Later
    }

    pub(super) fn append(&mut self, record: &DiskRecord<'_>, is_survivor: bool) -> Option<Place> {
        let context = (&mut self.catalog.space, &mut self.queue, self.now);
        let place = self.writer.append(record, is_survivor, context)?;
        self.intake.spend(place.size(), self.clock);
        self.reclaim.note_intake(if is_survivor { 0 } else { place.size() });
        Some(place)
    }

    pub fn note_demoted(&mut self, id: Id) {
        self.catalog.get(id).inspect(|place| self.catalog.put(id, place.in_ram(false)));
        self.stats.demotions += 1;
    }

    /// The item that [`Tier::spill`] needs.
    pub fn spilling(&self) -> Option<Id> {
        self.intake.spill.as_ref().map(|spill| spill.id)
    }

    /// Stores the next piece of an item, unless that has to wait.
    pub fn spill(&mut self, key: &[u8], entry: Entry<'_>) -> Option<Effort> {
        let mut spill = self.intake.spill.take()?;
        let Layout { form, deadline, .. } = Layout::of(key, entry);
        let (id, hash) = (spill.id, spill.id.hash.to_le_bytes());
        if spill.piece.is_empty() {
            let len = self.largest_record() - MAX_OVERHEAD - hash.len();
            spill.encoder.fill(&mut spill.piece, len, key, entry);
        }
        if spill.piece.is_empty() {
            self.catalog.put(id, Place::new(0, 0, deadline).in_ram(true));
            return Some(1);
        }
        let record = DiskRecord {
            db: id.db,
            form,
            is_piece: true,
            deadline,
            key: &hash,
            value: &spill.piece,
        };
        let effort = self.append(&record, false).map(|place| {
            self.catalog.put_piece(id, None, place);
            spill.remaining = spill.remaining.saturating_sub(place.size() as u64);
            spill.piece.clear();
            form.effort(place.size())
        });
        self.intake.spill = Some(spill);
        effort
    }

    #[inline]
    pub(super) fn call_off_spill(&mut self, is_it: impl FnOnce(Id) -> bool) {
        if let Some(spill) = self.intake.spill.take_if(|spill| is_it(spill.id)) {
            self.catalog.remove_pieces(spill.id);
        }
    }
}
