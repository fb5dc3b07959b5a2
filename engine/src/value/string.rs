//! A string too large for a segment.

use std::ops::Deref;

use super::defrag::{Cost, reallocate};
use super::size_class;
use crate::heap::SHED_BYTES;

/// From this size on, an allocation has pages of its own.
pub(super) const OWN_PAGES_FROM: usize = 16 << 10;

/// Bytes on the heap.
#[derive(Default)]
pub struct Blob(Vec<u8>);

impl Blob {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        let mut blob = Vec::with_capacity(size_class(bytes.len()));
        blob.extend_from_slice(bytes);
        Self(blob)
    }

    /// An empty buffer to fill with `len` bytes and [adopt](Self::adopt), if it can be had.
    pub fn buffer_for(len: usize) -> Option<Vec<u8>> {
        let mut buffer = Vec::new();
        buffer.try_reserve_exact(size_class(len)).ok().map(|()| buffer)
    }

    /// It may be stored if it [is snug](Self::is_snug).
    pub fn adopt(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn into_buffer(self) -> Vec<u8> {
        self.0
    }

    /// Whether it has so little room to spare that its length is a fair charge.
    pub fn is_snug(&self) -> bool {
        self.would_be_snug(self.len())
    }

    fn would_be_snug(&self, len: usize) -> bool {
        (len..=size_class(len + len / 32)).contains(&self.0.capacity())
    }

    /// The memory that it takes. The unwritten pages of a large allocation take none.
    pub(crate) fn size(&self) -> usize {
        if self.len() < OWN_PAGES_FROM { self.0.capacity() } else { size_class(self.len()) }
    }

    /// Takes on new contents, if they fit with little to spare.
    pub(crate) fn overwrite(&mut self, bytes: &[u8]) -> bool {
        let fits = self.would_be_snug(bytes.len());
        if fits {
            self.0.clear();
            self.0.extend_from_slice(bytes);
        }
        fits
    }

    /// Writes at `offset`, padding with zeros up to it.
    pub(crate) fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let (len, end) = (self.len(), offset + bytes.len());
        if end > self.0.capacity() {
            // Growing by a share keeps a run of appends linear.
            self.move_to(size_class(end.max(len + len / 2)));
        }
        self.0.resize(end.max(len), 0);
        self.0[offset..end].copy_from_slice(bytes);
    }

    /// Gives the old pages up as it copies, so that a huge string is never resident twice.
    fn move_to(&mut self, capacity: usize) {
        let mut old = std::mem::replace(&mut self.0, Vec::with_capacity(capacity));
        for piece in old.chunks_mut(SHED_BYTES) {
            self.0.extend_from_slice(piece);
            if piece.len() == SHED_BYTES {
                shale_numa::discard(piece);
            }
        }
    }

    pub(crate) fn defragment(&mut self) -> Cost {
        reallocate(&mut self.0)
    }

    /// Gives up the last `len` bytes and their pages, and says whether any are left.
    pub(crate) fn shed(&mut self, len: usize) -> bool {
        let kept = self.len().saturating_sub(len);
        shale_numa::discard(&mut self.0[kept..]);
        self.0.truncate(kept);
        kept > 0
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Clone for Blob {
    fn clone(&self) -> Self {
        Self::new(self)
    }
}
