//! A stopped shard's index, and the items that its segment file had no room for.
//!
//! After the header it is a stream of entries in `frames`. docs/storage.md lists them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use super::catalog::Pieced;
use super::folder::{Volume, failed};
use super::frames::{FrameReader, FrameWriter, damaged};
use super::header::{self, Header};
use super::place::Place;
use super::record::{form_bits, form_from};
use super::space::State;
use super::{Geometry, Goal, Id, Loaded, Tier};
use crate::Error;
use crate::numbering::{MAX_DATABASES, Numbering};
use crate::value::{Decoder, Encoder, Entry, Layout, MAX_LEN};

/// The number that each entry starts with, apart from its database.
const END: u64 = 0;
const SEGMENT: u64 = 1;
const KEYS: u64 = 2;
const PIECED: u64 = 3;
const ITEM: u64 = 4;

const NO_DEADLINE: u64 = u64::MAX;
/// More than a machine has, and little enough to be added up.
const MAX_ITEM_MEMORY: u64 = 1 << 46;
const ITEM_CHUNK: usize = 64 << 10;

/// What an image holds.
pub(super) enum Saved {
    Segment {
        number: usize,
        serial: u64,
        opened_at: u64,
        end: u32,
    },
    Key(Id, Place),
    /// It comes before its key.
    Pieced(Id, Pieced),
    Item(Loaded),
}

fn layout_numbers(Layout { form, deadline, key_len, value_len }: Layout) -> [u64; 4] {
    [form_bits(form).into(), deadline.unwrap_or(NO_DEADLINE), key_len as u64, value_len as u64]
}

impl Tier {
    /// Forgets the records of segments that could not be written, and returns the items that RAM
    /// lacks among them. No transfer may follow.
    pub fn take_unwritten(&mut self) -> Vec<Loaded> {
        if self.is_all_written() {
            return Vec::new();
        }
        tracing::warn!("a segment could not be written, so its keys go into the image");
        let is_unwritten = |place: &Place| {
            !place.is_in_pieces()
                && self.writer.buffered(self.catalog.space.number_of(*place)).is_some()
        };
        let mut ids = Vec::new();
        for (db, table) in (0..=u8::MAX).zip(&self.catalog.tables) {
            let whole = table.index.slots_from(0).filter(|(_, place)| is_unwritten(place));
            let pieced = table.pieced.iter().filter(|(_, it)| it.pieces.iter().any(is_unwritten));
            let hashes = whole.map(|(hash, _)| hash).chain(pieced.map(|(&hash, _)| hash));
            ids.extend(hashes.map(|hash| Id { db, hash }));
        }
        let take = |id| {
            let item = self.is_only_here(id).then(|| self.load_now(id, Goal::Item)).flatten();
            self.remove(id);
            item
        };
        ids.into_iter().filter_map(take).collect()
    }

