//! Keys travel with their hash, so each is hashed once.

use std::hash::{BuildHasher, Hasher};

use siphasher::sip::SipHasher13;

/// A key and its hash under the [`KeyHasher`] of the shard that it is used with.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

impl Key<'_> {
    /// For keys of the usual lengths, a call of `memcmp` would cost more than the comparing.
    #[inline(always)]
    pub(crate) fn is(self, other: &[u8]) -> bool {
        #[inline(always)]
        fn ends_match<const N: usize>(a: &[u8], b: &[u8]) -> bool {
            a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
        }
        self.bytes.len() == other.len()
            && match other.len() {
                16..=32 => ends_match::<16>(self.bytes, other),
                8..16 => ends_match::<8>(self.bytes, other),
                _ => self.bytes == other,
            }
    }
}

/// Hashes keys. The default is seeded at random, so clients cannot aim for collisions.
#[derive(Clone, Debug, Default)]
pub struct KeyHasher {
    fast: ahash::RandomState,
    /// Takes the place of `fast`, whose values may change from build to build.
    portable: Option<SipHasher13>,
}

impl KeyHasher {
    /// A hasher that repeats from run to run.
    pub fn with_seed(seed: u64) -> Self {
        let fast = ahash::RandomState::with_seeds(seed, !seed, seed.rotate_left(32), 1);
        Self { fast, portable: None }
    }

    /// SipHash-1-3, for hashes that are stored.
    pub(crate) fn portable(seed: u128) -> Self {
        Self { portable: Some(SipHasher13::new_with_key(&seed.to_le_bytes())), ..Self::default() }
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        if let Some(portable) = &self.portable {
            return Key { bytes, hash: sip(portable, bytes) };
        }
        let mut hasher = self.fast.build_hasher();
        hasher.write(bytes);
        Key { bytes, hash: hasher.finish() }
    }
}

/// Kept out of the callers, most of which never need it.
#[inline(never)]
fn sip(hasher: &SipHasher13, bytes: &[u8]) -> u64 {
    hasher.hash(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_any_length_differ_by_any_one_byte() {
        for len in 0..70 {
            let bytes = Vec::from_iter(0..len);
            let key = Key { bytes: &bytes, hash: 0 };
            assert!(key.is(&bytes.clone()) && !key.is(&Vec::from_iter(0..=len)));
            for changed in 0..len {
                let other = Vec::from_iter((0..len).map(|it| if it == changed { 255 } else { it }));
                assert!(!key.is(&other), "byte {changed} of {len}");
            }
        }
    }
}
