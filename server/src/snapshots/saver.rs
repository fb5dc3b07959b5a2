//! The thread that encodes the shards' parcels and writes the file.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use shale_engine::internal::{Parcel, wall_clock};
use tracing::{info, warn};

use super::file::Dump;
use super::job::{Failure, Job, Moment};
use super::queue::Relieved;
use crate::server::Server;
use crate::shard::{Message, ShardId};

pub fn run(server: &Server) {
    loop {
        let job = server.snapshots.next_job();
        let outcome = save(server, &job);
        if server.snapshots.rest() {
            conclude(server, &job, outcome);
        }
    }
}

pub fn conclude(server: &Server, job: &Job, outcome: Result<(), Failure>) {
    if let Err(failure) = &outcome {
        job.queue.close(failure.clone());
        job.queue.clear();
    }
    let (name, keys) = (&server.config.snapshots.dbfilename, job.keys_written.load(Relaxed));
    match &outcome {
        Ok(()) => info!("saved {keys} keys to {name:?} in {:.2?}", job.started.elapsed()),
        Err(Failure::Fault(cause)) => warn!("cannot save {name:?}: {cause}"),
        Err(failure) => info!("did not save {name:?}: {failure}"),
    }
    server.snapshots.note_outcome(job, outcome);
    wake_all(server);
}

fn save(server: &Server, job: &Job) -> Result<(), Failure> {
    let fault = |error: io::Error| Failure::Fault(error.to_string());
    let moment = job.moment.get().map_or_else(|| capture(server, job), Ok)?;
    wake_all(server);
    let compresses = server.snapshots.state().settings.compresses;
    let mut dump = Dump::create(&server.config, compresses, moment).map_err(fault)?;
    while let Some((shard, parcel)) = job.queue.next()? {
        if !write(server, job, &parcel, &mut dump)? {
            break;
        }
        match job.queue.release(parcel) {
            Relieved::None => {}
            Relieved::Sender => wake(server, shard),
            Relieved::All => wake_all(server),
        }
    }
    dump.commit(&server.config).map_err(fault)
}

/// Borrows all stores for as long as it takes to start their captures.
fn capture<'a>(server: &Server, job: &'a Job) -> Result<&'a Moment, Failure> {
    let mut stores =
        server.ask_for_stores().recv().ok().filter(|it| !it.is_empty()).ok_or(Failure::Busy)?;
    let function_changes = server.snapshots.state().function_changes(server);
    let moment = job.capture(server, &mut stores, wall_clock(), function_changes);
    server.return_stores(stores);
    Ok(moment)
}

/// Says whether the file has taken it all.
fn write(server: &Server, job: &Job, parcel: &Parcel, dump: &mut Dump) -> Result<bool, Failure> {
    let key_delay = || server.snapshots.state().settings.key_delay;
    let mut delay = key_delay();
    for (db, key, entry) in parcel.entries() {
        if !dump.add(db, key, entry) {
            return Ok(false);
        }
        job.keys_written.store(job.keys_written.load(Relaxed) + 1, Relaxed);
        if !delay.is_zero() {
            job.queue.pause(delay)?;
            delay = key_delay();
        }
    }
    Ok(true)
}

fn wake(server: &Server, shard: ShardId) {
    server.inboxes[shard].send([Message::Chores]);
}

fn wake_all(server: &Server) {
    (0..server.shards()).for_each(|shard| wake(server, shard));
}
