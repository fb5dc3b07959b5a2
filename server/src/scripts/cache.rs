//! The sources of scripts, by their SHA-1.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use ahash::AHashMap;

use super::header::{self, Conduct};
use super::{lock, new_version};
use crate::commands::{Error, Result};

const MAX_SIZE: usize = 32 << 20;
/// What a script counts for besides its source.
const OVERHEAD: usize = 512;
const FULL: Error =
    Error::Fixed("ERR The script cache is limited to 32 MiB. SCRIPT FLUSH empties it.");

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha(pub [u8; 40]);

impl Sha {
    pub fn of(bytes: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(bytes).digest().bytes();
        let nibble = |at: usize| digest[at / 2] >> (4 - at % 2 * 4) & 0xf;
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(nibble(at))]))
    }

    #[inline]
    pub fn parse(word: &[u8]) -> Option<Self> {
        let mut sha = Self(word.try_into().ok()?);
        sha.0.make_ascii_lowercase();
        Some(sha)
    }
}

pub struct Script {
    pub source: Box<[u8]>,
    pub conduct: Conduct,
    /// Whether a client counts on its being cached.
    is_wanted: AtomicBool,
}

impl Script {
    pub fn new(source: &[u8]) -> Result<Self> {
        let conduct = Conduct::of_script(header::script_flags(source)?);
        if source.len() + OVERHEAD > MAX_SIZE {
            return Err(FULL);
        }
        Ok(Self { source: source.into(), conduct, is_wanted: false.into() })
    }

    pub fn size(&self) -> usize {
        self.source.len() + OVERHEAD
    }

    #[inline]
    pub fn note_wanted(&self) {
        // Only the first use writes to a line that all cores read.
        if !self.is_wanted.load(Relaxed) {
            self.is_wanted.store(true, Relaxed);
        }
    }
}

pub struct Cache {
    contents: Mutex<Contents>,
    /// Changes when a script is removed.
    version: AtomicU64,
    has_seen_headers: AtomicBool,
}

#[derive(Default)]
struct Contents {
    scripts: AHashMap<Sha, Arc<Script>>,
    size: usize,
}

impl Default for Cache {
    fn default() -> Self {
        let (contents, version) = (Mutex::default(), new_version().into());
        Self { contents, version, has_seen_headers: false.into() }
    }
}

impl Cache {
    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    #[inline]
    pub(super) fn has_seen_headers(&self) -> bool {
        self.has_seen_headers.load(Relaxed)
    }

    pub(super) fn get(&self, sha: &Sha) -> Option<Arc<Script>> {
        lock(&self.contents).scripts.get(sha).cloned()
    }

    /// Whether a script is cached. If so, it stays.
    pub fn confirm(&self, sha: &Sha) -> bool {
        self.get(sha).inspect(|script| script.note_wanted()).is_some()
    }

    /// Returns the cached script, which is another if a core was quicker. A full cache first drops
    /// the scripts that nobody has asked for by SHA-1.
    pub(super) fn insert(&self, sha: Sha, script: Arc<Script>) -> Result<Arc<Script>> {
        let Contents { scripts, size } = &mut *lock(&self.contents);
        if let Some(cached) = scripts.get(&sha) {
            return Ok(cached.clone());
        }
        if *size + script.size() > MAX_SIZE {
            scripts.retain(|_, script| script.is_wanted.load(Relaxed));
            let kept = scripts.values().map(|script| script.size()).sum();
            if std::mem::replace(size, kept) != kept {
                self.version.store(new_version(), Release);
            }
        }
        if *size + script.size() > MAX_SIZE {
            return Err(FULL);
        }
        if script.conduct.flags.is_some() {
            self.has_seen_headers.store(true, Relaxed);
        }
        *size += script.size();
        scripts.insert(sha, script.clone());
        Ok(script)
    }

    pub fn flush(&self) {
        let mut contents = lock(&self.contents);
        *contents = Contents::default();
        self.version.store(new_version(), Release);
    }

    /// The number of scripts, and the memory that they count for.
    pub fn usage(&self) -> (usize, usize) {
        let contents = lock(&self.contents);
        (contents.scripts.len(), contents.size)
    }
}
