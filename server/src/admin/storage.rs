//! Loading the SSD tier at the start and saving it at the stop, on a thread for each shard.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed, Ordering::Release};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use shale_engine::Error;
use shale_engine::internal::{Folder, wall_clock};
use shale_numa::Placement;
use tracing::info;

use super::StartError;
use crate::config::Config;
use crate::server::{Server, Stop};
use crate::shard::{Control, Message, ShardId, Store};

const POLL_INTERVAL: Duration = Duration::from_millis(5);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// How long the commands in flight at a stop get to finish.
const SURRENDER_LIMIT: Duration = Duration::from_secs(60);

/// Whether the server starts by loading. The working directory is `--dir` by now.
pub fn has_data_to_load(config: &Config) -> bool {
    config.ssd_size > 0
}

/// Loads what the last run left. Returns false if the server was told to stop meanwhile.
pub fn load_all(
    server: &Arc<Server>,
    plan: &[Placement],
    stops: &mpsc::Receiver<Stop>,
) -> Result<bool, StartError> {
    let Some(folder) = &server.folder else { return Ok(true) };
    let mut loading = Loading::start(server, plan).map_err(StartError::cannot("start a thread"))?;
    while !loading.poll() {
        if let Ok(Stop { reason, .. }) = stops.recv_timeout(POLL_INTERVAL) {
            info!("{reason}: stopped while loading, with the saved keys intact");
            return Ok(false);
        }
    }
    loading.finish(server, folder).map(|()| true)
}

/// Meanwhile the workers have empty stores, and refuse the commands that need data.
struct Loading {
    threads: Vec<JoinHandle<Result<Box<Store>, Error>>>,
    keys: Arc<AtomicUsize>,
    started: Instant,
    reported: Instant,
}

impl Loading {
    pub fn start(server: &Arc<Server>, plan: &[Placement]) -> io::Result<Self> {
        info!("loading the SSD tier from {:?}", server.config.dir);
        let keys = Arc::new(AtomicUsize::new(0));
        let start = |(id, &placement): (ShardId, &Placement)| {
            let (server, keys) = (server.clone(), keys.clone());
            thread::Builder::new()
                .name(format!("load-{id}"))
                .spawn(move || load(&server, id, placement, &keys))
        };
        let threads = plan.iter().enumerate().map(start).collect::<io::Result<_>>()?;
        Ok(Self { threads, keys, started: Instant::now(), reported: Instant::now() })
    }

    /// Says whether it has ended, and logs its progress now and then.
    pub fn poll(&mut self) -> bool {
        if self.reported.elapsed() >= PROGRESS_INTERVAL {
            self.reported = Instant::now();
            info!("loaded {} keys so far", self.keys.load(Relaxed));
        }
        self.threads.iter().all(JoinHandle::is_finished)
    }

    pub fn finish(self, server: &Server, folder: &Folder) -> Result<(), StartError> {
        let stores = self.threads.into_iter().map(|thread| joined(thread.join()));
        let stores = stores.collect::<Result<Vec<_>, _>>().map_err(StartError::Storage)?;
        let lost: u64 = stores.iter().map(|store| store.engine.stats().evicted).sum();
        if lost > 0 {
            tracing::warn!(
                "{lost} keys were dropped, since --ssd-size and --maxmemory have no room for them"
            );
        }
        folder.begin_run().map_err(StartError::Storage)?;
        let keys: usize = stores.iter().map(|store| store.engine.keys()).sum();
        take_stores(server)?;
        server
            .inboxes
            .iter()
            .zip(stores)
            .for_each(|(inbox, store)| inbox.send([Message::Return(store)]));
        server.is_loading.store(false, Release);
        info!("loaded {keys} keys in {:.2?}", self.started.elapsed());
        Ok(())
    }
}

fn load(
    server: &Server,
    id: ShardId,
    placement: Placement,
    keys: &AtomicUsize,
) -> Result<Box<Store>, Error> {
    placement.pin();
    let mut store = server.new_store(id, placement.node)?;
    if let Some(volume) = server.volume(id) {
        store.engine.attach_tier(volume.file.clone(), volume.geometry(), server.ssd_write_limit());
        store.engine.set_time(wall_clock());
        store.engine.restore(
            volume,
            |key| server.shard_of(key) == id,
            |more| _ = keys.fetch_add(more, Relaxed),
        )?;
    }
    Ok(store)
}

/// A panic has ended the process before its thread can be joined.
fn joined<T, E>(outcome: thread::Result<Result<T, E>>) -> Result<T, E> {
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Takes all stores from their workers, at one point in the order of commands.
fn take_stores(server: &Server) -> Result<Vec<Box<Store>>, StartError> {
    let (sender, receiver) = mpsc::channel();
    server.inboxes[0].send([Message::Control(Control::Surrender(sender))]);
    receiver
        .recv_timeout(SURRENDER_LIMIT)
        .map_err(io::Error::other)
        .and_then(|stores| {
            if stores.is_empty() {
                Err(io::Error::other("a script is still running"))
            } else {
                Ok(stores)
            }
        })
        .map_err(StartError::cannot("halt the shards"))
}

/// The workers must still be running, to finish the transfers that they have begun.
pub fn save(server: &Server, folder: &Folder) -> Result<(), StartError> {
    let (mut stores, started) = (take_stores(server)?, Instant::now());
    let keys: usize = stores.iter().map(|store| store.engine.keys()).sum();
    info!("saving {keys} keys");
    let results: Vec<_> = thread::scope(|scope| {
        let pairs = stores.iter_mut().zip(&folder.volumes);
        let threads: Vec<_> =
            pairs.map(|(store, volume)| scope.spawn(|| store.engine.save(volume))).collect();
        threads.into_iter().map(|thread| joined(thread.join())).collect()
    });
    // The process is about to end, which frees them faster.
    std::mem::forget(stores);
    results
        .into_iter()
        .chain([folder.sync()])
        .collect::<Result<(), _>>()
        .map_err(StartError::Storage)?;
    info!("saved in {:.2?}", started.elapsed());
    Ok(())
}
