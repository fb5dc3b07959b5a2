//! Loading at the start, and saving the SSD tier at the stop, on a thread for each shard.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use shale_engine::internal::{Folder, Millis, wall_clock};
use shale_numa::Placement;
use tracing::{info, warn};

use super::StartError;
use super::lifecycle::{TICK, broadcast};
use crate::cluster::Cluster;
use crate::loading::{self, Batch, Import};
use crate::server::{Server, Stop};
use crate::shard::{Control, ShardId, Store};

const POLL_INTERVAL: Duration = Duration::from_millis(5);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// How long the commands in flight at a stop get to finish.
const SURRENDER_LIMIT: Duration = Duration::from_secs(60);
/// The thread that reads the dump also runs the code of its libraries.
const STACK_SIZE: usize = 8 << 20;

type Task<T> = JoinHandle<Result<T, StartError>>;
/// The reader of the dump, and the shards.
type Tasks = (Task<()>, Vec<Task<Box<Store>>>);

/// Loads what the last run left. Returns false if the server was told to stop meanwhile.
///
/// Until then the workers have empty stores, and refuse the commands that need data.
pub fn load_all(
    server: &Arc<Server>,
    plan: &[Placement],
    stops: &Receiver<Stop>,
) -> Result<bool, StartError> {
    if !server.is_loading() {
        return Ok(true);
    }
    let started = Instant::now();
    let stores = fill_stores(server, plan, stops);
    if !matches!(stores, Ok(Some(_))) {
        server.folder.iter().for_each(Folder::abandon);
    }
    let Some(stores) = stores? else { return Ok(false) };
    if let Some(folder) = &server.folder {
        let noted = server.loading.keep_time_of_images(&server.config);
        noted.map_err(StartError::cannot(format!("write in {:?}", server.config.dir)))?;
        folder.begin_run().map_err(StartError::Storage)?;
        folder.reserve_images(server.budget.limit());
        loading::reserve_note_of_stop(&server.config);
    }
    let keys: usize = stores.iter().map(|store| store.engine.keys()).sum();
    take_stores(server)?;
    server.return_stores(stores);
    server.is_loading.store(false, Release);
    info!("loaded {keys} keys in {:.2?}", started.elapsed());
    Ok(true)
}

fn fill_stores(
    server: &Arc<Server>,
    plan: &[Placement],
    stops: &Receiver<Stop>,
) -> Result<Option<Vec<Box<Store>>>, StartError> {
    match server.loading.source() {
        Some(path) => info!("loading {path:?}"),
        None => info!("loading the SSD tier from {:?}", server.config.dir),
    }
    let (reader, shards) = start(server, plan).map_err(StartError::cannot("start a thread"))?;
    let (mut ticked, mut reported) = (Instant::now(), Instant::now());
    while !(reader.is_finished() && shards.iter().all(JoinHandle::is_finished)) {
        if let Ok(Stop { reason, .. }) = stops.recv_timeout(POLL_INTERVAL) {
            info!("{reason}: stopped while loading, with the saved keys intact");
            return Ok(None);
        }
        // Clients are connected already, and their timeouts go by the ticks.
        if ticked.elapsed() >= TICK {
            ticked = Instant::now();
            broadcast(server, || Control::Tick);
        }
        if reported.elapsed() >= PROGRESS_INTERVAL {
            reported = Instant::now();
            info!("loaded {} keys so far", server.loading.keys.load(Relaxed));
        }
    }
    // The shards come first, since they are behind the reader and so see the first damage.
    let stores = shards.into_iter().map(|it| joined(it.join())).collect::<Result<Vec<_>, _>>()?;
    joined(reader.join())?;
    review(server, &stores).map(|()| Some(stores))
}

