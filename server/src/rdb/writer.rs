//! Writes lengths and strings, to memory or to a file.

mod compress;
mod outlet;

use std::fs::File;
use std::io;
use std::ops::RangeInclusive;

use compress::Compressor;
use outlet::Outlet;

use super::{Error, Result};
use crate::protocol;

/// The most that one value may come to in memory.
const MAX_OUTPUT: usize = 1 << 30;
/// How much goes to a file at a time.
const BUFFER: usize = 256 << 10;
/// The lengths of the strings that are compressed. A longer one would take as much memory again.
const COMPRESSIBLE: RangeInclusive<usize> = 21..=1 << 20;
/// What a compressed string must save, to make up for its longer header.
const MIN_SAVING: usize = 8;

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    outlet: Option<Outlet>,
    /// With room for its output.
    compressor: Option<(Compressor, Vec<u8>)>,
}

impl Writer {
    pub fn to_file(file: File, compresses: bool, has_checksum: bool) -> Self {
        let compressor = compresses.then(|| (Compressor::new(), Vec::new()));
        Self { bytes: Vec::new(), outlet: Some(Outlet::new(file, has_checksum)), compressor }
    }

    /// Ends a file with its checksum, and waits until it is on the disk.
    pub fn close(self) -> io::Result<()> {
        self.outlet.map_or(Ok(()), |mut outlet| {
            outlet.write(&self.bytes);
            outlet.close()
        })
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// Fails once too much has been written, or the file takes no more.
    pub fn check_size(&self) -> Result {
        let is_full =
            self.outlet.as_ref().map_or(self.bytes.len() > MAX_OUTPUT, Outlet::has_failed);
        if is_full { Err(Error::TooLarge) } else { Ok(()) }
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        match &mut self.outlet {
            Some(outlet) if self.bytes.len() + bytes.len() > BUFFER => {
                [&self.bytes, bytes].into_iter().for_each(|bytes| outlet.write(bytes));
                self.bytes.clear();
            }
            _ => self.bytes.extend_from_slice(bytes),
        }
    }

    pub fn byte(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    /// A length, or any other unsigned number.
    pub fn length(&mut self, len: u64) {
        match len {
            ..0x40 => self.byte(len as u8),
            0x40..0x4000 => self.raw(&(0x4000 | len as u16).to_be_bytes()),
            0x4000..=0xffff_ffff => self.tagged(0x80, &(len as u32).to_be_bytes()),
            _ => self.tagged(0x81, &len.to_be_bytes()),
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        match protocol::integer(string).and_then(|number| i32::try_from(number).ok()) {
            Some(number @ -0x80..0x80) => self.tagged(0xc0, &number.to_le_bytes()[..1]),
            Some(number @ -0x8000..0x8000) => self.tagged(0xc1, &number.to_le_bytes()[..2]),
            Some(number) => self.tagged(0xc2, &number.to_le_bytes()),
            None if self.try_compressed(string) => {}
            None => {
                self.length(string.len() as u64);
                self.raw(string);
            }
        }
    }

    /// Writes a string compressed if that is worth while, and says whether it was.
    fn try_compressed(&mut self, string: &[u8]) -> bool {
        let is_candidate = COMPRESSIBLE.contains(&string.len());
        let Some((mut compressor, mut compressed)) = self.compressor.take_if(|_| is_candidate)
        else {
            return false;
        };
        compressed.clear();
        compressor.compress(string, &mut compressed);
        let is_shorter = compressed.len() + MIN_SAVING <= string.len();
        if is_shorter {
            self.byte(0xc3);
            [compressed.len(), string.len()].into_iter().for_each(|len| self.length(len as u64));
            self.raw(&compressed);
        }
        self.compressor = Some((compressor, compressed));
        is_shorter
    }

    fn tagged(&mut self, tag: u8, bytes: &[u8]) {
        self.byte(tag);
        self.raw(bytes);
    }
}