    /// Follows [`Tier::take_unwritten`]. `items` are by the numbers that items record.
    pub fn write_image<'a>(
        &self,
        volume: &Volume,
        numbering: &Numbering,
        items: impl Iterator<Item = (Id, &'a [u8], Entry<'a>)>,
    ) -> Result<(), Error> {
        // If this fails, the records' checksums tell the next start which of them are lost.
        let synced = self.queue.device.sync().map_err(failed(&volume.path));
        let space = &self.catalog.space;
        let free = (0..space.count()).filter(|&it| space.get(it).state == State::Free);
        let written = volume.create_image(free.collect(), |file| {
            let mut out = FrameWriter::new(file);
            out.numbers(&[numbering.prefix().len() as u64])?;
            numbering.prefix().iter().try_for_each(|&number| out.numbers(&[number.into()]))?;
            out.numbers(&[self.catalog.space.last_serial])?;
            self.write_catalog(&mut out)?;
            let mut chunk = Vec::new();
            for (id, key, entry) in items {
                out.numbers(&[ITEM, id.db.into(), id.hash])?;
                out.numbers(&layout_numbers(Layout::of(key, entry)))?;
                let mut encoder = Encoder::default();
                loop {
                    chunk.clear();
                    encoder.fill(&mut chunk, ITEM_CHUNK, key, entry);
                    out.numbers(&[chunk.len() as u64])?;
                    out.bytes(&chunk)?;
                    if chunk.len() < ITEM_CHUNK {
                        break;
                    }
                }
            }
            out.numbers(&[END, 0])?;
            out.end_frame()
        });
        written.and(synced)
    }

    fn write_catalog(&self, out: &mut FrameWriter<impl Write>) -> io::Result<()> {
        let space = &self.catalog.space;
        for (number, it) in space.in_use().map(|number| (number, space.get(number))) {
            out.numbers(&[SEGMENT, 0, number as u64, it.serial, it.opened_at, it.end.into()])?;
        }
        let plain = |place: Place| place.in_ram(false).0;
        for (db, table) in (0..).zip(&self.catalog.tables) {
            for (&hash, pieced) in &table.pieced {
                out.numbers(&[PIECED, db, hash])?;
                out.numbers(&layout_numbers(pieced.layout))?;
                out.numbers(&[pieced.memory as u64, pieced.pieces.len() as u64])?;
                pieced.pieces.iter().try_for_each(|&piece| out.numbers(&[piece.marked(0).0]))?;
            }
            out.numbers(&[KEYS, db, table.index.len() as u64])?;
            table
                .index
                .slots_from(0)
                .try_for_each(|(hash, it)| out.numbers(&[hash, plain(it.marked(0))]))?;
        }
        Ok(())
    }

    /// Counts a saved key that there is no room for.
    pub fn note_homeless(&mut self, may_evict: bool) {
        self.stats.evictions += u64::from(may_evict);
        self.homeless += usize::from(!may_evict);
    }

    /// Takes in an image up to its next item, or its end. What came before an error is good.
    pub fn restore(&mut self, image: &mut ImageReader) -> io::Result<Option<Loaded>> {
        let result = loop {
            match image.next() {
                Ok(Some(Saved::Segment { number, serial, opened_at, end })) => {
                    self.catalog.space.restore(number, serial, opened_at, end);
                }
                // What was within the limit may take a little more when it is built anew.
                Ok(Some(Saved::Key(_, place)))
                    if self.catalog.memory() > self.index_limit / 4 * 5 =>
                {
                    self.note_homeless(!self.catalog.space.is_protected(place));
                }
                Ok(Some(Saved::Key(id, place))) => self.catalog.put(id, place),
                // It would change what has been counted for that key.
                Ok(Some(Saved::Pieced(id, _)))
                    if self.catalog.get(id).is_some() || self.catalog.pieced(id).is_some() =>
                {
                    break Err(damaged());
                }
                Ok(Some(Saved::Pieced(id, Pieced { layout, memory, pieces }))) => {
                    self.catalog.begin_pieces(id, layout, memory);
                    pieces.into_iter().for_each(|piece| self.catalog.put_piece(id, None, piece));
                }
                Ok(Some(Saved::Item(item))) => break Ok(Some(item)),
                end => break end.map(|_| None),
            }
        };
        if !std::mem::replace(&mut image.is_catalog_done, true) {
            self.catalog.space.last_serial = image.last_serial;
            self.catalog.finish_restoring();
            self.recharge();
        }
        result
    }
}

/// Before version 4 there was no count, and a number for each of 16 databases.
fn read_numbering(input: &mut FrameReader<File>, version: u32) -> io::Result<Numbering> {
    let [count] = if version < 4 { [16] } else { input.numbers()? };
    if count > MAX_DATABASES as u64 {
        return Err(damaged());
    }
    let number = |_| input.numbers().and_then(|[it]| u8::try_from(it).map_err(|_| damaged()));
    let prefix = (0..count).map(number).collect::<io::Result<Vec<_>>>()?;
    Numbering::from_prefix(&prefix).ok_or_else(damaged)
}

pub(crate) struct ImageReader {
    input: FrameReader<File>,
    geometry: Geometry,
    pub numbering: Numbering,
    last_serial: u64,
    /// Where each segment that has been named ends.
    ends: Vec<u32>,
    /// The database of the run of keys that is being read, and how many are left.
    keys: (u8, u64),
    is_catalog_done: bool,
}

