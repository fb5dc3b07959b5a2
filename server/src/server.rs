//! What all threads share.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Acquire};
use std::sync::{Arc, Mutex, OnceLock, Weak, mpsc};
use std::time::{Duration, Instant};

use crc::{CRC_16_XMODEM, Crc, Table};
use shale_engine::internal::{
    BlockLimits, Budget, Domain, Folder, Geometry, KeyHasher, Shard, Volume,
};

use crate::acl::Acl;
use crate::admin::{Samples, StartError};
use crate::clients::Clients;
use crate::cluster::{Cluster, SLOTS};
use crate::config::{self, Config, CurrentPolicy, IoBackend, Tunable, Tunables, Workers};
use crate::loading::Loading;
use crate::memcached::Memcached;
use crate::net::Tls;
use crate::scripts::Scripts;
use crate::shard::{
    Control, Defrag, Executor, Inbox, Lobby, MAX_VISIT, Message, ShardId, Sharing, Store,
};
use crate::snapshots::Snapshots;
use crate::stats::{Counter, SlowLog, Stats};

pub struct Server {
    pub config: Config,
    pub tunables: Tunables,
    pub scripts: Scripts,
    /// It has the current `maxmemory`, where `config` has the first.
    pub budget: Arc<Budget>,
    pub policy: CurrentPolicy,
    pub defrag: Defrag,
    pub hasher: KeyHasher,
    pub sharing: Sharing,
    /// With an SSD tier.
    pub folder: Option<Folder>,
    pub loading: Loading,
    pub is_loading: AtomicBool,
    /// From the request to stop on.
    pub is_draining: AtomicBool,
    /// Whether any key has been evicted in this run.
    pub has_evicted: AtomicBool,
    /// One for each shard.
    pub inboxes: Box<[Inbox]>,
    /// One for each shard, once its worker has started.
    pub executors: Box<[OnceLock<Weak<Mutex<Executor>>>]>,
    /// As configured, unless saved keys need more.
    pub databases: AtomicUsize,
    /// The most commands that a core runs for another shard at a time.
    pub max_visit: usize,
    /// The time between two pauses of a script.
    pub script_turn: Duration,
    pub lobby: Lobby,
    /// One for each shard.
    pub stats: Box<[Stats]>,
    /// The connections that each shard's worker has.
    pub connections: Box<[AtomicUsize]>,
    pub clients: Clients,
    pub last_client_id: AtomicU64,
    pub connections_received: Counter,
    pub connections_rejected: Counter,
    pub slowlog: SlowLog,
    pub samples: Samples,
    pub acl: Acl,
    pub tls: Tls,
    pub cluster: Option<Cluster>,
    pub snapshots: Snapshots,
    pub memcached: Memcached,
    pub backend: OnceLock<IoBackend>,
    pub started: Instant,
    pub run_id: String,
    /// To the main thread.
    pub stop: mpsc::Sender<Stop>,
}

pub struct Stop {
    pub reason: &'static str,
    pub saving: Saving,
}

/// What is kept for the next start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Saving {
    Nothing,
    /// The SSD tier, and a snapshot if there are rules for when to save one.
    AsConfigured,
    Everything,
}

