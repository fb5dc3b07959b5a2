//! The main thread: starts the others, ticks for them, and stops them.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use shale_engine::internal::wall_clock;
use shale_numa::{Placement, Topology};
use tracing::{error, info, warn};

use super::memory::MemoryWatch;
use super::pidfile::Pidfile;
use super::stop::Drain;
use super::supervisor::Supervisor;
use super::{descriptors, http, logging, signals, storage};
use crate::config::{Config, CpuShare, IoBackend, spelling};
use crate::net::{self, Doorbell};
use crate::server::{Saving, Server, Stop};
use crate::shard::{Control, Message};
use crate::{snapshots, sys};

pub const TICK: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Flag(String),
    #[error("cannot tell how much memory this machine has; set --maxmemory")]
    UnknownMemory,
    #[error("--maxmemory is too small for {shards} shard(s): {cause}")]
    Budget { shards: usize, cause: shale_engine::Error },
    #[error("--ssd-size does not suit --shards and --maxmemory: {0}")]
    SsdSize(shale_engine::Error),
    #[error("{0}")]
    Storage(shale_engine::Error),
    #[error("cannot {action}: {cause}")]
    System { action: String, cause: io::Error },
}

impl StartError {
    /// Wraps the error of an attempt to do `action`.
    pub fn cannot(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::System { action: action.into(), cause }
    }
}

/// Serves until a signal or SHUTDOWN.
pub fn run(config: Config) -> Result<(), StartError> {
    let (origins, has_logfile) = (config.origins.clone(), logging::has_file(&config));
    prepare(config).and_then(serve).map_err(|cause| {
        let cause = origins.explain(cause.to_string());
        // A daemon has no other place to say why it failed.
        if has_logfile {
            error!("{cause}");
        }
        StartError::Flag(cause)
    })
}

fn prepare(mut config: Config) -> Result<Config, StartError> {
    signals::ignore_harmless();
    let enter = std::env::set_current_dir(&config.dir).and_then(|()| std::env::current_dir());
    config.dir = enter.map_err(StartError::cannot(format!("use --dir {:?}", config.dir)))?;
    logging::start(&config)?;
    Ok(config)
}

fn serve(mut config: Config) -> Result<(), StartError> {
    let mut supervisor = Supervisor::find(&config)?;
    // Its plugins are for devices, and leave a megabyte of their libraries loaded.
    sys::set_default_variable("HWLOC_PLUGINS_PATH", "");
    if let Some(list) = config.server_cpulist.as_ref().filter(|it| !it.cpus.is_empty()) {
        Topology::confine(list.cpus.iter().copied())
            .map_err(StartError::cannot("run on the CPUs of --server-cpulist"))?;
    }
    let topology = Topology::discover();
    let share = CpuShare::of(topology.cpus());
    let shards = config.shards.map_or(share.default_shards(), usize::from);
    let listeners = descriptors::bind_and_fit(&mut config, shards)?;
    let bells = (0..shards).map(|_| Doorbell::with_inbox()).collect::<io::Result<Vec<_>>>();
    let (bells, inboxes): (Vec<_>, Vec<_>) =
        bells.map_err(StartError::cannot("connect the shards"))?.into_iter().unzip();
    let (stop, stop_requests) = mpsc::channel();
    signals::watch(&config, stop.clone()).map_err(StartError::cannot("handle signals"))?;
    let server = Arc::new(Server::new(config, inboxes.into(), stop)?);
    http::start(&server)?;
    // Only with the ports and the folder taken, or a second start would replace the first one's.
    let _pidfile = Pidfile::create(&server.config.process.pidfile);
    server.config.warnings.iter().for_each(|warning| warn!("{warning}"));
    if server.acl.is_protected(&server) && listeners.reach_other_machines() {
        warn!("clients on other machines are turned away: set requirepass, or protected-mode no");
    }

    if let Some(quota) = share.quota {
        info!("{shards} shard(s) under a quota of {quota:.2} CPUs");
    }
    let plan = topology.plan(shards, share.affinity(server.config.pinning, shards));
    let workers = start_workers(&server, &plan, bells)?;
    listeners.accept_for(&server).map_err(StartError::cannot("start a thread"))?;
    supervisor.loading();
    if !storage::load_all(&server, &plan, &stop_requests)? {
        supervisor.stopping();
        Drain::start(&server, &listeners).deliver_replies();
        return Ok(());
    }
    let mut memory = MemoryWatch::start(&server);
    info!("ready to accept connections on {listeners}");
    supervisor.ready();

    let Stop { reason, saving } = loop {
        server.samples.tick(&server);
        snapshots::tick(&server);
        memory.tick(&server);
        match stop_requests.recv_timeout(TICK) {
            Ok(stop) => break stop,
            Err(_) => broadcast(&server, || Control::Tick),
        }
    };
    info!("{reason}: finishing the requests in flight");
    supervisor.stopping();
    let mut drain = Drain::start(&server, &listeners);
    let will_save = server.snapshots.saves_at_stop(saving)
        || server.folder.is_some() && saving != Saving::Nothing;
    let finished = drain.finish_requests(will_save);
    let saved = matches!(finished, Ok(true)).then(|| save(&server, saving));
    server.snapshots.call_off();
    drain.deliver_replies();
    // A worker may never come back from a command that has not finished.
    let Some(saved) = saved else { return finished.map(drop) };
    saved?;
    broadcast(&server, || Control::Exit);
    // A worker that panicked has ended the process already.
    workers.into_iter().for_each(|worker| drop(worker.join()));
    info!("stopped");
    Ok(())
}

/// Goes after the last request.
fn save(server: &Arc<Server>, saving: Saving) -> Result<(), StartError> {
    let quiet_since = wall_clock();
    let dumped = snapshots::finish(server, saving);
    if let Some(folder) = server.folder.as_ref().filter(|_| saving != Saving::Nothing) {
        let has_dump = dumped.is_ok() && server.snapshots.saves_at_stop(saving);
        storage::save(server, folder, quiet_since, has_dump)?;
    }
    dumped
}

fn start_workers(
    server: &Arc<Server>,
    plan: &[Placement],
    bells: Vec<Doorbell>,
) -> Result<Vec<JoinHandle<()>>, StartError> {
    let (mut workers, mut lines, mut backend) = (Vec::new(), Vec::new(), IoBackend::IoUring);
    for (id, (placement, bell)) in plan.iter().zip(bells).enumerate() {
        let (worker, started) = net::start_worker(server.clone(), id, placement.clone(), bell)?;
        if started.backend == IoBackend::Epoll {
            backend = IoBackend::Epoll;
        }
        let cpu = if started.is_pinned { placement.describe_cpus() } else { "any CPU".into() };
        let node = placement.node.map_or("any NUMA node".into(), |it| format!("NUMA node {it}"));
        lines.push(format!("shard {id}: {cpu}, {node}, {}", spelling(started.backend)));
        workers.push(worker);
    }
    server.backend.get_or_init(|| backend);
    let config = &server.config;
    info!(
        "shale {}: maxmemory {} MiB, {}, {}",
        env!("CARGO_PKG_VERSION"),
        config.maxmemory >> 20,
        spelling(config.maxmemory_policy),
        spelling(config.eviction),
    );
    lines.iter().for_each(|line| info!("{line}"));
    Ok(workers)
}

pub fn broadcast(server: &Server, control: impl Fn() -> Control) {
    server.inboxes.iter().for_each(|inbox| _ = inbox.send([Message::Control(control())]));
}
