//! The sources of scripts, by their SHA-1.
//!
//! A full cache drops scripts, so that no client can fill it for the others. Clients answer the
//! `NOSCRIPT` that follows by sending the source again.

use std::cmp::Reverse;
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
/// A client that has loaded more loses its scripts first. A larger script displaces only such scripts.
const SHARE: usize = MAX_SIZE / 8;
/// Dropping leaves this much room, since each time all cores must compile their scripts again.
const HEADROOM: usize = MAX_SIZE / 32;
/// A script that has been run outlasts this many more insertions than one that was only loaded.
const RUN_CREDIT: u64 = 1 << 20;
pub(super) const FULL: Error =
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
    /// The client whose SCRIPT LOAD has cached it.
    loader: Option<u64>,
    /// The cache's clock when a client last named it, plus any credit. 0 if only EVAL has brought it.
    wanted_at: AtomicU64,
}

impl Script {
    pub fn new(source: &[u8], loader: Option<u64>) -> Result<Self> {
        let conduct = Conduct::of_script(header::script_flags(source)?);
        if source.len() + OVERHEAD > MAX_SIZE {
            return Err(FULL);
        }
        Ok(Self { source: source.into(), conduct, loader, wanted_at: 0.into() })
    }

    pub fn size(&self) -> usize {
        self.source.len() + OVERHEAD
    }

    #[inline]
    fn note_wanted(&self, time: u64) {
        // The clock seldom moves, so most uses do not write to this line, which all cores read.
        if self.wanted_at.load(Relaxed) < time {
            self.wanted_at.store(time, Relaxed);
        }
    }
}

pub struct Cache {
    contents: Mutex<Contents>,
    /// Changes when a script is removed.
    version: AtomicU64,
    /// Counts the insertions, from 1.
    clock: AtomicU64,
    has_seen_headers: AtomicBool,
}

#[derive(Default)]
struct Contents {
    scripts: AHashMap<Sha, Arc<Script>>,
    size: usize,
}

impl Contents {
    /// Makes room for a script, if it may. The scripts that nobody has named go first.
    fn make_room(&mut self, new: &Script) {
        self.scripts.retain(|_, script| script.wanted_at.load(Relaxed) > 0);
        self.size = self.scripts.values().map(|script| script.size()).sum();
        if self.size + new.size() + HEADROOM <= MAX_SIZE {
            return;
        }
        let mut loaded = AHashMap::<_, usize>::new();
        self.scripts.values().for_each(|it| *loaded.entry(it.loader).or_default() += it.size());
        // The scripts of whoever is furthest beyond a share, and otherwise the least recently named.
        let rank = |(sha, script): (&Sha, &Arc<Script>)| {
            let excess = loaded[&script.loader].saturating_sub(SHARE);
            (Reverse(excess), script.wanted_at.load(Relaxed), sha.0)
        };
        let mut ranks: Vec<_> = self.scripts.iter().map(rank).collect();
        ranks.sort_unstable();
        for (.., sha) in ranks {
            if self.size + new.size() + 2 * HEADROOM <= MAX_SIZE {
                break;
            }
            let old = &self.scripts[&Sha(sha)];
            let held = loaded.entry(old.loader).or_default();
            if new.size() <= SHARE || old.loader != new.loader && *held > SHARE {
                *held -= old.size();
                self.size -= old.size();
                self.scripts.remove(&Sha(sha));
            }
        }
    }
}

impl Default for Cache {
    fn default() -> Self {
        let (contents, version) = (Mutex::default(), new_version().into());
        Self { contents, version, clock: 1.into(), has_seen_headers: false.into() }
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

    /// Whether a script is cached. If so, the client now counts on it.
    pub fn confirm(&self, sha: &Sha) -> bool {
        self.get(sha).inspect(|script| script.note_wanted(self.clock.load(Relaxed))).is_some()
    }

    /// Follows an EVALSHA.
    #[inline]
    pub(super) fn note_run(&self, script: &Script) {
        script.note_wanted(self.clock.load(Relaxed) + RUN_CREDIT);
    }

    /// Returns the cached script, which is another if a core was quicker. There is room for any
    /// script up to a client's share.
    pub(super) fn insert(&self, sha: Sha, script: &Arc<Script>) -> Option<Arc<Script>> {
        let mut contents = lock(&self.contents);
        if let Some(cached) = contents.scripts.get(&sha) {
            return Some(cached.clone());
        }
        let before = contents.size;
        if before + script.size() > MAX_SIZE {
            contents.make_room(script);
        }
        if contents.size != before {
            self.version.store(new_version(), Release);
        }
        if contents.size + script.size() > MAX_SIZE {
            return None;
        }
        if script.conduct.flags.is_some() {
            self.has_seen_headers.store(true, Relaxed);
        }
        let now = self.clock.fetch_add(1, Relaxed);
        if script.loader.is_some() {
            script.note_wanted(now);
        }
        contents.size += script.size();
        contents.scripts.insert(sha, script.clone());
        Some(script.clone())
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
