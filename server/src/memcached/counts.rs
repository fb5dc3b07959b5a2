//! What `stats` counts of the port's commands.

use crate::server::Server;
use crate::shard::{Keyspace, ShardId};
use crate::stats::Counter;

#[derive(Clone, Copy)]
pub enum Event {
    GetHit,
    GetMiss,
    TouchHit,
    TouchMiss,
    DeleteHit,
    DeleteMiss,
    IncrHit,
    IncrMiss,
    DecrHit,
    DecrMiss,
    CasHit,
    CasMiss,
    CasConflict,
    Stored,
    NotStored,
    TooLarge,
    Flush,
    Admitted,
    NotAdmitted,
}

const EVENTS: usize = Event::NotAdmitted as usize + 1;

/// One core's.
#[derive(Default)]
#[repr(align(128))]
pub struct Counts([Counter; EVENTS]);

impl Counts {
    pub fn reset(&self) {
        self.0.iter().for_each(Counter::reset);
    }
}

impl Event {
    #[inline]
    pub fn note(self, db: &Keyspace<'_>) {
        self.note_at(db.server(), db.core());
    }

    #[inline]
    pub fn note_at(self, server: &Server, core: ShardId) {
        server.memcached.counts[core].0[self as usize].add(1);
    }

    pub fn total(self, server: &Server) -> u64 {
        server.memcached.counts.iter().map(|counts| counts.0[self as usize].get()).sum()
    }
}
