//! Keys travel with their hash, so each is hashed once.

use std::hash::{BuildHasher, Hasher};

/// A key and its hash under the [`KeyHasher`] of the shard that it is used with.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

/// Hashes keys. The default is seeded at random, so clients cannot aim for collisions.
#[derive(Clone, Debug, Default)]
pub struct KeyHasher(ahash::RandomState);

impl KeyHasher {
    /// A hasher that repeats from run to run.
    pub fn with_seed(seed: u64) -> Self {
        Self(ahash::RandomState::with_seeds(seed, !seed, seed.rotate_left(32), 1))
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let mut hasher = self.0.build_hasher();
        hasher.write(bytes);
        Key { bytes, hash: hasher.finish() }
    }
}
