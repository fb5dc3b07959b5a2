//! A stream of bytes in frames, each with a length and a checksum. No byte is used unchecked.

use std::io::{self, Read, Write};

const MAX_FRAME: usize = 256 << 10;
/// The frames that are written are smaller, since a full disk loses the last one whole.
pub(super) const FRAME: usize = 32 << 10;

/// A frame's checksum goes on from the one before, so frames cannot change places.
pub(super) struct FrameWriter<W> {
    out: W,
    frame: Vec<u8>,
    checksum: u32,
}

impl<W: Write> FrameWriter<W> {
    pub fn new(out: W) -> Self {
        Self { out, frame: Vec::new(), checksum: 0 }
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(FRAME) {
            if self.frame.len() + piece.len() > FRAME {
                self.end_frame()?;
            }
            self.frame.extend_from_slice(piece);
        }
        Ok(())
    }

    pub fn numbers(&mut self, numbers: &[u64]) -> io::Result<()> {
        numbers.iter().try_for_each(|number| self.bytes(&number.to_le_bytes()))
    }

    pub fn end_frame(&mut self) -> io::Result<()> {
        self.checksum = crc32c::crc32c_append(self.checksum, &self.frame);
        let head = u64::from(self.checksum) << 32 | self.frame.len() as u64;
        self.out.write_all(&head.to_le_bytes())?;
        self.out.write_all(&self.frame)?;
        self.frame.clear();
        Ok(())
    }
}

pub(super) struct FrameReader<R> {
    source: R,
    frame: Vec<u8>,
    taken: usize,
    checksum: u32,
}

pub(super) fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is damaged")
}

impl<R: Read> FrameReader<R> {
    pub fn new(source: R) -> Self {
        Self { source, frame: Vec::new(), taken: 0, checksum: 0 }
    }

    /// Passes the next `len` bytes to `take`, in pieces.
    pub fn bytes(&mut self, mut len: usize, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        while len > 0 {
            if self.taken == self.frame.len() {
                self.next_frame()?;
            }
            let count = len.min(self.frame.len() - self.taken);
            take(&self.frame[self.taken..][..count]);
            (self.taken, len) = (self.taken + count, len - count);
        }
        Ok(())
    }

    pub fn numbers<const N: usize>(&mut self) -> io::Result<[u64; N]> {
        let (mut numbers, mut filled) = ([[0; 8]; N], 0);
        self.bytes(N * 8, |piece| {
            numbers.as_flattened_mut()[filled..][..piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(numbers.map(u64::from_le_bytes))
    }

    fn next_frame(&mut self) -> io::Result<()> {
        let mut head = [0; 8];
        self.source.read_exact(&mut head)?;
        let head = u64::from_le_bytes(head);
        let len = Some(head as u32 as usize).filter(|&len| len <= MAX_FRAME).ok_or_else(damaged)?;
        self.frame.resize(len, 0);
        self.source.read_exact(&mut self.frame)?;
        (self.checksum, self.taken) = (crc32c::crc32c_append(self.checksum, &self.frame), 0);
        if u64::from(self.checksum) == head >> 32 { Ok(()) } else { Err(damaged()) }
    }
}
