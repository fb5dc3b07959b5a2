//! A thread with a runtime, a shard and its share of the connections.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use monoio::net::{TcpStream, UnixStream};
use shale_engine::internal::{Pace, wall_clock};
use shale_numa::Placement;

use super::allowance::Allowance;
use super::crowd::Crowd;
use super::doorbell::{self, Doorbell};
use super::outlet::Outlet;
use super::output::Buffers;
use super::patrol::Patrol;
use super::tls::Channel;
use super::turns::Turns;
use super::{connection, disk, runtime};
use crate::admin::StartError;
use crate::clients::{Arrival, Sender};
use crate::config::IoBackend;
use crate::server::Server;
use crate::shard::{Beat, Control, Core, ShardId};
use crate::stats::Stats;
use crate::sys;

/// How long clients have at a stop for their requests to run, and to take the replies.
pub const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// The ticks after which a worker frees what it has kept for reuse.
const TRIM_TICKS: u32 = 10;

/// How a worker came to run.
pub struct Started {
    pub backend: IoBackend,
    pub is_pinned: bool,
}

pub(super) struct Worker {
    pub core: Core,
    pub turns: Turns,
    pub ticks: Beat,
    pub crowd: Crowd,
    pub buffers: Buffers,
    pub allowance: Allowance,
    /// By client. Each is removed before its socket is closed.
    pub outlets: RefCell<AHashMap<u64, Rc<Outlet>>>,
    /// For what TLS has yet to decrypt.
    pub scratch: RefCell<Vec<u8>>,
    draining_since: Cell<Option<Instant>>,
    /// `evicted_clients` when it last looked for its own among them.
    seen_evictions: Cell<u64>,
    patrol: Patrol,
    ticks_since_trim: Cell<u32>,
    backend: IoBackend,
}

/// Starts a worker, and waits until it runs or has failed to.
pub fn start_worker(
    server: Arc<Server>,
    id: ShardId,
    placement: Placement,
    bell: Doorbell,
) -> Result<(JoinHandle<()>, Started), StartError> {
    let (report, outcome) = mpsc::channel();
    let work = move || {
        let (is_pinned, is_lean) = (placement.pin(), server.workers().are_lean);
        sys::set_thread_cache(!is_lean);
        let result = runtime::start(id, server.config.io_backend, is_lean).and_then(
            |(mut runtime, backend)| {
                let core = Core::new(id, server, placement.node, wall_clock);
                let worker =
                    Worker::new(core.map_err(StartError::cannot("reserve --maxmemory"))?, backend);
                let result = runtime.block_on(
                    worker.run(bell, || drop(report.send(Ok(Started { backend, is_pinned })))),
                );
                // Reads are still in flight, and the process is about to end.
                std::mem::forget(runtime);
                result.map_err(StartError::cannot("start a worker"))
            },
        );
        result.unwrap_or_else(|error| drop(report.send(Err(error))));
    };
    let thread = thread::Builder::new().name(format!("shard-{id}")).spawn(work);
    let thread = thread.map_err(StartError::cannot("start a thread"))?;
    let started =
        outcome.recv().map_err(io::Error::other).map_err(StartError::cannot("start a worker"))?;
    Ok((thread, started?))
}

impl Worker {
    fn new(core: Core, backend: IoBackend) -> Rc<Self> {
        Rc::new(Self {
            core,
            turns: Turns::default(),
            ticks: Beat::default(),
            crowd: Crowd::default(),
            buffers: Buffers::default(),
            allowance: Allowance::default(),
            outlets: RefCell::default(),
            scratch: RefCell::default(),
            draining_since: Cell::new(None),
            seen_evictions: Cell::new(0),
            patrol: Patrol::default(),
            ticks_since_trim: Cell::new(0),
            backend,
        })
    }

    #[inline]
    pub fn stats(&self) -> &Stats {
        &self.core.server.stats[self.core.id]
    }

