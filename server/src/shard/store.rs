//! A shard's data, and who must hear of changes to it.

use shale_engine::internal::{Db, Key, Shard};

use super::watches::Watches;

pub struct Store {
    pub engine: Shard,
    pub watches: Watches,
    /// The keys written, by database and hash, if this store stands in for their owners.
    pub changes: Option<Vec<(Db, u64)>>,
    /// Whether it was written since its executor last looked.
    pub is_dirty: bool,
    /// How many it has had. A flush counts for each key.
    pub writes: u64,
}

impl Store {
    pub fn new(engine: Shard) -> Box<Self> {
        Box::new(Self {
            engine,
            watches: Watches::default(),
            changes: None,
            is_dirty: false,
            writes: 0,
        })
    }

    pub fn is_scratch(&self) -> bool {
        self.changes.is_some()
    }

    /// Goes before every write to a key.
    #[inline(always)]
    pub fn before_write(&mut self, db: Db, key: Key<'_>) {
        self.engine.preserve(db, key);
    }

    /// Follows every write to a key.
    #[inline(always)]
    pub fn note_write(&mut self, db: Db, key: Key<'_>) {
        self.is_dirty = true;
        self.writes += 1;
        self.watches.note_write(db, key.hash);
        if let Some(changes) = &mut self.changes {
            changes.push((db, key.hash));
        }
    }

    pub fn flush(&mut self, db: Db) {
        self.writes += self.engine.db_stats(db).keys as u64;
        self.engine.flush(db);
        self.is_dirty = true;
    }

    pub fn swap(&mut self, a: Db, b: Db) {
        if a != b {
            self.watches
                .note_swap([a, b], |key| [a, b].iter().any(|&db| self.engine.contains(db, key)));
            self.engine.swap(a, b);
            (self.writes, self.is_dirty) = (self.writes + 1, true);
        }
    }
}
