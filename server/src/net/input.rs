//! A connection's input buffer, which follows what the client sends.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use monoio::BufResult;
use monoio::buf::{IoBufMut, SliceMut};
use shale_engine::internal::Blob;

use super::tls::Channel;
use crate::clients::Door;
use crate::config::Config;
use crate::memcached;
use crate::protocol::{ProtocolError, Requests, Scanner};

/// The most requests that are run together.
const MAX_BATCH: usize = 256;
/// All that an idle connection holds.
pub const MIN_BUFFER: usize = 1 << 10;
/// The size that pipelined small requests can grow the buffer to.
const PIPELINE_BUFFER: usize = 64 << 10;
/// The most that a connection keeps while it waits between requests.
const MAX_KEPT: usize = 2 << 20;
/// The most that one read takes, so that a huge value arrives over many turns.
const MAX_READ: usize = 1 << 20;
/// The most that waits for a client that has yet to authenticate.
const MAX_FROM_STRANGER: usize = 2 * MAX_READ;
/// A read stops soon after the end of an argument this long, or the next would have to be moved.
const LONG_ARGUMENT: usize = 256 << 10;
/// After this many reads that need under a quarter of the buffer, it is halved.
const SHRINK_AFTER: u8 = 8;
/// An argument gets address space for no more than this many times what has come of it.
const CLAIM_FACTOR: usize = 32;
/// The memory of a detached argument is kept for the next during this many reads.
const SPARE_READS: u8 = 64;

enum Framing {
    Resp(Scanner),
    Memcached(Box<memcached::Scanner>),
}

impl Default for Framing {
    fn default() -> Self {
        Self::Resp(Scanner::default())
    }
}

#[derive(Default)]
pub struct Input {
    /// Shared with the parts of a batch while they run, and with nobody in between.
    requests: Arc<Requests>,
    framing: Framing,
    may_hold_more: bool,
    filled_last_read: bool,
    small_reads: u8,
    reads_with_spare: u8,
    /// A detached argument and its full length. Reads go there until it is whole.
    arriving: Option<(Vec<u8>, usize)>,
}

impl Input {
    pub fn new(door: Door, config: &Config) -> Self {
        let framing = match door {
            Door::Memcached => Framing::Memcached(Box::new(config.memcached.scanner())),
            _ => Framing::default(),
        };
        Self { framing, ..Self::default() }
    }

    pub fn requests(&self) -> &Arc<Requests> {
        &self.requests
    }

    /// A stranger may send only small requests. They come one at a time, since each may be AUTH.
    #[inline]
    pub fn scan(&mut self, is_stranger: bool, max_len: usize) -> Result<(), ProtocolError> {
        let requests = Arc::make_mut(&mut self.requests);
        let limit = if is_stranger { 1 } else { MAX_BATCH };
        let result = match &mut self.framing {
            Framing::Resp(scanner) if is_stranger => scanner.scan_small(requests),
            Framing::Resp(scanner) => {
                scanner.max_len = max_len;
                scanner.scan(requests, limit)
            }
            Framing::Memcached(scanner) => scanner.scan(requests, limit, is_stranger),
        };
        self.may_hold_more = requests.is_full(limit);
        result
    }

    /// Whether the last scan stopped at its limit.
    pub fn may_hold_more(&self) -> bool {
        self.may_hold_more
    }

    #[inline]
    pub fn is_over_limit(&self, limit: usize, is_stranger: impl FnOnce() -> bool) -> bool {
        let (len, _) = self.size();
        len > limit || len > MAX_FROM_STRANGER && is_stranger()
    }

    /// The bytes that it holds, and those that it has room for.
    #[inline]
    pub fn size(&self) -> (usize, usize) {
        let Requests { bytes, spare, detached, .. } = &*self.requests;
        let arriving = self.arriving.as_ref().map_or((0, 0), |(it, len)| (it.len(), *len));
        let (len, room) = detached.as_ref().map_or(arriving, |it| (it.value.len(), it.value.len()));
        (bytes.len() + len, bytes.capacity() + spare.capacity() + room)
    }

    /// Gives back what an idle connection does not need.
    pub fn shrink(&mut self) {
        let requests = Arc::make_mut(&mut self.requests);
        let wanted = (requests.bytes.len() * 2).max(MIN_BUFFER);
        requests.bytes.shrink_to(wanted);
        requests.trim(MIN_BUFFER / 16);
        requests.spare = Vec::new();
    }

    /// Decrypts the last `len` bytes. Gives how many they have become, and whether more may come.
    pub fn unseal(
        &mut self,
        len: usize,
        tls: &Channel,
        scratch: &mut Vec<u8>,
    ) -> io::Result<(usize, bool)> {
        let bytes = &mut Arc::make_mut(&mut self.requests).bytes;
        let start = bytes.len() - len;
        scratch.clear();
        scratch.extend_from_slice(&bytes[start..]);
        bytes.truncate(start);
        tls.unseal(scratch, bytes).map(|is_open| (bytes.len() - start, is_open))
    }