impl ImageReader {
    pub fn of(volume: &Volume) -> io::Result<Self> {
        Self::open(&volume.image_path(), volume.header)
    }

    pub(super) fn open(path: &Path, Header { geometry, .. }: Header) -> io::Result<Self> {
        let (mut file, mut head) = (File::open(path)?, [0; header::LEN]);
        file.read_exact(&mut head)?;
        let mut input = FrameReader::new(file);
        let numbering = read_numbering(&mut input, header::version(&head))?;
        let [last_serial] = input.numbers()?;
        let ends = vec![0; geometry.segments];
        Ok(Self {
            input,
            geometry,
            numbering,
            last_serial,
            ends,
            keys: (0, 0),
            is_catalog_done: false,
        })
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Saved>> {
        while self.keys.1 == 0 {
            let [tag, db] = self.input.numbers()?;
            let db = u8::try_from(db).map_err(|_| damaged())?;
            match tag {
                END => return Ok(None),
                // The tier is in use from the first item on.
                SEGMENT | KEYS | PIECED if self.is_catalog_done => return Err(damaged()),
                SEGMENT => return self.segment().map(Some),
                KEYS => self.keys = (db, self.input.numbers::<1>()?[0]),
                PIECED => return self.pieced(db).map(Some),
                ITEM => return self.item(db).map(Some),
                _ => return Err(damaged()),
            }
        }
        self.keys.1 -= 1;
        let [hash, place] = self.input.numbers()?;
        Ok(Some(Saved::Key(Id { db: self.keys.0, hash }, self.checked(Place(place))?)))
    }

    /// The place, if it lies within a segment that has been named and claims no copy in RAM.
    fn checked(&self, place: Place) -> io::Result<Place> {
        let size = self.geometry.segment_size as u64;
        let end = self.ends.get((place.offset() / size) as usize).ok_or_else(damaged)?;
        let is_inside = place.offset() % size + place.size() as u64 <= u64::from(*end);
        if is_inside && !place.is_in_ram() { Ok(place) } else { Err(damaged()) }
    }

    fn segment(&mut self) -> io::Result<Saved> {
        let [number, serial, opened_at, end] = self.input.numbers()?;
        let known = self.ends.get_mut(number as usize).filter(|known| **known == 0);
        *known.filter(|_| end <= self.geometry.segment_size as u64).ok_or_else(damaged)? =
            end as u32;
        Ok(Saved::Segment { number: number as usize, serial, opened_at, end: end as u32 })
    }

    fn head(&mut self, db: u8) -> io::Result<(Id, Layout)> {
        let [hash, form, deadline, key_len, value_len] = self.input.numbers()?;
        if key_len.max(value_len) > MAX_LEN as u64 {
            return Err(damaged());
        }
        let (form, deadline) =
            (form_from(form as u8), (deadline != NO_DEADLINE).then_some(deadline));
        Ok((
            Id { db, hash },
            Layout { form, deadline, key_len: key_len as usize, value_len: value_len as usize },
        ))
    }

    fn pieced(&mut self, db: u8) -> io::Result<Saved> {
        let ((id, layout), [memory, count]) = (self.head(db)?, self.input.numbers()?);
        if memory > MAX_ITEM_MEMORY {
            return Err(damaged());
        }
        let pieces =
            (0..count).map(|_| self.input.numbers().and_then(|[it]| self.checked(Place(it))));
        Ok(Saved::Pieced(
            id,
            Pieced { layout, memory: memory as usize, pieces: pieces.collect::<io::Result<_>>()? },
        ))
    }

    fn item(&mut self, db: u8) -> io::Result<Saved> {
        let (id, layout) = self.head(db)?;
        let mut decoder = Decoder::new(layout);
        loop {
            let [len] = self.input.numbers()?;
            self.input.bytes(len as usize, |bytes| decoder.feed(bytes))?;
            if len < ITEM_CHUNK as u64 {
                let (key, record) = decoder.finish()?;
                return Ok(Saved::Item(Loaded { id, key, record }));
            }
        }
    }
}
