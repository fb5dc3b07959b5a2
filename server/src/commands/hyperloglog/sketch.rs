//! The string that holds a HyperLogLog.
//!
//! | Bytes | Meaning |
//! | --- | --- |
//! | 0 to 3 | `HYLL` |
//! | 4 | 0 for [`dense`], 1 for [`sparse`] |
//! | 5 to 7 | Unused |
//! | 8 to 15 | A cached count, little-endian. Its top bit says that it is stale. |
//! | 16 on | The registers |

use smallvec::SmallVec;

use super::super::error::{Error, Result};
use super::estimate::{self, Observation, REGISTERS, Registers};
use super::sparse::{Editor, Raised};
use super::{CORRUPT, dense, sparse};

const HEADER_LEN: usize = 16;
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE_AT: usize = HEADER_LEN - 1;
const STALE: u8 = 0x80;

/// A string with a sound header. Damage to sparse registers shows once they are read.
#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    /// Sparse, with one run of zeros.
    pub const EMPTY: Self = Self(b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff");

    pub fn new(string: &'a [u8]) -> Result<Self> {
        let is_sound = string.starts_with(b"HYLL")
            && match string.get(ENCODING_AT) {
                Some(&DENSE) => string.len() == HEADER_LEN + dense::LEN,
                Some(&SPARSE) => string.len() >= HEADER_LEN,
                _ => false,
            };
        let error = Error::Fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");
        if is_sound { Ok(Self(string)) } else { Err(error) }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    fn body(self) -> &'a [u8] {
        &self.0[HEADER_LEN..]
    }

    fn cached_count(self) -> Option<i64> {
        let count = i64::from_le_bytes(*self.0[..HEADER_LEN].last_chunk()?);
        (self.0[STALE_AT] & STALE == 0).then_some(count)
    }

    pub fn count(self) -> Result<i64> {
        Ok(match self.cached_count() {
            Some(count) => count,
            None if self.is_dense() => {
                estimate::cardinality(&estimate::histogram(dense::groups(self.body())))
            }
            None => estimate::cardinality(&sparse::histogram(self.body())?),
        })
    }

    /// Raises each of `registers` to this sketch's value for it.
    pub fn merge_into(self, registers: &mut Registers) -> Result {
        if !self.is_dense() {
            return sparse::merge_into(self.body(), registers);
        }
        dense::merge_into(self.body(), registers);
        Ok(())
    }

    /// For a dense sketch: whether `observation` would change it.
    pub fn is_raised_by(self, observation: Observation) -> bool {
        dense::get(self.body(), observation.register) < observation.rank
    }

    /// For a dense sketch: the offset and bytes of one write that records `news`, if there are any.
    pub fn patch(self, news: &[Observation]) -> Option<(usize, SmallVec<[u8; 16]>)> {
        let offset = |it: &Observation| HEADER_LEN + dense::group_offset(it.register);
        let end = news.iter().map(offset).max()? + dense::GROUP_LEN;
        let has_cache = self.cached_count().is_some();
        let start = if has_cache { STALE_AT } else { news.iter().map(offset).min()? };
        let mut bytes = SmallVec::from_slice(&self.0[start..end]);
        if has_cache {
            bytes[0] |= STALE;
        }
        for observation in news {
            dense::raise(&mut bytes[offset(observation) - start..], *observation);
        }
        Some((start, bytes))
    }
}

/// A copy of a sketch that is being changed. It turns dense when it must.
pub struct Draft {
    string: Vec<u8>,
    editor: Editor,
}

impl Draft {
    pub fn new(sketch: Sketch<'_>, max_sparse_len: usize) -> Result<Self> {
        /// Room for a few more runs.
        const SPARE: usize = 32;
        if sketch.body().len() > sparse::MAX_LEN {
            return Err(CORRUPT);
        }
        let mut string = Vec::with_capacity(sketch.0.len() + SPARE);
        string.extend_from_slice(sketch.0);
        Ok(Self { string, editor: Editor::new(HEADER_LEN, max_sparse_len) })
    }

    /// Says whether the register was lower.
    pub fn raise(&mut self, observation: Observation) -> Result<bool> {
        if !Sketch(&self.string).is_dense() {
            match self.editor.raise(&mut self.string, observation)? {
                Raised::Yes => return Ok(true),
                Raised::No => return Ok(false),
                Raised::DoesNotFit => self.make_dense()?,
            }
        }
        let offset = HEADER_LEN + dense::group_offset(observation.register);
        Ok(dense::raise(&mut self.string[offset..], observation))
    }

    #[cold]
    fn make_dense(&mut self) -> Result {
        let mut registers = Box::new([0; REGISTERS]);
        Sketch(&self.string).merge_into(&mut registers).map(|()| self.set_dense(&registers))
    }

    /// Replaces all the registers.
    pub fn set_dense(&mut self, registers: &Registers) {
        self.string[ENCODING_AT] = DENSE;
        self.string.resize(HEADER_LEN + dense::LEN, 0);
        dense::encode(registers, &mut self.string[HEADER_LEN..]);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.string[STALE_AT] |= STALE;
        self.string
    }
}
