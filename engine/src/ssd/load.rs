//! Reading items back, a record at a time.

use std::io;
use std::ops::Range;

use bytes::BytesMut;

use super::io::{Device, Purpose, Transfer, aligned};
use super::place::Place;
use super::record::{DiskRecord, Seal};
use super::{Hold, Id, Loss, Tier};
use crate::budget::Charge;
use crate::shard::Effort;
use crate::value::{Decoder, Layout, Record};

/// A load's request, its entry in the map, and the slack of its aligned buffer.
const LOAD_OVERHEAD: usize = 1536;
/// With this many loads under way, a shard starts only those that a command is waiting for.
const MAX_READ_AHEAD: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Goal {
    Item,
    /// The key alone, for a scan.
    Name,
    /// The item, for a capture and not for RAM.
    Copy,
}

pub(crate) struct Loaded {
    pub id: Id,
    pub key: Vec<u8>,
    pub record: Record,
}

/// An item as far as it has been read.
#[derive(Default)]
pub(super) struct Assembly {
    pub decoder: Option<Decoder>,
    pub db: u8,
    records: usize,
}

pub(super) struct Load {
    /// Tells its reads from those of an earlier load of the key.
    ticket: u64,
    assembly: Assembly,
    _memory: Charge,
}

/// One read of a load.
pub(super) struct Fetch {
    load: (Id, Goal),
    ticket: u64,
    seal: Seal,
    /// Where the record lies in the buffer.
    range: Range<usize>,
}

/// The aligned bytes around a record, and where it lies in them.
fn surroundings(place: Place, alignment: usize) -> (u64, BytesMut, Range<usize>) {
    let skip = (place.offset() % alignment as u64) as usize;
    let buffer = aligned((skip + place.size()).next_multiple_of(alignment), alignment);
    (place.offset() - skip as u64, buffer, skip..skip + place.size())
}

/// Blocks until the device has given a record's bytes.
pub(super) fn read_record(device: &dyn Device, place: Place) -> io::Result<BytesMut> {
    let (offset, mut buffer, range) = surroundings(place, device.alignment());
    device.read(&mut buffer, offset)?;
    Ok(buffer.split_off(range.start))
}

impl Assembly {
    /// Takes the next record. `pieced` is the layout of an item in pieces.
    pub fn absorb(
        &mut self,
        bytes: &[u8],
        seal: Seal,
        pieced: Option<Layout>,
    ) -> io::Result<Effort> {
        let record = DiskRecord::read(bytes, seal).filter(|it| it.is_piece == pieced.is_some());
        let record = record.ok_or_else(|| io::Error::other("its checksum is wrong"))?;
        let DiskRecord { form, deadline, key, value, .. } = record;
        let value_len = value.len().saturating_sub(form.label_len());
        let whole = Layout { form, deadline, key_len: key.len(), value_len };
        let decoder = self.decoder.get_or_insert_with(|| Decoder::new(pieced.unwrap_or(whole)));
        if !record.is_piece {
            decoder.feed(key);
        }
        decoder.feed(value);
        (self.db, self.records) = (record.db, self.records + 1);
        Ok(form.effort(bytes.len()))
    }
}

impl Tier {
    /// The memory that bringing a key into RAM takes.
    pub fn cost_of(&self, id: Id) -> usize {
        let record = |place: Place| LOAD_OVERHEAD + place.size();
        match self.catalog.pieced(id) {
            Some(pieced) => pieced.memory + pieced.pieces.first().copied().map_or(0, record),
            None => self.catalog.get(id).map_or(0, |place| record(place) + place.size()),
        }
    }

    pub fn has_room_to_read_ahead(&self, hold: &Hold, bytes: usize) -> bool {
        self.holds.has_spare(hold, bytes)
            && self.budget.on_loan() + bytes <= self.budget.limit() / 16
            && self.loads.len() < MAX_READ_AHEAD
    }

    #[inline]
    pub fn is_loading(&self, load: (Id, Goal)) -> bool {
        self.loads.contains_key(&load)
    }

    /// Starts a load, unless it has been started.
    pub fn load(&mut self, id: Id, goal: Goal) {
        if !self.is_loading((id, goal)) {
            self.tickets += 1;
            let cost = self.cost_of(id);
            let cost = if goal != Goal::Name { cost } else { cost.min(super::place::MAX_RECORD) };
            let (ticket, assembly) = (self.tickets, Assembly::default());
            self.fetch((id, goal), Load { ticket, assembly, _memory: self.budget.lend(cost) });
        }
    }

    pub(super) fn call_off_loads(&mut self, id: Id) {
        if !self.loads.is_empty() {
            [Goal::Item, Goal::Name]
                .into_iter()
                .for_each(|goal| drop(self.loads.remove(&(id, goal))));
        }
    }

