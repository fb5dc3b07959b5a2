//! A string too large for a segment.

use std::ops::Deref;

/// Bytes on the heap.
#[derive(Default)]
pub struct Blob(Vec<u8>);

/// What an allocation of `len` bytes takes in an allocator with size classes: four to each
/// doubling, and whole pages from 16 KiB on. Asking for just that makes the charge exact.
fn size_class(len: usize) -> usize {
    len.next_multiple_of((len.next_power_of_two() / 8).clamp(16, 4096))
}

impl Blob {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        let mut blob = Vec::with_capacity(size_class(bytes.len()));
        blob.extend_from_slice(bytes);
        Self(blob)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Takes on new contents, if they fit with little to spare.
    pub(crate) fn overwrite(&mut self, bytes: &[u8]) -> bool {
        let fits =
            (bytes.len()..=size_class(bytes.len() + bytes.len() / 32)).contains(&self.capacity());
        if fits {
            self.0.clear();
            self.0.extend_from_slice(bytes);
        }
        fits
    }

    /// Writes at `offset`, padding with zeros up to it.
    pub(crate) fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let (len, end) = (self.len(), offset + bytes.len());
        if end > self.capacity() {
            // Growing by a share keeps a run of appends linear.
            self.0.reserve_exact(size_class(end.max(len + len / 8)) - len);
        }
        self.0.resize(end.max(len), 0);
        self.0[offset..end].copy_from_slice(bytes);
    }

    /// Gives up the last `len` bytes and their pages.
    pub(crate) fn shed(&mut self, len: usize) {
        let kept = self.len().saturating_sub(len);
        shale_numa::discard(&mut self.0[kept..]);
        self.0.truncate(kept);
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
