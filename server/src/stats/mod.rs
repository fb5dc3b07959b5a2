//! What each core counts. Any thread may read it.

mod commands;
mod histogram;
mod pulse;
mod slowlog;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use commands::{CommandCounts, CommandTotals};
pub use histogram::Latencies;
pub use pulse::{Pulse, Wait};
use shale_engine::internal::{self as engine, Db, DbStats, Shard, TierStats};
pub use slowlog::{SlowEntry, SlowLog};

use crate::commands::{Command, Error, OUT_OF_MEMORY};
use crate::locks::lock;
use crate::protocol::Reply;

/// Scripts choose their errors' codes, so their further ones are only part of the total.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_LEN: usize = 32;

/// A count that one thread adds to, so adding needs no locked instruction.
#[derive(Default)]
pub struct Counter {
    count: AtomicU64,
    /// The count at the last reset, which another thread may make.
    base: AtomicU64,
}

impl Counter {
    #[inline]
    pub fn add(&self, amount: usize) {
        self.count.store(self.count.load(Relaxed) + amount as u64, Relaxed);
    }

    /// For a count that several threads add to.
    pub fn add_shared(&self, amount: usize) {
        self.count.fetch_add(amount as u64, Relaxed);
    }

    /// For an amount that rises and falls, and is never reset.
    pub fn set(&self, amount: usize) {
        self.count.store(amount as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.count.load(Relaxed).saturating_sub(self.base.load(Relaxed))
    }

    pub fn reset(&self) {
        self.base.store(self.count.load(Relaxed), Relaxed);
    }
}

/// What a shard holds.
#[derive(Clone, Default)]
pub struct Inventory {
    pub shard: usize,
    pub memory: usize,
    /// The part of that which is items.
    pub item_memory: usize,
    /// Those that have keys.
    pub databases: Vec<(Db, DbStats)>,
    /// What the indexes of those take.
    pub index_memory: Vec<(Db, usize)>,
    pub engine: engine::Stats,
    pub tier: Option<TierStats>,
}

impl Inventory {
    pub fn of(shard: &Shard) -> Self {
        Self {
            shard: shard.number_in_budget(),
            memory: shard.memory(),
            item_memory: shard.item_memory(),
            index_memory: shard.db_sizes().map(|(db, _)| (db, shard.index_memory(db))).collect(),
            databases: shard.db_sizes().collect(),
            engine: shard.stats(),
            tier: shard.tier_stats(),
        }
    }

    pub fn keys(&self) -> usize {
        self.databases.iter().map(|(_, size)| size.keys).sum()
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Stats {
    /// Requests, whether or not they were run.
    pub commands: Counter,
    pub hits: Counter,
    pub misses: Counter,
    pub bytes_in: Counter,
    pub bytes_out: Counter,
    pub remote_commands: Counter,
    pub shard_messages: Counter,
    pub shard_wakeups: Counter,
    pub replica_hits: Counter,
    pub replica_fills: Counter,
    pub replica_invalidations: Counter,
    pub replica_bytes: Counter,
    pub miss_filter_hits: Counter,
    pub errors: Counter,
    pub closed_at_input_limit: Counter,
    pub closed_at_output_limit: Counter,
    pub by_command: CommandCounts,
    pub errors_by_code: Mutex<BTreeMap<String, u64>>,
    /// As of its last tick, for those who must not wait for it.
    pub inventory: Mutex<Inventory>,
    pub pulse: Mutex<Pulse>,
}

impl Stats {
    /// Counts a hit or a miss.
    #[inline(always)]
    pub fn lookup<T>(&self, found: Option<T>) -> Option<T> {
        if found.is_some() { &self.hits } else { &self.misses }.add(1);
        found
    }

    /// Counts and writes the error of a command that ran.
    #[cold]
    pub fn fail(&self, command: &Command, error: &Error, reply: &mut Reply) {
        self.note_failure(command, error);
        error.write(command.name, reply);
    }

    #[cold]
    pub fn note_failure(&self, command: &Command, error: &Error) {
        let counts = self.by_command.of(command);
        if *error == OUT_OF_MEMORY { &counts.out_of_memory } else { &counts.failed }.add(1);
        self.note_error(&error.message(command.name));
    }

    /// Counts and writes the error of a request that was not run.
    #[cold]
    pub fn reject(&self, command: Option<&Command>, error: &Error, reply: &mut Reply) {
        self.note_rejection(command, error);
        error.write(command.map_or("", |it| it.name), reply);
    }

    #[cold]
    pub fn note_rejection(&self, command: Option<&Command>, error: &Error) {
        command.inspect(|command| self.by_command.of(command).rejected.add(1));
        self.note_error(&error.message(""));
    }

    /// Counts an error reply, whose first word is its code.
    #[cold]
    pub fn note_error(&self, message: &[u8]) {
        self.note_code(message, usize::MAX);
    }

    /// The same for one that a script has made up, which cannot crowd out the server's few codes.
    #[cold]
    pub fn note_script_error(&self, message: &[u8]) {
        self.note_code(message, MAX_ERROR_CODES);
    }

    fn note_code(&self, message: &[u8], max_codes: usize) {
        self.errors.add(1);
        let code = memchr::memchr(b' ', &message[..message.len().min(MAX_CODE_LEN)])
            .map_or(&b"ERR"[..], |end| &message[..end]);
        // It becomes part of a field's name in INFO, and a label of a metric.
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"#:,=\"\\".contains(byte);
        let code: String =
            code.iter().map(|it| if is_plain(it) { *it as char } else { '_' }).collect();
        let mut counts = lock(&self.errors_by_code);
        if counts.len() < max_codes || counts.contains_key(&code) {
            *counts.entry(code).or_default() += 1;
        }
    }

    pub fn reset(&self) {
        let Self {
            commands,
            hits,
            misses,
            bytes_in,
            bytes_out,
            remote_commands,
            shard_messages,
            shard_wakeups,
            replica_hits,
            replica_fills,
            replica_invalidations,
            replica_bytes: _,
            miss_filter_hits,
            errors,
            closed_at_input_limit,
            closed_at_output_limit,
            by_command,
            errors_by_code,
            inventory: _,
            pulse: _,
        } = self;
        [commands, hits, misses, bytes_in, bytes_out, errors].into_iter().for_each(Counter::reset);
        [remote_commands, replica_hits, replica_fills, replica_invalidations]
            .into_iter()
            .for_each(Counter::reset);
        [
            shard_messages,
            shard_wakeups,
            miss_filter_hits,
            closed_at_input_limit,
            closed_at_output_limit,
        ]
        .into_iter()
        .for_each(Counter::reset);
        by_command.reset();
        lock(errors_by_code).clear();
    }
}
