//! Room on the disk for a shard's image, so that a disk that fills up during a run loses no keys.
//!
//! A run allocates a *reserve* file, and the stop writes the image into it. If that is too small
//! and the disk is full, the segment file gives up its free segments. After that the image is cut
//! short, and the next start reads as much as there is.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;

use super::{Folder, Volume, failed, parse_name};
use crate::Error;
use crate::ssd::frames::FRAME;
use crate::ssd::{SegmentFile, header};

const RESERVE: &str = "reserve";
/// A small tier beside much memory takes no more than this many times its size.
const MAX_PER_TIER_BYTE: u64 = 2;

impl Folder {
    /// Follows [`Folder::begin_run`], for shards that have `memory` together. A lack of room is
    /// only logged, and half of what is free is left to others, such as snapshots.
    pub fn reserve_images(&self, memory: usize) {
        self.remove_reserves();
        for volume in &self.volumes {
            if let Err(error) = volume.take_back_segments() {
                tracing::warn!("{:?} has not got all its room on the disk: {error}", volume.path);
            }
        }
        let tier: u64 = self.volumes.iter().map(|it| it.geometry().bytes()).sum();
        let wanted = (memory as u64).min(MAX_PER_TIER_BYTE * tier);
        let disk = rustix::fs::fstatvfs(&self.handle);
        let free = disk.map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize));
        let bytes = wanted.min(free / 2);
        let each = bytes / self.volumes.len() as u64;
        // All are tried, since even an empty file spares the stop from making one.
        let results: Vec<_> = self.volumes.iter().map(|it| it.reserve(each)).collect();
        match results.into_iter().find_map(Result::err) {
            Some(error) => tracing::warn!("cannot reserve room for the SSD tier's images: {error}"),
            None if bytes < wanted => tracing::warn!(
                "the disk is short of room, so {bytes} of {wanted} bytes are reserved for the SSD \
                tier's images"
            ),
            None => {}
        }
    }

    /// Removes those of an earlier run, as far as that is possible.
    pub(super) fn remove_reserves(&self) {
        for path in fs::read_dir(&self.dir).into_iter().flatten().flatten().map(|it| it.path()) {
            if path.extension().is_some_and(|it| it == RESERVE)
                && parse_name(&path.with_extension(super::IMAGE)).is_some()
            {
                let _ = fs::remove_file(path);
            }
        }
    }

    /// For a stop that has a better copy of the keys than images that were cut short.
    pub fn remove_images(&self) {
        self.volumes.iter().for_each(|volume| drop(fs::remove_file(volume.image_path())));
    }
}

impl Volume {
    fn reserve_path(&self) -> PathBuf {
        self.path.with_extension(RESERVE)
    }

    fn open_reserve(&self) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(false).mode(0o600);
        options.custom_flags(OFlags::NOFOLLOW.bits() as i32).open(self.reserve_path())
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        let file = self.open_reserve()?;
        if bytes == 0 {
            return Ok(());
        }
        match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, bytes) {
            Err(Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }

    /// Allocates the segments that the last stop gave up.
    fn take_back_segments(&self) -> io::Result<()> {
        let file = OpenOptions::new().write(true).open(&self.path)?;
        let metadata = file.metadata()?;
        if metadata.blocks() * 512 >= metadata.len() {
            return Ok(());
        }
        SegmentFile::allocate(&file, self.geometry())
    }

    /// Has `fill` write what follows the header. The image stays even if that fails halfway,
    /// unless it has no whole frame: an image without keys would keep an older dump from loading.
    pub(in crate::ssd) fn create_image(
        &self,
        free_segments: Vec<usize>,
        fill: impl FnOnce(&mut ImageFile<'_>) -> io::Result<()>,
    ) -> Result<(), Error> {
        let (draft, path) = (self.reserve_path(), self.image_path());
        let file = self.open_reserve().map_err(failed(&draft))?;
        let mut out = ImageFile { file, volume: self, free_segments };
        let write = || {
            out.write_all(&self.header.encode(header::IMAGE))?;
            let filled = fill(&mut out);
            let len = out.file.stream_position()?;
            let filled = match filled {
                Err(error) if len < (header::LEN + size_of::<u64>() + FRAME) as u64 => {
                    return Err(error);
                }
                filled => filled,
            };
            out.file.set_len(len)?;
            out.file.sync_all()?;
            fs::rename(&draft, &path).map(|()| filled)
        };
        let filled =
            write().inspect_err(|_| drop(fs::remove_file(&draft))).map_err(failed(&path))?;
        let explain = |error: io::Error| {
            io::Error::new(error.kind(), format!("it has only some of the keys: {error}"))
        };
        filled.map_err(explain).map_err(failed(&path))
    }
}

/// An image that is being written.
pub(in crate::ssd) struct ImageFile<'a> {
    file: File,
    volume: &'a Volume,
    /// Those whose room has yet to be given up.
    free_segments: Vec<usize>,
}

impl Write for ImageFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self.file.write(bytes) {
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
                let free = std::mem::take(&mut self.free_segments);
                let is_released = self.volume.file.release(&free, self.volume.geometry()).is_ok();
                if is_released { self.file.write(bytes) } else { Err(error) }
            }
            result => result,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
