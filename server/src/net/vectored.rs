//! Sends a reply that is in several pieces without copying them together.
#![allow(unsafe_code)]

use monoio::buf::IoVecBuf;

use crate::protocol::Reply;

/// The kernel takes no more pieces than this in one write.
const MAX_PIECES: usize = 1024;

pub struct Vectored {
    /// Owns what `pieces` point into, and is not touched while they exist.
    reply: Reply,
    pieces: Vec<libc::iovec>,
    /// The first piece that has bytes left.
    next: usize,
}

impl Vectored {
    pub fn new(reply: Reply) -> Self {
        let describe = |piece: &[u8]| libc::iovec {
            iov_base: piece.as_ptr().cast_mut().cast(),
            iov_len: piece.len(),
        };
        let pieces = reply.pieces().filter(|piece| !piece.is_empty()).map(describe).collect();
        Self { reply, pieces, next: 0 }
    }

    pub fn is_sent(&self) -> bool {
        self.next == self.pieces.len()
    }

    pub fn advance(&mut self, mut sent: usize) {
        while let Some(piece) = self.pieces.get_mut(self.next).filter(|_| sent > 0) {
            let step = sent.min(piece.iov_len);
            piece.iov_base = piece.iov_base.wrapping_byte_add(step);
            piece.iov_len -= step;
            sent -= step;
            self.next += usize::from(piece.iov_len == 0);
        }
    }

    pub fn into_reply(self) -> Reply {
        self.reply
    }
}

// SAFETY: the list and the bytes that it points to are on the heap and owned by this value, so they
// stay where they are when it moves. The runtime holds it for as long as the kernel reads them.
unsafe impl IoVecBuf for Vectored {
    fn read_iovec_ptr(&self) -> *const libc::iovec {
        self.pieces[self.next..].as_ptr()
    }

    fn read_iovec_len(&self) -> usize {
        (self.pieces.len() - self.next).min(MAX_PIECES)
    }
}
