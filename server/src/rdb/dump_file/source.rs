//! A file as lengths and strings. It sums what passes, and can keep a stretch of it.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};

use crc::{Digest, Table};

use super::{Fault, Result};
use crate::rdb::payload::CHECKSUM;
use crate::rdb::reader::decode_length;
use crate::rdb::{Error, Reader};

const BUFFER: usize = 256 << 10;

pub struct Source {
    file: BufReader<File>,
    pub len: u64,
    pub offset: u64,
    digest: Digest<'static, u64, Table<16>>,
    /// What has been read and not yet summed.
    passed: Vec<u8>,
    /// The last stretch that was captured.
    captured: Vec<u8>,
    /// The most of a stretch that is kept.
    limit: usize,
}

impl Source {
    pub fn new(file: File, limit: usize) -> Result<Self> {
        Ok(Self {
            len: file.metadata()?.len(),
            file: BufReader::with_capacity(BUFFER, file),
            offset: 0,
            digest: CHECKSUM.digest(),
            passed: Vec::new(),
            captured: Vec::new(),
            limit,
        })
    }

    /// Of all that has been read.
    pub fn checksum(&mut self) -> u64 {
        self.sum();
        self.digest.clone().finalize()
    }

    fn sum(&mut self) {
        self.digest.update(&self.passed);
        self.passed.clear();
    }

    /// The bytes that `pass` goes over, unless they are too many.
    pub fn capture(
        &mut self,
        pass: impl FnOnce(&mut Self) -> Result,
    ) -> Result<Option<&mut Vec<u8>>> {
        self.sum();
        let start = self.offset;
        pass(self)?;
        self.digest.update(&self.passed);
        std::mem::swap(&mut self.passed, &mut self.captured);
        self.passed.clear();
        Ok(Some(&mut self.captured).filter(|it| it.len() as u64 == self.offset - start))
    }

    /// Accounts for `len` bytes that are about to be read.
    fn advance(&mut self, len: u64) -> Result {
        if len > self.len - self.offset {
            return Err(Fault::Short(self.offset));
        }
        if self.passed.len() > self.limit {
            self.sum();
        }
        self.offset += len;
        Ok(())
    }

    pub fn peek(&mut self) -> Result<u8> {
        self.file.fill_buf()?.first().copied().ok_or(Fault::Short(self.offset))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        self.advance(N as u64)?;
        self.file.read_exact(&mut array)?;
        self.passed.extend_from_slice(&array);
        Ok(array)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    pub fn skip(&mut self, len: u64) -> Result {
        self.advance(len)?;
        let mut left = len;
        while left > 0 {
            self.peek()?;
            let buffer = self.file.buffer();
            let count = left.min(buffer.len() as u64) as usize;
            self.passed.extend_from_slice(&buffer[..count]);
            self.file.consume(count);
            left -= count as u64;
            if len > self.limit as u64 {
                self.sum();
            }
        }
        Ok(())
    }

    /// A length, or any other unsigned number.
    pub fn length(&mut self) -> Result<u64> {
        decode_length(|| self.byte())?.ok_or(Fault::Damaged(self.offset - 1))
    }

    pub fn skip_lengths(&mut self, count: usize) -> Result {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    pub fn skip_string(&mut self) -> Result {
        let len = match self.peek()? {
            integer @ 0xc0..=0xc2 => 1 + (1 << (integer & 3)),
            0xc3 => {
                self.byte()?;
                let (compressed, _expanded) = (self.length()?, self.length()?);
                compressed
            }
            _ => self.length()?,
        };
        self.skip(len)
    }

    /// Puts it in `string`, in place of what that holds.
    pub fn string(&mut self, string: &mut Vec<u8>) -> Result {
        let (start, limit) = (self.offset, self.limit);
        let bytes = self.capture(Self::skip_string)?.ok_or(Fault::TooLarge(start))?;
        let fits = |size| size <= limit;
        let expanded = Reader::within(bytes, &fits).string().map_err(|error| match error {
            Error::Damaged => Fault::Damaged(start),
            Error::TooLarge => Fault::TooLarge(start),
        })?;
        string.clear();
        string.extend_from_slice(&expanded);
        Ok(())
    }
}
