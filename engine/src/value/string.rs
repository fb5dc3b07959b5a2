//! A string too large for a segment.

use std::ops::Deref;

/// Bytes on the heap. Their pages return to the kernel when they are dropped, which the allocator
/// alone would not see to.
#[derive(Clone, Default)]
pub struct Blob(Vec<u8>);

impl Blob {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }

    pub(crate) fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Takes on new contents, if they fit with little to spare.
    pub(crate) fn overwrite(&mut self, bytes: &[u8]) -> bool {
        let fits = (bytes.len()..=bytes.len() + bytes.len() / 8).contains(&self.capacity());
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
            self.0.reserve_exact((end - len).max(len / 8));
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

impl Drop for Blob {
    fn drop(&mut self) {
        shale_numa::discard(&mut self.0);
    }
}
