//! Reading all items out of a stopped shard's files, for a run whose files have another shape.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::catalog::Pieced;
use super::file::{SegmentFile, SsdBackend};
use super::frames::damaged;
use super::header::Header;
use super::image::{ImageReader, Saved};
use super::io::{Device, aligned};
use super::load::{Assembly, read_record};
use super::place::Place;
use super::record::Seal;
use crate::numbering::Db;
use crate::value::{Decoder, Record};

#[derive(Clone)]
pub(crate) struct Archive {
    pub path: PathBuf,
    image: PathBuf,
    header: Header,
}

/// A database as clients number it, a key and its value.
pub(crate) type Archived = (Db, Vec<u8>, Record);

/// What an image says of its segment file. It takes eight bytes a key.
#[derive(Default)]
struct Contents {
    /// Oldest first, each with its serial.
    segments: Vec<(usize, u64)>,
    whole: BTreeMap<usize, Vec<Place>>,
    pieced: Vec<(u8, Pieced)>,
}

impl Archive {
    pub(super) fn new(path: &Path, image: PathBuf, header: Header) -> Self {
        Self { path: path.into(), image, header }
    }

    /// Whether it can have keys for the shard of `new`.
    pub(super) fn overlaps(&self, new: Header) -> bool {
        let (old, new) = (self.header.slots(), new.slots());
        new.start < old.end && old.start < new.end
    }

    /// Visits each item whose key `is_wanted` picks, or the error that it was lost to.
    pub fn read(
        &self,
        is_wanted: &impl Fn(&[u8]) -> bool,
        visit: &mut impl FnMut(io::Result<Archived>),
    ) -> io::Result<()> {
        let (mut image, size) =
            (ImageReader::open(&self.image, self.header)?, self.header.geometry.segment_size);
        let numbering = image.numbering.clone();
        let client_db = move |db: u8| numbering.name(db);
        let mut contents = Contents::default();
        loop {
            match image.next().unwrap_or_else(|error| {
                visit(Err(error));
                None
            }) {
                Some(Saved::Segment { number, serial, .. }) => {
                    contents.segments.push((number, serial))
                }
                Some(Saved::Key(_, place)) if place.is_in_pieces() => {}
                Some(Saved::Key(_, it)) => {
                    contents.whole.entry(it.offset() as usize / size).or_default().push(it)
                }
                Some(Saved::Pieced(id, pieced)) => contents.pieced.push((id.db, pieced)),
                Some(Saved::Item(it)) if is_wanted(&it.key) => {
                    visit(Ok((client_db(it.id.db), it.key, it.record)))
                }
                Some(Saved::Item(_)) => {}
                None => break,
            }
        }
        let (file, mut buffer) =
            (SegmentFile::open(&self.path, SsdBackend::Auto)?, aligned(size, 4096));
        let mut finish = |db: u8, decoder: io::Result<Option<Decoder>>| match decoder {
            // An item of another shard may have been read only in part.
            Ok(Some(it)) if it.key().is_none_or(is_wanted) => {
                visit(it.finish().map(|(key, record)| (client_db(db), key, record)))
            }
            Ok(_) => {}
            Err(error) => visit(Err(error)),
        };
        for &(number, serial) in &contents.segments {
            if let Err(error) = file.read(&mut buffer, (number * size) as u64) {
                finish(0, Err(error));
                continue;
            }
            for place in contents.whole.remove(&number).unwrap_or_default() {
                let (bytes, mut assembly) =
                    (&buffer[place.offset() as usize % size..], Assembly::default());
                let result = assembly.absorb(bytes, Seal { serial, offset: place.offset() }, None);
                finish(assembly.db, result.map(|_| assembly.decoder));
            }
        }
        let serials = BTreeMap::from_iter(contents.segments);
        for (db, Pieced { layout, pieces, .. }) in contents.pieced {
            let mut assembly = Assembly::default();
            let result = pieces.into_iter().try_for_each(|piece| {
                if assembly
                    .decoder
                    .as_ref()
                    .and_then(Decoder::key)
                    .is_some_and(|key| !is_wanted(key))
                {
                    return Ok(());
                }
                let serial = *serials.get(&(piece.offset() as usize / size)).ok_or_else(damaged)?;
                let seal = Seal { serial, offset: piece.offset() };
                assembly.absorb(&read_record(&file, piece)?, seal, Some(layout)).map(drop)
            });
            finish(db, result.map(|()| assembly.decoder));
        }
        Ok(())
    }
}
