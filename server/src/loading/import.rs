//! Builds the values of a shard's batches, and stores them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use shale_engine::internal::{Db, Entry, Label, Pace, Room, Shard, wall_clock};

use super::Batch;
use crate::admin::StartError;
use crate::config::spelling;
use crate::rdb::{self, Fault, Head, Loaded, Reader};
use crate::server::Server;

/// How often a thread with nothing to do looks whether another needs it to evict.
const IDLE_INTERVAL: Duration = Duration::from_millis(1);
/// How often a thread that waits for another to evict asks again.
const ROOM_INTERVAL: Duration = Duration::from_micros(100);

/// What the shards' threads share.
pub struct Import {
    /// How many still have keys to store.
    busy: AtomicUsize,
    has_failed: AtomicBool,
}

impl Import {
    pub fn new(shards: usize) -> Self {
        Self { busy: shards.into(), has_failed: false.into() }
    }

    pub fn give_up(&self) {
        self.has_failed.store(true, Relaxed);
    }

    fn goes_on(&self) -> bool {
        !self.has_failed.load(Relaxed)
    }

    /// Returns when all shards have their keys, or one has failed.
    pub fn run(
        &self,
        server: &Server,
        shard: &mut Shard,
        batches: Receiver<Batch>,
    ) -> Result<(), StartError> {
        shard.begin_import();
        while self.goes_on() {
            match batches.recv_timeout(IDLE_INTERVAL) {
                Ok(batch) => {
                    batch.items().try_for_each(|item| self.take(server, shard, item))?;
                    server.loading.keys.fetch_add(batch.len(), Relaxed);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            help_others(server, shard);
        }
        drop(batches);
        self.busy.fetch_sub(1, Relaxed);
        while self.goes_on() && self.busy.load(Relaxed) > 0 {
            help_others(server, shard);
            thread::sleep(IDLE_INTERVAL);
        }
        shard.end_import();
        Ok(())
    }

    fn take(
        &self,
        server: &Server,
        shard: &mut Shard,
        (head, key, value): (Head, &[u8], &[u8]),
    ) -> Result<(), StartError> {
        let (fits, deadline) = (|bytes| bytes <= server.budget.limit(), head.deadline);
        let input = &mut Reader::within(value, &fits);
        let mut store = |entry: Entry<'_>| {
            let is_stored = self.store(server, shard, (head.db, key), Entry { deadline, ..entry });
            is_stored.then_some(()).ok_or_else(|| no_room(server))
        };
        let label = Label { flags: head.flags, token: 0 };
        match rdb::load_or_empty(head.tag, input, server.block_limits()) {
            Ok(Loaded::String(it)) => store(Entry { label, ..Entry::string(&it, None) }),
            // Old versions of Redis could leave such keys, and new ones pass over them.
            Ok(Loaded::Collection(it)) if it.is_vacant() => Ok(()),
            Ok(Loaded::Collection(it)) => store(it.into_record().entry()),
            Err(rdb::Error::Damaged) => Err(server.loading.failure(Fault::Damaged(head.offset))),
            Err(rdb::Error::TooLarge) if shard.forgo(deadline) => Ok(()),
            Err(rdb::Error::TooLarge) => Err(no_room(server)),
        }
    }

    /// Returns false if it may not be dropped and has no room.
    fn store(
        &self,
        server: &Server,
        shard: &mut Shard,
        (db, key): (Db, &[u8]),
        entry: Entry<'_>,
    ) -> bool {
        while self.goes_on() {
            let outlook = server.budget.outlook();
            match shard.import(db, key, entry) {
                Room::Busy => help_others(server, shard),
                room => return room == Room::Ready,
            }
            if server.budget.outlook() == outlook {
                thread::sleep(ROOM_INTERVAL);
            }
        }
        true
    }
}

/// Tells the other shards what this one could evict, and does so if they are waiting for that.
fn help_others(server: &Server, shard: &mut Shard) {
    shard.set_time(wall_clock());
    shard.settle();
    while server.budget.has_waiters() && shard.maintain(Pace::Turn) {}
}

pub(super) fn no_room(server: &Server) -> StartError {
    let remedy = match server.folder {
        Some(_) => "raise --maxmemory or --ssd-size",
        None => "raise --maxmemory, or add an SSD tier with --ssd-size",
    };
    let policy = spelling(server.policy.get());
    server.loading.failure(format!("its keys do not fit, and {policy} may not drop them; {remedy}"))
}