impl Server {
    pub fn new(
        config: Config,
        inboxes: Box<[Inbox]>,
        stop: mpsc::Sender<Stop>,
    ) -> Result<Self, StartError> {
        let shards = inboxes.len();
        let acl = Acl::new(&config).map_err(StartError::Flag)?;
        let tls = Tls::new(&config).map_err(StartError::Flag)?;
        let cluster = Cluster::new(&config, shards).map_err(StartError::Flag)?;
        let memcached =
            Memcached::new(&config, shards, cluster.is_some()).map_err(StartError::Flag)?;
        let snapshots = Snapshots::new(&config, shards);
        let budget = Budget::new(config.maxmemory, shards)
            .map_err(|cause| StartError::Budget { shards, cause })?;
        let budget = Arc::new(budget.with_reach(config::ram().unwrap_or(0)));
        let loading = Loading::new(&config)?;
        let open = || {
            let geometry = Geometry::plan(config.ssd_size as u64, inboxes.len(), &budget)?;
            let domains = cluster.as_ref().and_then(Cluster::domains);
            let domains = domains.unwrap_or_else(|| vec![Domain::default(); shards]);
            let is_warm = loading.source().is_none();
            Folder::open(&config.dir, config.ssd_backend.into(), (&domains, geometry), is_warm)
        };
        let folder = (config.ssd_size > 0).then(open).transpose().map_err(|cause| match cause {
            shale_engine::Error::BudgetTooSmall { .. } => StartError::Budget { shards, cause },
            shale_engine::Error::SsdSize { .. } => StartError::SsdSize(cause),
            _ => StartError::Storage(cause),
        })?;
        Ok(Self {
            sharing: Sharing::new(&config, inboxes.len(), &budget),
            budget,
            policy: CurrentPolicy::new(config.maxmemory_policy),
            defrag: Defrag::new(shards),
            hasher: folder.as_ref().map_or_else(KeyHasher::default, |it| it.hasher.clone()),
            is_loading: (folder.is_some() || loading.source().is_some()).into(),
            loading,
            folder,
            executors: inboxes.iter().map(|_| OnceLock::new()).collect(),
            databases: config.databases.into(),
            max_visit: MAX_VISIT,
            script_turn: crate::scripts::TURN,
            lobby: Lobby::default(),
            stats: inboxes.iter().map(|_| Stats::default()).collect(),
            clients: Clients::new(inboxes.len()),
            connections: inboxes.iter().map(|_| AtomicUsize::new(0)).collect(),
            last_client_id: AtomicU64::new(0),
            connections_received: Counter::default(),
            connections_rejected: Counter::default(),
            slowlog: SlowLog::default(),
            samples: Samples::default(),
            acl,
            tls,
            cluster,
            snapshots,
            memcached,
            is_draining: AtomicBool::new(false),
            has_evicted: AtomicBool::new(false),
            backend: OnceLock::new(),
            tunables: Tunables::new(&config.tunables),
            scripts: Scripts::default(),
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

    /// `proto-max-bulk-len`.
    #[inline]
    pub fn max_string_len(&self) -> usize {
        self.tunables.get(Tunable::ProtoMaxBulkLen) as usize
    }

    pub fn databases(&self) -> usize {
        self.databases.load(Acquire)
    }

    pub fn workers(&self) -> Workers {
        Workers::new(self.shards(), self.config.maxmemory)
    }

    /// Each shard owns a run of this machine's Redis Cluster slots. Any shard finds that the key
    /// of another machine is absent.
    #[inline(always)]
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        match (self.shards(), &self.cluster) {
            (1, _) => 0,
            (shards, None) => usize::from(slot(key)) * shards / usize::from(SLOTS),
            (_, Some(_)) => self.home_of(key).unwrap_or(0),
        }
    }

    /// The same, unless another machine has the key's slot.
    #[inline(never)]
    pub fn home_of(&self, key: &[u8]) -> Option<ShardId> {
        match &self.cluster {
            Some(cluster) => cluster.shard_of(slot(key)),
            None => Some(self.shard_of(key)),
        }
    }

    /// Asks for all stores, at one point in the order of commands, on behalf of a thread that is no
    /// worker. None come if a script is busy.
    pub fn ask_for_stores(&self) -> mpsc::Receiver<Vec<Box<Store>>> {
        let (sender, receiver) = mpsc::channel();
        self.inboxes[0].send([Message::Control(Control::Surrender(sender))]);
        receiver
    }

    /// Gives each shard its store back, or a new one.
    pub fn return_stores(&self, stores: Vec<Box<Store>>) {
        for (inbox, store) in self.inboxes.iter().zip(stores) {
            inbox.send([Message::Return(store)]);
        }
    }

    #[inline]
    pub fn block_limits(&self) -> BlockLimits {
        let get = |tunable| self.tunables.get(tunable) as usize;
        BlockLimits {
            entries: get(Tunable::StreamNodeMaxEntries),
            bytes: get(Tunable::StreamNodeMaxBytes),
        }
    }

    pub fn connected_clients(&self) -> usize {
        self.connections.iter().map(|count| count.load(Acquire)).sum()
    }

    pub fn reset_stats(&self) {
        self.stats.iter().for_each(Stats::reset);
        self.connections_received.reset();
        self.connections_rejected.reset();
        self.clients.memory.evicted.reset();
        self.samples.reset();
        self.acl.reset_stats();
        self.snapshots.reset_stats();
        self.memcached.reset_stats();
    }

    pub fn is_loading(&self) -> bool {
        self.is_loading.load(Acquire)
    }

    pub fn volume(&self, id: ShardId) -> Option<&Volume> {
        self.folder.as_ref()?.volumes.get(id)
    }

    /// Each shard's part of the limit.
    pub fn ssd_write_limit(&self) -> Option<u64> {
        (self.config.ssd_write_limit > 0)
            .then(|| self.config.ssd_write_limit.div_ceil(self.shards()) as u64)
    }

    /// An empty store for shard `id`.
    pub fn new_store(&self, id: ShardId, node: Option<usize>) -> std::io::Result<Box<Store>> {
        let mut shard = self.new_shard(id, self.budget.clone(), node)?;
        self.sharing.attach(id, &mut shard);
        shard.keep_expired_while(self.clients.pause.flag());
        Ok(Store::new(shard))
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
pub fn slot(key: &[u8]) -> u16 {
    static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);
    // Without an early exit this compares sixteen bytes at a time.
    if key.iter().fold(false, |has_tag, &byte| has_tag | (byte == b'{')) {
        redis_protocol::redis_keyslot(key)
    } else {
        CRC.checksum(key) % SLOTS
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
