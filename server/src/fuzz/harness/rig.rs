//! A server whose cores take turns on the calling thread, with a clock that moves when told to.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Waker};

use shale_engine::internal::{Io, KeyHasher, Millis, Pace, Shard};

use super::Scratch;
use crate::config::Config;
use crate::scripts::Style;
use crate::server::Server;
use crate::shard::{Control, Core, Inbox, Message, Signal};

const START: Millis = 1_700_000_000_000;
/// A request that takes more turns than this hangs.
const PATIENCE: usize = 50_000;
/// A request that waits gets a tick after so many turns, and a script is killed.
const TURNS_PER_TICK: usize = 100;

thread_local! {
    static NOW: Cell<Millis> = const { Cell::new(START) };
    /// Reading flags takes longer than most inputs do.
    static CONFIGS: RefCell<HashMap<String, Config>> = RefCell::default();
}

type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

pub struct Rig {
    pub server: Arc<Server>,
    pub cores: Vec<Core>,
}

impl Rig {
    /// Fails if the files in `folder` are refused.
    pub fn start(shards: usize, flags: &str, folder: &Scratch) -> Option<Self> {
        NOW.set(START);
        fastrand::seed(1);
        let mut config = config(flags);
        config.dir.clone_from(&folder.0);
        let inboxes = (0..shards).map(|_| Inbox::new(|| {})).collect();
        let mut server = Server::new(config, inboxes, mpsc::channel().0).ok()?;
        if server.folder.is_none() {
            server.hasher = KeyHasher::with_seed(1);
        }
        let server = Arc::new(server);
        let cores = (0..shards).map(|id| Core::new(id, server.clone(), None, || NOW.get()));
        let rig = Self { cores: cores.map(Result::unwrap).collect(), server };
        if rig.server.folder.is_some() {
            rig.load()?;
        }
        Some(rig)
    }

    /// One for all the inputs of a target that leaves nothing behind.
    pub fn shared() -> &'static Self {
        thread_local! {
            static RIG: &'static Rig = Box::leak(Rig::start(2, "", &Scratch::new()).unwrap().into());
        }
        RIG.with(|rig| *rig)
    }

    fn load(&self) -> Option<()> {
        let (server, mut is_loaded) = (&self.server, true);
        self.with_shards(|id, shard| {
            let volume = server.volume(id).unwrap();
            shard.attach_tier(volume.file.clone(), volume.geometry(), None);
            is_loaded &= shard.restore(volume, |key| server.shard_of(key) == id, |_| {}).is_ok();
        });
        server.is_loading.store(false, Relaxed);
        is_loaded.then_some(())
    }

    pub fn with_shards(&self, mut action: impl FnMut(usize, &mut Shard)) {
        for mut store in self.finish(self.cores[0].borrow_all()) {
            let id = store.engine.number_in_budget();
            store.engine.set_time(NOW.get());
            action(id, &mut store.engine);
            self.server.inboxes[id].send([Message::Return(store)]);
        }
        self.finish(async {});
    }

    /// Moves the clock on, and gives each core a tick.
    pub fn wait(&self, millis: Millis) {
        NOW.set(NOW.get() + millis);
        for core in &self.cores {
            core.maintain(Pace::Tick);
            if core.takes_delayed_flush() {
                self.finish(core.flush_as_delayed());
            }
        }
        self.finish(async {});
    }

    /// Runs the cores until `future` has ended, and so has all that it set off.
    pub fn finish<T>(&self, future: impl Future<Output = T>) -> T {
        let (mut future, mut outcome, mut tasks) = (pin!(future), None, Vec::new());
        for turn in 1..PATIENCE {
            let had_ended = outcome.is_some();
            outcome = outcome.or_else(|| poll(future.as_mut()));
            self.cores.iter().for_each(|core| self.take_turn(core, &mut tasks));
            tasks.retain_mut(|task| poll(task.as_mut()).is_none());
            if let Some(outcome) = outcome.take_if(|_| had_ended && tasks.is_empty()) {
                return outcome;
            }
            if turn % TURNS_PER_TICK == 0 {
                self.cores.iter().for_each(|core| core.maintain(Pace::Tick));
                _ = [Style::Script, Style::Function].map(|it| self.server.scripts.running.kill(it));
            }
        }
        panic!("a request is never answered");
    }

    fn take_turn<'a>(&self, core: &'a Core, tasks: &mut Vec<Task<'a>>) {
        for control in core.pump() {
            if let Control::Serve(slots) = control {
                tasks.push(Box::pin(core.serve(slots)));
            }
        }
        if take(&core.wants_upkeep) {
            core.maintain(Pace::Turn);
        }
        if take(&core.wants_io) {
            let (mut transfers, volume) = (Vec::<Io>::new(), self.server.volume(core.id).unwrap());
            core.take_io(&mut transfers);
            transfers.into_iter().for_each(|transfer| transfer.perform(&*volume.file));
            core.note_transfers();
        }
    }
}

impl Drop for Rig {
    /// Mail that was never read could keep the server alive.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.finish(async {});
        }
    }
}

fn config(flags: &str) -> Config {
    let read = || {
        let args = format!("shale --maxmemory 8mb --ssd-backend mmap {flags}");
        Config::from_args(args.split_whitespace().map(Into::into)).unwrap()
    };
    CONFIGS.with_borrow_mut(|configs| configs.entry(flags.into()).or_insert_with(read).clone())
}

fn poll<F: Future + ?Sized>(future: Pin<&mut F>) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => Some(outcome),
        Poll::Pending => None,
    }
}

fn take(signal: &Signal) -> bool {
    poll(pin!(signal.wait())).is_some()
}