    /// Drops the requests that were scanned, which must all have run.
    #[inline]
    pub fn compact(&mut self) {
        let requests = Arc::make_mut(&mut self.requests);
        match &mut self.framing {
            Framing::Resp(scanner) => scanner.compact(requests),
            Framing::Memcached(scanner) => scanner.compact(requests),
        }
    }

    /// Has the reads go to memory of its own if a long argument is arriving. Follows [`Self::compact`].
    #[inline]
    pub fn detach_long_argument(&mut self, is_allowed: impl FnOnce() -> bool) {
        if let (Framing::Resp(scanner), None) = (&self.framing, &self.arriving)
            && let Some((len, received)) = scanner.detachable(&self.requests)
            && let suits = (len..4 * len).contains(&self.requests.spare.capacity())
            && (suits || received.len() >= len / CLAIM_FACTOR)
            && is_allowed()
        {
            let requests = Arc::make_mut(&mut self.requests);
            let spare = std::mem::take(&mut requests.spare);
            self.arriving = scanner.detachable(requests).and_then(|(len, received)| {
                let mut buffer = if suits { spare } else { Blob::buffer_for(len)? };
                received.clone_into(&mut buffer);
                Some((buffer, len))
            });
        }
    }

    /// Where the argument that is arriving will lie, going by what the client has stated.
    #[inline]
    fn awaited(&self) -> Range<usize> {
        match &self.framing {
            Framing::Resp(scanner) => scanner.awaited(),
            Framing::Memcached(scanner) => scanner.awaited(),
        }
    }

    /// How far the next read may go.
    #[inline]
    fn read_limit(&self) -> usize {
        let awaited = self.awaited();
        let is_long = awaited.len() > LONG_ARGUMENT && awaited.end > self.requests.bytes.len();
        if is_long { awaited.end + MIN_BUFFER } else { usize::MAX }
    }

    /// Sizes the buffer for the next read.
    #[inline]
    pub fn make_room(&mut self) {
        if self.arriving.is_some() {
            return;
        }
        let (len, capacity) = (self.requests.bytes.len(), self.requests.bytes.capacity());
        let is_sparse = len.max(self.awaited().end) < capacity / 4;
        let wanted = if (len >= capacity - capacity / 4 && self.read_limit() > capacity)
            || (self.filled_last_read && capacity < PIPELINE_BUFFER)
        {
            (capacity * 2).max(MIN_BUFFER)
        } else if !is_sparse {
            self.small_reads = 0;
            capacity
        } else if capacity > MAX_KEPT {
            (len * 2).max(PIPELINE_BUFFER)
        } else if self.small_reads >= SHRINK_AFTER {
            (capacity / 2).max(MIN_BUFFER)
        } else {
            capacity
        };
        if wanted > capacity {
            Arc::make_mut(&mut self.requests).bytes.reserve_exact(wanted - len);
        } else if wanted < capacity {
            let requests = Arc::make_mut(&mut self.requests);
            self.small_reads = 0;
            requests.bytes.shrink_to(wanted);
            requests.trim(wanted / 16);
        }
    }

    /// Lends out that room.
    #[inline]
    pub fn lend(&mut self) -> SliceMut<Vec<u8>> {
        let limit = self.read_limit();
        let (buffer, limit) = match &mut self.arriving {
            Some((buffer, len)) => (buffer, *len),
            None => (&mut Arc::make_mut(&mut self.requests).bytes, limit),
        };
        let room = buffer.len()..buffer.capacity().min(buffer.len() + MAX_READ).min(limit);
        std::mem::take(buffer).slice_mut(room)
    }

    /// Takes the buffer back from a read.
    #[inline]
    pub fn restore(
        &mut self,
        (result, slice): BufResult<usize, SliceMut<Vec<u8>>>,
    ) -> io::Result<usize> {
        let bytes = slice.into_inner();
        let requests = Arc::make_mut(&mut self.requests);
        if let (Some((_, len)), Framing::Resp(scanner)) = (self.arriving.take(), &mut self.framing)
        {
            match bytes.len() < len {
                true => self.arriving = Some((bytes, len)),
                false => scanner.attach(requests, bytes),
            }
            self.reads_with_spare = 0;
            return result;
        }
        self.filled_last_read = bytes.len() == bytes.capacity();
        let is_small = bytes.len() < bytes.capacity() / 4;
        self.small_reads = if is_small { self.small_reads.saturating_add(1) } else { 0 };
        requests.bytes = bytes;
        if requests.spare.capacity() > 0 {
            self.reads_with_spare += 1;
            if self.reads_with_spare == SPARE_READS {
                (requests.spare, self.reads_with_spare) = (Vec::new(), 0);
            }
        }
        result
    }
}
