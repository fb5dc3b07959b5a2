//! The reads and writes that the tier asks for. Whoever owns the shard performs them.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};

use bytes::{Buf, Bytes, BytesMut};

use super::load::Fetch;

/// Where a shard's segments are kept. Offsets count from the first segment.
pub trait Device: Send + Sync {
    /// What offsets, lengths and addresses must be multiples of.
    fn alignment(&self) -> usize;

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// Returns once all that was written would survive a power cut.
    fn sync(&self) -> io::Result<()>;
}

pub enum Transfer {
    /// Fill it all. Its capacity is its length.
    Read(BytesMut),
    Write(Bytes),
}

pub(super) enum Purpose {
    Store { segment: usize },
    Empty,
    Fetch(Fetch),
}

/// It must end in [`Io::finish`] or [`Io::perform`], on any thread.
#[must_use]
pub struct Io {
    pub offset: u64,
    pub transfer: Transfer,
    purpose: Purpose,
    done: mpsc::Sender<Done>,
}

pub(super) struct Done {
    pub purpose: Purpose,
    /// Empty for a write.
    pub buffer: BytesMut,
    pub result: io::Result<()>,
}

impl Io {
    /// Blocks until the device has done it.
    pub fn perform(mut self, device: &dyn Device) {
        let result = match &mut self.transfer {
            Transfer::Read(buffer) => device.read(buffer, self.offset),
            Transfer::Write(bytes) => device.write(bytes, self.offset),
        };
        self.finish(result);
    }

    pub fn finish(self, result: io::Result<()>) {
        let buffer = match self.transfer {
            Transfer::Read(buffer) => buffer,
            Transfer::Write(bytes) => {
                // The writer reuses the memory if this is gone when it hears.
                drop(bytes);
                BytesMut::new()
            }
        };
        // This fails only if the shard is gone.
        let _ = self.done.send(Done { purpose: self.purpose, buffer, result });
    }
}

/// Completions come by a channel, so they find the shard also while it is lent to another core.
pub(super) struct Queue {
    pub device: Arc<dyn Device>,
    pub requests: VecDeque<Io>,
    pub completions: mpsc::Receiver<Done>,
    done: mpsc::Sender<Done>,
}

impl Queue {
    pub fn new(device: Arc<dyn Device>) -> Self {
        let (done, completions) = mpsc::channel();
        Self { device, requests: VecDeque::new(), completions, done }
    }

    pub fn make(&self, offset: u64, transfer: Transfer, purpose: Purpose) -> Io {
        Io { offset, transfer, purpose, done: self.done.clone() }
    }

    pub fn ask(&mut self, offset: u64, transfer: Transfer, purpose: Purpose) {
        self.requests.push_back(self.make(offset, transfer, purpose));
    }

    pub fn buffer(&self, len: usize) -> BytesMut {
        aligned(len, self.device.alignment())
    }
}

/// Zeros at an address that O_DIRECT takes.
pub(super) fn aligned(len: usize, alignment: usize) -> BytesMut {
    let mut buffer = BytesMut::zeroed(len + alignment);
    buffer.advance(buffer.as_ptr().align_offset(alignment));
    drop(buffer.split_off(len));
    buffer
}
