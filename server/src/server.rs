//! What all threads share.

use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Instant;

use crc::{CRC_16_XMODEM, Crc, Table};
use shale_engine::internal::{Budget, KeyHasher, Shard};

use crate::admin::Stats;
use crate::config::{Config, IoBackend};
use crate::shard::{Inbox, ShardId, Sharing};

const CLUSTER_SLOTS: usize = 16384;

pub struct Server {
    pub config: Config,
    pub budget: Arc<Budget>,
    pub hasher: KeyHasher,
    pub sharing: Sharing,
    /// One for each shard.
    pub inboxes: Box<[Inbox]>,
    /// One for each shard.
    pub stats: Box<[Stats]>,
    /// The connections that each shard's worker has.
    pub clients: Box<[AtomicUsize]>,
    pub connections_received: AtomicU64,
    pub connections_rejected: AtomicU64,
    pub backend: OnceLock<IoBackend>,
    pub started: Instant,
    pub run_id: String,
    /// Takes the reason for stopping to the main thread.
    pub stop: mpsc::Sender<&'static str>,
}

impl Server {
    pub fn new(
        config: Config,
        inboxes: Box<[Inbox]>,
        stop: mpsc::Sender<&'static str>,
    ) -> Result<Self, shale_engine::Error> {
        let budget = Arc::new(Budget::new(config.maxmemory, inboxes.len())?);
        Ok(Self {
            sharing: Sharing::new(&config, inboxes.len(), &budget),
            budget,
            hasher: KeyHasher::default(),
            stats: inboxes.iter().map(|_| Stats::default()).collect(),
            clients: inboxes.iter().map(|_| AtomicUsize::new(0)).collect(),
            connections_received: AtomicU64::new(0),
            connections_rejected: AtomicU64::new(0),
            backend: OnceLock::new(),
            started: Instant::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            config,
            inboxes,
            stop,
        })
    }

    #[inline]
    pub fn shards(&self) -> usize {
        self.inboxes.len()
    }

    /// Each shard owns a contiguous range of Redis Cluster slots.
    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        match self.shards() {
            1 => 0,
            shards => usize::from(slot(key)) * shards / CLUSTER_SLOTS,
        }
    }

    pub fn connected_clients(&self) -> usize {
        self.clients.iter().map(|count| count.load(std::sync::atomic::Ordering::Acquire)).sum()
    }

    pub fn new_shard(
        &self,
        id: ShardId,
        budget: Arc<Budget>,
        node: Option<usize>,
    ) -> std::io::Result<Shard> {
        Shard::new(id, budget, self.hasher.clone(), self.config.tuning(), node)
    }
}

/// A key's Redis Cluster slot. redis-protocol's sum takes a byte at a time, several times as long.
#[inline]
fn slot(key: &[u8]) -> u16 {
    static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);
    // Without an early exit this compares sixteen bytes at a time.
    if key.iter().fold(false, |has_tag, &byte| has_tag | (byte == b'{')) {
        redis_protocol::redis_keyslot(key)
    } else {
        CRC.checksum(key) % CLUSTER_SLOTS as u16
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn slots_are_those_of_redis_cluster() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in 0..500 {
            let key: Vec<_> = (0..len % 50).map(|_| rng.u8(..)).collect();
            assert_eq!(super::slot(&key), redis_protocol::redis_keyslot(&key));
        }
        assert_eq!([&b"123456789"[..], b"x{123456789}"].map(super::slot), [0x31c3; 2]);
    }
}
