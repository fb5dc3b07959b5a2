//! A connection's input buffer, which follows what the client sends.

use std::io;
use std::sync::Arc;

use monoio::BufResult;
use monoio::buf::{IoBufMut, SliceMut};

use super::tls::Channel;
use crate::clients::Door;
use crate::config::Config;
use crate::memcached;
use crate::protocol::{MAX_BUFFERED, ProtocolError, Requests, Scanner};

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
/// After this many reads that use under a quarter of the buffer, it is halved.
const SHRINK_AFTER: u8 = 8;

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
    pub fn scan(&mut self, is_stranger: bool) -> Result<(), ProtocolError> {
        let requests = Arc::make_mut(&mut self.requests);
        let limit = if is_stranger { 1 } else { MAX_BATCH };
        let result = match &mut self.framing {
            Framing::Resp(scanner) if is_stranger => scanner.scan_small(requests),
            Framing::Resp(scanner) => scanner.scan(requests, limit),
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
    pub fn is_over_limit(&self, is_stranger: impl FnOnce() -> bool) -> bool {
        let len = self.requests.bytes.len();
        len > MAX_FROM_STRANGER && (len > MAX_BUFFERED || is_stranger())
    }

    /// The bytes that it holds, and those that it has room for.
    #[inline]
    pub fn size(&self) -> (usize, usize) {
        (self.requests.bytes.len(), self.requests.bytes.capacity())
    }

    /// Gives back what an idle connection does not need.
    pub fn shrink(&mut self) {
        let requests = Arc::make_mut(&mut self.requests);
        let wanted = (requests.bytes.len() * 2).max(MIN_BUFFER);
        requests.bytes.shrink_to(wanted);
        requests.trim(MIN_BUFFER / 16);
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

    /// Lends out free space for a read.
    #[inline]
    pub fn lend(&mut self) -> SliceMut<Vec<u8>> {
        let requests = Arc::make_mut(&mut self.requests);
        let mut bytes = std::mem::take(&mut requests.bytes);
        let (len, capacity) = (bytes.len(), bytes.capacity());
        let wanted = if len >= capacity - capacity / 4
            || (self.filled_last_read && capacity < PIPELINE_BUFFER)
        {
            (capacity * 2).max(MIN_BUFFER)
        } else if capacity > MAX_KEPT && len < capacity / 4 {
            (len * 2).max(PIPELINE_BUFFER)
        } else if self.small_reads >= SHRINK_AFTER && capacity > MIN_BUFFER {
            (capacity / 2).max(MIN_BUFFER)
        } else {
            capacity
        };
        if wanted > capacity {
            bytes.reserve_exact(wanted - len);
        } else if wanted < capacity {
            self.small_reads = 0;
            bytes.shrink_to(wanted);
            requests.trim(wanted / 16);
        }
        let end = bytes.capacity().min(len + MAX_READ);
        bytes.slice_mut(len..end)
    }

    /// Takes the buffer back from a read.
    #[inline]
    pub fn restore(
        &mut self,
        (result, slice): BufResult<usize, SliceMut<Vec<u8>>>,
    ) -> io::Result<usize> {
        let bytes = slice.into_inner();
        self.filled_last_read = bytes.len() == bytes.capacity();
        let is_small = bytes.len() < bytes.capacity() / 4;
        self.small_reads = if is_small { self.small_reads.saturating_add(1) } else { 0 };
        Arc::make_mut(&mut self.requests).bytes = bytes;
        result
    }
}
