//! Writes lengths and strings. Nothing is compressed, since no reader requires that.

use super::{Error, Result};
use crate::protocol;

/// The most that one value may come to.
const MAX_OUTPUT: usize = 1 << 30;

#[derive(Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    /// Fails once too much has been written.
    pub fn check_size(&self) -> Result {
        if self.0.len() <= MAX_OUTPUT { Ok(()) } else { Err(Error::TooLarge) }
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub fn byte(&mut self, byte: u8) {
        self.0.push(byte);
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
            None => {
                self.length(string.len() as u64);
                self.raw(string);
            }
        }
    }

    fn tagged(&mut self, tag: u8, bytes: &[u8]) {
        self.byte(tag);
        self.raw(bytes);
    }
}
