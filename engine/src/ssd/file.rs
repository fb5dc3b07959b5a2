//! A shard's segment file: a block with the header, then the segments.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;
use shale_numa::Mapping;

use super::Geometry;
use super::io::{Device, aligned};

/// The alignments that O_DIRECT may ask for, the cheapest first.
const ALIGNMENTS: [usize; 2] = [512, 4096];

/// How the SSD tier reaches its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SsdBackend {
    /// [`SsdBackend::Direct`] where the file system takes it, otherwise [`SsdBackend::Mmap`].
    #[default]
    Auto,
    /// With `O_DIRECT`, past the page cache.
    Direct,
    /// Through the page cache, reading from a mapping.
    Mmap,
}

pub struct SegmentFile {
    file: File,
    mapping: Option<Mapping>,
    alignment: usize,
}

impl SegmentFile {
    /// Where the first segment lies.
    pub const START: u64 = 4096;

    pub(super) fn open(path: &Path, backend: SsdBackend) -> io::Result<Self> {
        match backend {
            SsdBackend::Direct => Self::direct(path),
            SsdBackend::Auto => Self::direct(path).or_else(|_| Self::open(path, SsdBackend::Mmap)),
            SsdBackend::Mmap => {
                let file = OpenOptions::new().read(true).write(true).open(path)?;
                // A sandbox may forbid the call that reads a mapping safely. Plain reads remain.
                let mapping = Mapping::new(&file).ok().filter(|it| it.read(&mut [0], 0).is_ok());
                Ok(Self { file, mapping, alignment: 1 })
            }
        }
    }

    fn direct(path: &Path) -> io::Result<Self> {
        let flags = OFlags::DIRECT.bits() as i32;
        let file = OpenOptions::new().read(true).write(true).custom_flags(flags).open(path)?;
        let works = |&len: &usize| {
            // An address that is aligned to no more than it has to be.
            file.read_exact_at(&mut aligned(2 * len, 2 * len)[len..], len as u64).is_ok()
        };
        let alignment = ALIGNMENTS.into_iter().find(works);
        let alignment = alignment.ok_or(io::Error::other("its file system refuses O_DIRECT"))?;
        Ok(Self { file, mapping: None, alignment })
    }

    /// Its descriptor, if that has O_DIRECT.
    pub fn direct_file(&self) -> Option<&File> {
        (self.alignment > 1).then_some(&self.file)
    }

    /// Gives a file its full length, on blocks of its own where the file system can.
    pub(super) fn allocate(file: &File, geometry: Geometry) -> io::Result<()> {
        let len = Self::START + geometry.bytes();
        match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, len) {
            Err(Errno::OPNOTSUPP) => file.set_len(len),
            result => Ok(result?),
        }
    }

    /// Gives the room of `segments` back to the file system.
    pub(super) fn release(&self, segments: &[usize], geometry: Geometry) -> io::Result<()> {
        let (flags, size) =
            (FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, geometry.segment_size as u64);
        for run in segments.chunk_by(|a, b| a + 1 == *b) {
            let start = Self::START + run[0] as u64 * size;
            rustix::fs::fallocate(&self.file, flags, start, run.len() as u64 * size)?;
        }
        // A file system with a journal frees the blocks only with its next commit.
        self.file.sync_all()
    }
}

impl Device for SegmentFile {
    fn alignment(&self) -> usize {
        self.alignment
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.mapping {
            Some(mapping) => mapping.read(buffer, (Self::START + offset) as usize),
            None => self.file.read_exact_at(buffer, Self::START + offset),
        }
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, Self::START + offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
