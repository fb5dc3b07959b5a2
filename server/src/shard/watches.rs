//! The keys that clients WATCH on one shard.
//!
//! A watched key has a count of its writes. Expiry, eviction and flushing do not count: they can
//! only remove a key, which EXEC sees by looking. A client ends its watch by dropping it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::AHashMap;
use shale_engine::internal::{Db, Key};

/// How many keys one tick checks for having no watcher left.
const CHECKS_PER_TICK: usize = 2048;

struct Watched {
    key: Box<[u8]>,
    /// Read by a client only after a message from this shard, or a proof that no write has been
    /// posted since one. That orders the accesses.
    writes: AtomicU64,
}

/// One client's watch on one key.
pub struct Watch {
    pub db: Db,
    watched: Arc<Watched>,
    writes: u64,
    existed: bool,
}

impl Watch {
    pub fn key(&self) -> &[u8] {
        &self.watched.key
    }

    /// Whether the key has changed, given whether it exists now.
    pub fn is_broken(&self, exists: bool) -> bool {
        self.watched.writes.load(Relaxed) != self.writes || exists != self.existed
    }
}

#[derive(Default)]
pub struct Watches {
    by_hash: AHashMap<(Db, u64), Arc<Watched>>,
    /// The same keys, in the order to check them in.
    rota: VecDeque<(Db, u64)>,
}

impl Watches {
    pub fn watch(&mut self, db: Db, key: Key<'_>, exists: bool) -> Watch {
        // Checking more than is added keeps the abandoned ones in proportion.
        self.check(2);
        let watched = self.by_hash.entry((db, key.hash)).or_insert_with(|| {
            self.rota.push_back((db, key.hash));
            Arc::new(Watched { key: key.bytes.into(), writes: AtomicU64::new(0) })
        });
        Watch {
            db,
            watched: watched.clone(),
            writes: watched.writes.load(Relaxed),
            existed: exists,
        }
    }

    #[inline]
    pub fn note_write(&self, db: Db, hash: u64) {
        if !self.rota.is_empty()
            && let Some(watched) = self.by_hash.get(&(db, hash))
        {
            watched.writes.fetch_add(1, Relaxed);
        }
    }

    /// A swap changes the keys that exist on either side.
    pub fn note_swap(&self, databases: [Db; 2], mut exists: impl FnMut(Key<'_>) -> bool) {
        for (&(db, hash), watched) in &self.by_hash {
            if databases.contains(&db) && exists(Key { bytes: &watched.key, hash }) {
                watched.writes.fetch_add(1, Relaxed);
            }
        }
    }

    pub fn forget_abandoned(&mut self) {
        self.check(CHECKS_PER_TICK);
        if self.rota.is_empty() {
            *self = Self::default();
        }
    }

    fn check(&mut self, count: usize) {
        for _ in 0..count.min(self.rota.len()) {
            let Some(id) = self.rota.pop_front() else { break };
            if self.by_hash.get(&id).is_some_and(|watched| Arc::strong_count(watched) > 1) {
                self.rota.push_back(id);
            } else {
                self.by_hash.remove(&id);
            }
        }
    }
}
