//! The file that a writer empties its buffer into.

use std::fs::File;
use std::io::{self, Write};

use crc::{Digest, Table};

use crate::rdb::payload::CHECKSUM;

pub struct Outlet {
    file: File,
    digest: Option<Digest<'static, u64, Table<16>>>,
    /// The first, after which nothing more is written.
    error: Option<io::Error>,
}

impl Outlet {
    pub fn new(file: File, has_checksum: bool) -> Self {
        Self { file, digest: has_checksum.then(|| CHECKSUM.digest()), error: None }
    }

    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    pub fn write(&mut self, bytes: &[u8]) {
        if !self.has_failed() {
            self.digest.iter_mut().for_each(|digest| digest.update(bytes));
            self.error = self.file.write_all(bytes).err();
        }
    }

    /// Adds the checksum, for which zero means that there is none, and waits for the disk.
    pub fn close(mut self) -> io::Result<()> {
        self.error.map_or(Ok(()), Err)?;
        self.file.write_all(&self.digest.map_or(0, |it| it.finalize()).to_le_bytes())?;
        self.file.sync_all()
    }
}