fn start(server: &Arc<Server>, plan: &[Placement]) -> io::Result<Tasks> {
    let (import, mut senders, mut shards) = (Arc::new(Import::new(plan.len())), vec![], vec![]);
    for (id, placement) in plan.iter().cloned().enumerate() {
        let (server, import, (sender, batches)) =
            (server.clone(), import.clone(), mpsc::sync_channel(1));
        senders.push(sender);
        shards.push(thread::Builder::new().name(format!("load-{id}")).spawn(move || {
            fill(&server, (id, placement), &import, batches).inspect_err(|_| import.give_up())
        })?);
    }
    let server = server.clone();
    let read = move || loading::feed(&server, senders).inspect_err(|_| import.give_up());
    Ok((thread::Builder::new().name("load".into()).stack_size(STACK_SIZE).spawn(read)?, shards))
}

fn fill(
    server: &Server,
    (id, placement): (ShardId, Placement),
    import: &Import,
    batches: Receiver<Batch>,
) -> Result<Box<Store>, StartError> {
    placement.pin();
    let mut store =
        server.new_store(id, placement.node).map_err(StartError::cannot("map memory"))?;
    store.engine.set_time(wall_clock());
    if let Some(volume) = server.volume(id) {
        store.engine.attach_tier(volume.file.clone(), volume.geometry(), server.ssd_write_limit());
        let is_mine = |key: &[u8]| server.home_of(key) == Some(id);
        let count = |more| _ = server.loading.keys.fetch_add(more, Relaxed);
        store.engine.restore(volume, is_mine, count).map_err(StartError::Storage)?;
    }
    if server.loading.source().is_some() {
        import.run(server, &mut store.engine, batches)?;
    }
    Ok(store)
}

/// Says what was left behind, and refuses what cannot be served.
fn review(server: &Server, stores: &[Box<Store>]) -> Result<(), StartError> {
    let highest = stores.iter().flat_map(|store| store.engine.db_sizes()).map(|(db, _)| db).max();
    loading::admit_database(server, highest.unwrap_or(0))
        .map_err(|cause| StartError::cannot("load the SSD tier")(io::Error::other(cause)))?;
    let tiers = stores.iter().filter_map(|store| store.engine.tier_stats());
    if tiers.map(|it| it.errors).chain(server.folder.iter().map(|it| it.errors)).any(|it| it > 0) {
        server.loading.accept_losses()?;
    }
    if server.folder.as_ref().is_some_and(Folder::is_copying)
        && server.cluster.as_ref().is_some_and(Cluster::spans_machines)
    {
        warn!("the SSD tier was laid out anew, without any keys whose slots other machines have");
    }
    match stores.iter().map(|store| store.engine.stats().evicted).sum::<u64>() {
        0 => {}
        lost if server.folder.is_some() => {
            warn!(
                "{lost} keys were dropped, since --ssd-size and --maxmemory have no room for them"
            )
        }
        lost => warn!(
            "{lost} keys were dropped, since --maxmemory has no room for them; with --ssd-size a \
            dump may be larger than the memory"
        ),
    }
    Ok(())
}

/// A panic has ended the process before its thread can be joined.
fn joined<T, E>(outcome: thread::Result<Result<T, E>>) -> Result<T, E> {
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn take_stores(server: &Server) -> Result<Vec<Box<Store>>, StartError> {
    server
        .ask_for_stores()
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

/// The workers must still be running, to finish the transfers that they have begun. The last
/// request ended at `quiet_since`. With `has_dump`, a snapshot has been saved since.
pub fn save(
    server: &Server,
    folder: &Folder,
    quiet_since: Millis,
    has_dump: bool,
) -> Result<(), StartError> {
    let (mut stores, started) = (take_stores(server)?, Instant::now());
    let keys: usize = stores.iter().map(|store| store.engine.keys()).sum();
    info!("saving {keys} keys");
    let results = loading::with_note_of_stop(&server.config, quiet_since, || {
        let results: Vec<_> = thread::scope(|scope| {
            let pairs = stores.iter_mut().zip(&folder.volumes);
            let threads: Vec<_> =
                pairs.map(|(store, volume)| scope.spawn(|| store.engine.save(volume))).collect();
            threads.into_iter().map(|thread| joined(thread.join())).collect()
        });
        if has_dump && results.iter().any(Result::is_err) {
            folder.remove_images();
        }
        results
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