    /// The record that an assembly needs next, if it needs any.
    fn next_place(&self, (id, goal): (Id, Goal), assembly: &Assembly) -> Option<Place> {
        if goal == Goal::Name && assembly.decoder.as_ref().and_then(Decoder::key).is_some() {
            return None;
        }
        match self.catalog.pieced(id) {
            Some(pieced) => pieced.pieces.get(assembly.records).copied(),
            None => self.catalog.get(id).filter(|_| assembly.records == 0),
        }
    }

    /// A record that is not on the disk yet.
    fn buffered(&self, place: Place) -> Option<&[u8]> {
        let start = place.offset() as usize % self.catalog.space.segment_size;
        Some(&self.writer.buffered(self.catalog.space.number_of(place))?[start..][..place.size()])
    }

    fn fetch(&mut self, name: (Id, Goal), load: Load) {
        let Some(place) = self.next_place(name, &load.assembly) else { return };
        let (offset, mut buffer, range) = surroundings(place, self.queue.device.alignment());
        let is_buffered =
            self.buffered(place).map(|it| buffer[range.clone()].copy_from_slice(it)).is_some();
        let fetch =
            Fetch { load: name, ticket: load.ticket, seal: self.catalog.space.seal(place), range };
        self.loads.insert(name, load);
        if is_buffered {
            return self
                .queue
                .make(offset, Transfer::Read(buffer), Purpose::Fetch(fetch))
                .finish(Ok(()));
        }
        self.note_read(buffer.len());
        self.queue.ask(offset, Transfer::Read(buffer), Purpose::Fetch(fetch));
    }

    pub(super) fn note_read(&mut self, bytes: usize) {
        self.stats.reads += 1;
        self.stats.bytes_read += bytes as u64;
    }

    pub(super) fn note_fetched(
        &mut self,
        Fetch { load: name @ (id, goal), ticket, seal, range }: Fetch,
        buffer: &[u8],
        result: io::Result<()>,
    ) -> (Effort, Option<Loaded>) {
        let is_wanted = self.loads.get(&name).is_some_and(|load| load.ticket == ticket);
        let Some(mut load) = is_wanted.then(|| self.loads.remove(&name)).flatten() else {
            return (1, None);
        };
        let layout = self.catalog.pieced(id).map(|pieced| pieced.layout);
        let outcome = result.and_then(|()| load.assembly.absorb(&buffer[range], seal, layout));
        match (outcome, self.next_place(name, &load.assembly)) {
            (Ok(effort), None) => (effort, self.finish(id, goal, load.assembly)),
            // A record that has moved meanwhile may have been overwritten where it was.
            (Err(error), Some(place)) if self.catalog.space.seal(place) == seal => {
                self.note_damage(id, place, &error);
                (1, None)
            }
            (outcome, _) => {
                self.fetch(name, load);
                (outcome.unwrap_or(1), None)
            }
        }
    }

    /// Loads at once, and blocks meanwhile.
    pub fn load_now(&mut self, id: Id, goal: Goal) -> Option<Loaded> {
        self.loads.remove(&(id, goal));
        let (mut assembly, layout) =
            (Assembly::default(), self.catalog.pieced(id).map(|it| it.layout));
        while let Some(place) = self.next_place((id, goal), &assembly) {
            let bytes = self.buffered(place).map(|bytes| Ok(bytes.into())).unwrap_or_else(|| {
                self.note_read(place.size());
                self.stats.blocking_reads += 1;
                read_record(&*self.queue.device, place)
            });
            let seal = self.catalog.space.seal(place);
            if let Err(error) = bytes.and_then(|bytes| assembly.absorb(&bytes, seal, layout)) {
                self.note_damage(id, place, &error);
                return None;
            }
        }
        self.finish(id, goal, assembly)
    }

    fn finish(&mut self, id: Id, goal: Goal, assembly: Assembly) -> Option<Loaded> {
        let decoder = assembly.decoder?;
        if goal == Goal::Name {
            if self.names_losses
                && decoder.layout().deadline.is_some_and(|deadline| self.now > deadline)
            {
                self.lose_named(id, Loss::Expired, Some(&decoder.into_key()));
            } else {
                self.names.learn(id, decoder.layout(), decoder.into_key());
            }
            return None;
        }
        let (key, record) = match decoder.finish() {
            Ok((key, record)) if self.hasher.key(&key).hash == id.hash => (key, record),
            other => {
                let error = other.err().unwrap_or(io::Error::other("it has another key"));
                self.note_damage(id, self.catalog.get(id)?, &error);
                return None;
            }
        };
        if goal == Goal::Copy {
            self.note_copied(Loaded { id, key, record });
            return None;
        }
        Some(Loaded { id, key, record })
    }

    pub fn note_promoted(&mut self, id: Id) {
        self.catalog.note_promoted(id);
        self.stats.promotions += 1;
    }

    fn note_damage(&mut self, id: Id, place: Place, error: &io::Error) {
        self.note_error(format_args!("dropped the record at offset {}: {error}", place.offset()));
        self.lose(id, Loss::Damaged);
    }
}
