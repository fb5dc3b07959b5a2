//! Tells when one job goes round more large values than RAM holds. Each of its commands then
//! moves a whole value to the SSD and back, and nothing else can run meanwhile.

use ahash::AHashSet;

/// Loading a smaller value costs little more than any read.
const MIN_SIZE: usize = 64 << 10;
/// Beyond so many keys, every load counts as a first one.
const MAX_KEYS: usize = 1 << 16;
/// A job thrashes once it has loaded its values so many times, and this multiple of the limit.
const MAX_ROUNDS: usize = 8;
const MAX_LIMITS: usize = 4;

/// The loads that one job has blocked for.
#[derive(Default)]
pub(crate) struct Rereads {
    seen: AHashSet<u64>,
    first_bytes: usize,
    all_bytes: usize,
}

impl Rereads {
    pub fn note(&mut self, hash: u64, bytes: usize) {
        if bytes >= MIN_SIZE {
            self.all_bytes += bytes;
            if !self.seen.contains(&hash) {
                self.first_bytes += bytes;
                self.seen.extend((self.seen.len() < MAX_KEYS).then_some(hash));
            }
        }
    }

    pub fn is_thrashing(&self, limit: usize) -> bool {
        self.all_bytes > (self.first_bytes * MAX_ROUNDS).max(limit * MAX_LIMITS)
    }

    #[inline]
    pub fn forget(&mut self) {
        if self.all_bytes > 0 {
            *self = Self::default();
        }
    }
}
