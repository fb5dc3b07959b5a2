//! Builds the values of a shard's batches, and stores them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use shale_engine::internal::{Entry, Label, Pace, Room, Shard, wall_clock};

use super::Batch;
use crate::admin::StartError;
use crate::config::spelling;
use crate::rdb::{self, Fault, Head, Loaded, Reader};
use crate::server::Server;

/// How often a thread with nothing to do looks whether another needs it to evict.
const IDLE_INTERVAL: Duration = Duration::from_millis(1);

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
                Ok(batch) => batch.items().try_for_each(|item| self.take(server, shard, item))?,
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
        match rdb::load_or_empty(head.tag, input, server.block_limits()) {
            Ok(Loaded::String(it)) => {
                let label = Label { flags: head.flags, token: 0 };
                self.store(
                    server,
                    shard,
                    head,
                    key,
                    Entry { label, ..Entry::string(&it, deadline) },
                )
            }
            // Old versions of Redis could leave such keys, and new ones pass over them.
            Ok(Loaded::Collection(it)) if it.is_vacant() => Ok(()),
            Ok(Loaded::Collection(it)) => {
                self.store(server, shard, head, key, Entry { deadline, ..it.into_record().entry() })
            }
            Err(rdb::Error::Damaged) => Err(server.loading.failure(Fault::Damaged(head.offset))),
            Err(rdb::Error::TooLarge) if shard.forgo(deadline) => Ok(()),
            Err(rdb::Error::TooLarge) => Err(no_room(server)),
        }
    }

    fn store(
        &self,
        server: &Server,
        shard: &mut Shard,
        head: Head,
        key: &[u8],
        entry: Entry<'_>,
    ) -> Result<(), StartError> {
        while self.goes_on() {
            match shard.import(head.db, key, entry) {
                Room::Ready => break,
                Room::Full => return Err(no_room(server)),
                Room::Busy => help_others(server, shard),
            }
            thread::yield_now();
        }
        server.loading.keys.fetch_add(1, Relaxed);
        Ok(())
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
