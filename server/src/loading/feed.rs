//! Reads the dump, and hands each shard its keys in batches.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};

use shale_engine::internal::wall_clock;
use tracing::{info, warn};

use super::admit_database;
use super::import::no_room;
use super::libraries::Libraries;
use crate::admin::StartError;
use crate::rdb::{Head, Item};
use crate::server::Server;
use crate::shard::ShardId;

/// For one batch of each shard. Each has one being filled, one waiting and one being imported.
const BATCH_MEMORY: usize = 1 << 20;
const BATCH_SIZES: (usize, usize) = (4 << 10, 128 << 10);
/// A value of this size is a batch of its own, and only one such is imported at a time.
const LARGE_VALUE: usize = 128 << 10;

#[derive(Default)]
pub struct Batch {
    /// Each with the lengths of its value and its key.
    heads: Vec<(Head, usize, usize)>,
    bytes: Vec<u8>,
    /// Its end tells the reader that a large value is out of the way.
    _receipt: Option<Sender<()>>,
}

impl Batch {
    /// Each with its key and its value.
    pub(super) fn items(&self) -> impl Iterator<Item = (Head, &[u8], &[u8])> {
        self.heads.iter().scan(&self.bytes[..], |rest, &(head, value_len, key_len)| {
            let (value, key) = rest.split_off(..value_len + key_len)?.split_at(value_len);
            Some((head, key, value))
        })
    }

    pub(super) fn len(&self) -> usize {
        self.heads.len()
    }

    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.heads[..])
    }
}

/// The keys that no shard gets.
#[derive(Default)]
struct LeftOut {
    expired: u64,
    foreign: u64,
    oversized: u64,
}

struct Feeder {
    shards: Vec<(Batch, SyncSender<Batch>)>,
    batch_size: usize,
    last_large: Option<Receiver<()>>,
}

/// Ends early and without an error if a shard has failed, since that has the cause.
pub fn feed(server: &Server, shards: Vec<SyncSender<Batch>>) -> Result<(), StartError> {
    let loading = &server.loading;
    let Some(mut dump) = loading.take_dump() else { return Ok(()) };
    if loading.has_twin {
        return Libraries::of(server, dump)?.register(server);
    }
    let (mut feeder, mut left_out) = (Feeder::new(shards), LeftOut::default());
    let (mut libraries, now) = (Libraries::default(), wall_clock());
    while let Some(item) = dump.next().map_err(|fault| loading.failure(fault))? {
        let is_expired = |head: &Head| head.deadline.is_some_and(|it| now > it);
        if let Item::Key(head, ..) = &item
            && !is_expired(head)
        {
            admit_database(server, head.db).map_err(|cause| loading.failure(cause))?;
        }
        match item {
            Item::Library(source) => libraries.push(server, source)?,
            Item::Key(head, ..) if is_expired(&head) => left_out.expired += 1,
            Item::Key(head, key, value) => match (server.home_of(key), value) {
                (None, _) => left_out.foreign += 1,
                (Some(shard), Some(value)) => {
                    let Some(()) = feeder.add(shard, head, key, value) else { return Ok(()) };
                }
                _ if server.policy.get().evictable().covers(head.deadline) => {
                    left_out.oversized += 1
                }
                _ => return Err(no_room(server)),
            },
        }
        loading.bytes.store(dump.offset(), Relaxed);
    }
    if (0..server.shards()).try_for_each(|shard| feeder.send(shard)).is_some() {
        libraries.register(server)?;
        left_out.report(dump.len() - dump.offset());
    }
    Ok(())
}

impl Feeder {
    fn new(shards: Vec<SyncSender<Batch>>) -> Self {
        Self {
            batch_size: (BATCH_MEMORY / shards.len()).clamp(BATCH_SIZES.0, BATCH_SIZES.1),
            shards: shards.into_iter().map(|sender| (Batch::default(), sender)).collect(),
            last_large: None,
        }
    }

    /// Returns `None` if the shard has given up.
    fn add(&mut self, shard: ShardId, head: Head, key: &[u8], value: &mut Vec<u8>) -> Option<()> {
        let (entry, is_large) = ((head, value.len(), key.len()), value.len() >= LARGE_VALUE);
        if is_large {
            self.send(shard)?;
            let (receipt, done) = mpsc::channel();
            self.last_large.replace(done).inspect(|earlier| _ = earlier.recv());
            self.shards[shard].0 =
                Batch { heads: Vec::new(), bytes: std::mem::take(value), _receipt: Some(receipt) };
        }
        let batch = &mut self.shards[shard].0;
        batch.heads.push(entry);
        batch.bytes.extend_from_slice(value);
        batch.bytes.extend_from_slice(key);
        if is_large || batch.size() >= self.batch_size { self.send(shard) } else { Some(()) }
    }

    fn send(&mut self, shard: ShardId) -> Option<()> {
        let (batch, sender) = &mut self.shards[shard];
        sender.send(std::mem::take(batch)).ok()
    }
}

impl LeftOut {
    fn report(&self, unread: u64) {
        let Self { expired, foreign, oversized } = *self;
        if expired > 0 {
            info!("{expired} keys of the dump have expired");
        }
        if foreign > 0 {
            info!(
                "{foreign} keys of the dump were left out, since other machines have their slots"
            );
        }
        if oversized > 0 {
            warn!("{oversized} keys were dropped, since each is larger than --maxmemory");
        }
        if unread > 0 {
            warn!("the {unread} bytes after the end of the dump were ignored");
        }
    }
}