    pub fn sender(&self) -> Sender<'_> {
        Sender { server: self.server(), core: self.core.id }
    }

    #[inline]
    pub fn server(&self) -> &Server {
        &self.core.server
    }

    pub fn is_draining(&self) -> bool {
        self.draining_since.get().is_some()
    }

    /// Evicts whoever must go. Its own evicted clients lose their replies at once, since every other
    /// connection that is ready would add to the memory before the pump saw the alerts.
    pub fn enforce_client_memory(&self) {
        self.sender().enforce_client_memory();
        let evictions = self.server().clients.memory.evicted.get();
        if self.seen_evictions.replace(evictions) != evictions {
            self.outlets.borrow().values().for_each(|it| it.drop_if_evicted(self));
        }
        self.core.look_for_mail();
    }

    /// io_uring does its own waiting, and on older kernels only for blocking sockets.
    fn needs_nonblocking(&self) -> bool {
        self.backend == IoBackend::Epoll
    }

    pub fn spawn<F: Future + 'static>(
        self: &Rc<Self>,
        task: impl FnOnce(Rc<Self>) -> F,
    ) -> monoio::task::JoinHandle<F::Output> {
        monoio::spawn(task(self.clone()))
    }

    async fn run(self: Rc<Self>, bell: Doorbell, on_ready: impl FnOnce()) -> io::Result<()> {
        let (bell, pair) = (bell.attach(self.needs_nonblocking())?, UnixStream::pair()?);
        self.spawn(async |worker| {
            doorbell::listen(bell, &worker.core.wants_pump, &worker.turns).await
        });
        self.spawn(async |worker| worker.turns.drive(pair).await);
        self.spawn(async |worker| worker.keep_up().await);
        if let Some(volume) = self.core.server.volume(self.core.id) {
            disk::start(&self, volume.file.clone(), self.backend)?;
        }
        on_ready();
        // As a task, it queues behind the connections that are ready and posts for them all.
        self.spawn(Self::pump).await;
        Ok(())
    }

    async fn pump(self: Rc<Self>) {
        loop {
            self.core.wants_pump.wait().await;
            let mut has_ticked = false;
            for control in self.core.pump() {
                match control {
                    // The save may have begun already.
                    Control::Client(_) if self.is_draining() => self.note_unserved(),
                    Control::Client(arrival) => drop(self.spawn(|worker| worker.serve(arrival))),
                    Control::Mail(client) => {
                        self.outlets.borrow().get(&client.id).inspect(|it| it.attend(&self));
                    }
                    Control::Serve(slots) => {
                        drop(self.spawn(async |worker| worker.core.serve(slots).await))
                    }
                    // A worker that has fallen behind would only fall further by catching up.
                    Control::Tick if std::mem::replace(&mut has_ticked, true) => {}
                    Control::Tick => self.tick(),
                    Control::Await(token) => {
                        let outlets = self.outlets.borrow();
                        let running = outlets.values().filter(|it| it.is_held.get());
                        running.for_each(|it| it.awaited_by.borrow_mut().push(token.clone()));
                    }
                    Control::Drain => {
                        self.draining_since.set(Some(Instant::now()));
                        self.outlets.borrow().values().for_each(|it| it.end_input());
                    }
                    Control::Surrender(to) => drop(self.spawn(async move |worker| {
                        // This fails only if the main thread has given up.
                        drop(to.send(worker.core.borrow_all().await));
                    })),
                    Control::Exit => return,
                }
            }
        }
    }

    fn tick(self: &Rc<Self>) {
        self.core.maintain(Pace::Tick);
        if !self.server().clients.pause.is_on() && self.core.takes_delayed_flush() {
            self.spawn(async |worker| worker.core.flush_as_delayed().await);
        }
        self.buffers.release_one();
        self.scratch.take();
        self.ticks_since_trim.set((self.ticks_since_trim.get() + 1) % TRIM_TICKS);
        if self.ticks_since_trim.get() == 0 {
            self.core.trim();
            sys::empty_thread_cache();
        }
        self.ticks.strike();
        self.turns.tick();
        self.crowd.tick();
        self.patrol.tick(self);
        self.enforce_client_memory();
        if self.draining_since.get().is_some_and(|since| since.elapsed() >= DRAIN_LIMIT) {
            self.outlets.borrow().values().for_each(|it| it.kill(self));
        }
        self.server().clients.pause.tick(self.sender());
        self.core.look_for_mail();
    }

    /// Runs a slice of upkeep each turn, for as long as there is any.
    async fn keep_up(&self) {
        loop {
            self.core.wants_upkeep.wait().await;
            self.core.maintain(Pace::Turn);
            self.turns.next().await;
        }
    }

    async fn serve(self: Rc<Self>, Arrival { socket, id, peer }: Arrival) {
        tracing::debug!("client {id} connected to shard {}", self.core.id);
        // The runtime only sends and receives, which it can do on a Unix socket as well.
        let socket = std::net::TcpStream::from(socket);
        let prepare = || {
            let tls = peer.uses_tls.then(|| self.server().tls.accept()).transpose();
            let tls = tls.map_err(io::Error::other)?.map(|it| Box::new(Channel::new(it)));
            socket.set_nonblocking(self.needs_nonblocking())?;
            io::Result::Ok((TcpStream::from_std(socket)?, tls))
        };
        let leaver = match prepare() {
            Ok((stream, tls)) => connection::serve(&self, stream, tls, id, peer).await,
            Err(error) => {
                tracing::warn!("cannot serve client {id}: {error}");
                return self.note_unserved();
            }
        };
        // In this order, so that a stop finds the socket in one count or the other.
        self.server().clients.lingering.fetch_add(leaver.is_some().into(), Relaxed);
        self.server().connections[self.core.id].fetch_sub(1, Release);
        tracing::debug!("client {id} left");
        if let Some(leaver) = leaver {
            Box::pin(leaver.linger(&self)).await;
        }
    }

    /// Takes back what the reception has counted for a client.
    fn note_unserved(&self) {
        self.server().clients.running.fetch_sub(1, Release);
        self.server().connections[self.core.id].fetch_sub(1, Release);
    }
}
