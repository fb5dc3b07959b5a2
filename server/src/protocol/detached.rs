//! A long argument that is received into memory of its own, so that a store can keep it uncopied.

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use shale_engine::internal::Blob;

/// A shorter one is cheaper to copy. A longer one would be too much for a connection to keep.
pub const DETACHED_LENS: RangeInclusive<usize> = 128 << 10..=16 << 20;

#[derive(Clone)]
pub struct Detached {
    /// Its place among the arguments of its request.
    pub(super) number: usize,
    pub value: Arc<Blob>,
    /// The stored value that it replaced. Reusing that spares the next one its page faults.
    displaced: OnceLock<Arc<Blob>>,
}

impl Detached {
    pub(super) fn new(number: usize, bytes: Vec<u8>) -> Box<Self> {
        Box::new(Self { number, value: Arc::new(Blob::adopt(bytes)), displaced: OnceLock::new() })
    }

    /// Whether `bytes` are this argument, and a store may share them.
    #[inline]
    pub fn can_stand_for(&self, bytes: &[u8]) -> bool {
        std::ptr::eq(bytes, &self.value[..]) && self.value.is_snug()
    }

    pub fn displace(&self, old: &Arc<Blob>) {
        if DETACHED_LENS.contains(&old.len()) {
            self.displaced.get_or_init(|| old.clone());
        }
    }

    /// The memory that nobody needs any more, once its request has run.
    pub(super) fn into_spare(self) -> Option<Vec<u8>> {
        let blobs = [Some(self.value), self.displaced.into_inner()];
        blobs.into_iter().flatten().find_map(Arc::into_inner).map(Blob::into_buffer)
    }
}
