//! One snapshot, from the request to the outcome.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use shale_engine::internal::{Db, DbStats, Millis};

use super::queue::Queue;
use crate::scripts::Catalog;
use crate::server::Server;
use crate::shard::Store;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// BGSAVE, or a rule.
    Background,
    /// SAVE, or a stop.
    Awaited,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("FLUSHALL has called it off")]
    Flushed,
    #[error("the server is stopping")]
    Stopping,
    #[error("a script is still running")]
    Busy,
    #[error("{0}")]
    Fault(String),
}

/// What a snapshot has besides the keys.
pub struct Moment {
    pub time: Millis,
    /// The databases that have keys.
    pub sizes: BTreeMap<Db, DbStats>,
    pub functions: Arc<Catalog>,
    pub memory: usize,
    /// How many changes there had been since the start.
    pub changes: u64,
}

pub struct Job {
    pub cause: Cause,
    pub started: Instant,
    pub(super) queue: Arc<Queue>,
    pub(super) moment: OnceLock<Moment>,
    pub(super) keys_written: AtomicUsize,
    pub(super) is_given_up: AtomicBool,
    pub outcome: OnceLock<Result<(), Failure>>,
}

impl Job {
    pub(super) fn new(cause: Cause) -> Self {
        let (queue, moment, keys_written, is_given_up, outcome) = Default::default();
        Self { cause, started: Instant::now(), queue, moment, keys_written, is_given_up, outcome }
    }

    /// How many keys a database had at its moment. None, before that.
    pub fn keys_in(&self, db: Db) -> usize {
        self.moment.get().and_then(|moment| moment.sizes.get(&db)).map_or(0, |size| size.keys)
    }

    /// Fixes its point in the order of commands, which is that of the loan of all `stores`.
    pub(super) fn capture(
        &self,
        server: &Server,
        stores: &mut [Box<Store>],
        time: Millis,
        function_changes: u64,
    ) -> &Moment {
        self.moment.get_or_init(|| {
            for (shard, store) in stores.iter_mut().enumerate() {
                store.engine.begin_capture(time, self.queue.sink_for(shard));
            }
            Moment {
                time,
                sizes: DbStats::totals(stores.iter().flat_map(|store| store.engine.db_sizes())),
                functions: server.scripts.functions.catalog(),
                memory: server.budget.used(),
                changes: function_changes + stores.iter().map(|store| store.writes).sum::<u64>(),
            }
        })
    }
}
