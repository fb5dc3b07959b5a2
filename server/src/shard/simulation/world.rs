//! The scheduler. It stands in for the workers, their runtimes, the main thread and the clock.
//!
//! A core or a session runs only after it was woken, so a lost wake-up shows as a deadlock.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use fastrand::Rng;
use shale_engine::internal::{Geometry, Io, KeyHasher, Pace, Shard};

use super::checker::{Event, History, Moment};
use super::disk::{self, Disk};
use super::model::AWAIT;
use super::plan::{KEYS, Pipeline, Plan, Tier, is_blocking};
use super::snapshots::Saver;
use crate::clients::{Mail, Peer};
use crate::config::Config;
use crate::protocol::{Reply, Requests};
use crate::server::Server;
use crate::shard::{Control, Core, Inbox, Message, Session, Signal};

/// Cores that take more steps than this with no reply or transfer are spinning.
const PATIENCE: usize = 20_000;
/// A pipeline that takes more steps than this is starving. Under pressure it may take 20 times that.
const MAX_WAIT: usize = 20_000;
/// Under pressure a wait may end by the clock, after so many ticks at most.
const MAX_IDLE_TICKS: usize = 30;
const TICK: u64 = 100;

/// How often each of the rarer things happened.
pub type Coverage = BTreeMap<&'static str, u64>;

thread_local!(static NOW: Cell<u64> = const { Cell::new(0) });

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// A pump is three steps, between which other cores run and its own sessions do not.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Between,
    Covered,
    Posted,
}

struct Worker<'a> {
    core: &'a Core,
    bell: Arc<Flag>,
    stage: Stage,
    /// A slow core delays the messages for it.
    speed: u32,
    disk: Arc<Disk>,
    /// They end in any order.
    transfers: Vec<Io>,
}

enum Activity<'a> {
    Idle(Box<Session>),
    Running(Pin<Box<dyn Future<Output = (Box<Session>, Reply)> + 'a>>, Pipeline, Moment),
    /// With the replies so far.
    Blocked(Box<Session>, Reply, Pipeline, Moment),
    Gone,
}

struct Client<'a> {
    core: usize,
    script: VecDeque<Pipeline>,
    activity: Activity<'a>,
    is_woken: Arc<Flag>,
    /// Set some steps before its session finds out.
    has_hung_up: Arc<Flag>,
    events: Vec<Event>,
    is_load: bool,
}

#[derive(Clone, Copy)]
enum Action {
    Pump(usize),
    Upkeep(usize),
    Transfer(usize),
    Serve(usize),
    Save,
}

struct World<'a> {
    rng: Rng,
    step: usize,
    plan: &'a Plan,
    /// Since the last reply.
    idle_ticks: usize,
    workers: Vec<Worker<'a>>,
    clients: Vec<Client<'a>>,
    saver: Saver<'a>,
    is_saver_woken: Arc<Flag>,
    dropped_in_transaction: u64,
    woken: u64,
    dropped_while_blocked: u64,
}

/// Lua's states belong to their thread, and one that an earlier plan has used would pause elsewhere.
pub fn run(plan: &Plan) -> (History, Coverage) {
    let outcome = std::thread::scope(|scope| scope.spawn(|| run_on_this_thread(plan)).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn run_on_this_thread(plan: &Plan) -> (History, Coverage) {
    NOW.set(1_000_000);
    fastrand::seed(plan.seed);
    let bells: Vec<Arc<Flag>> = (0..plan.shards).map(|_| Arc::default()).collect();
    let inboxes = bells.iter().cloned().map(|bell| Inbox::new(move || bell.wake_by_ref()));
    let config = Config::from_args(format!("shale {}", plan.flags).split(' ').map(Into::into));
    let server = Server::new(config.unwrap(), inboxes.collect(), mpsc::channel().0).unwrap();
    let server = Arc::new(Server {
        hasher: KeyHasher::with_seed(plan.seed),
        max_visit: plan.max_visit,
        // Under pressure a script pauses once, and then only for memory, so that seeds repeat.
        script_turn: plan.overdraft.map_or(server.script_turn, |_| Duration::MAX),
        ..server
    });
    plan.overdraft.inspect(|&bytes| server.budget.set_overdraft(bytes));
    let cores = (0..plan.shards).map(|id| Core::new(id, server.clone(), None, || NOW.get()));
    let cores: Vec<_> = cores.map(Result::unwrap).collect();
    let mut rng = Rng::with_seed(!plan.seed);
    let workers = cores.iter().zip(bells).map(|(core, bell)| {
        let (speed, disk) = (rng.choice([1, 5, 20, 20]).unwrap(), Arc::new(Disk::default()));
        if let Some(Tier { segments, write_limit }) = plan.tier {
            let geometry = Geometry { segment_size: disk::SEGMENT_SIZE, segments };
            core.with_engine(|engine| engine.attach_tier(disk.clone(), geometry, write_limit));
        }
        Worker { core, bell, stage: Stage::Between, speed, disk, transfers: Vec::new() }
    });
    let workers = workers.collect();
    let mut world = World {
        rng,
        step: 0,
        plan,
        idle_ticks: 0,
        workers,
        clients: Vec::new(),
        saver: Saver::new(&cores[0], plan.snapshots),
        is_saver_woken: Arc::default(),
        dropped_in_transaction: 0,
        woken: 0,
        dropped_while_blocked: 0,
    };
    for (scripts, is_load) in [(&plan.clients, false), (&plan.load, true)] {
        for script in scripts {
            let core = world.rng.usize(..plan.shards);
            world.connect(core, script.clone(), is_load);
        }
    }
    world.run_until_quiet();
    // A copy that outlived its key shows as a value that comes and goes from core to core.
    for core in (0..plan.shards).chain(0..plan.shards) {
        world.connect(core, KEYS.map(|key| vec![format!("GET {key}")]).into(), false);
        world.run_until_quiet();
    }
    let coverage = world.coverage(&server);
    let checked = world.clients.into_iter().filter(|client| !client.is_load);
    (checked.map(|client| client.events).collect(), coverage)
}

fn take(signal: &Signal) -> bool {
    pin!(signal.wait()).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}

fn is_set(signal: &Signal) -> bool {
    take(signal).then(|| signal.notify()).is_some()
}

impl<'a> World<'a> {
    fn connect(&mut self, core: usize, script: Vec<Pipeline>, is_load: bool) {
        let has_hung_up = Arc::new(Flag::default());
        let flag = has_hung_up.clone();
        let peer = Peer { has_hung_up: Box::new(move || flag.0.load(Relaxed)), ..Peer::default() };
        let session = Session::new(self.workers[core].core, self.clients.len() as u64, peer);
        let (activity, is_woken) = (Activity::Idle(Box::new(session)), Arc::new(Flag(true.into())));
        self.clients.push(Client {
            core,
            script: script.into(),
            activity,
            is_woken,
            has_hung_up,
            events: Vec::new(),
            is_load,
        });
    }

    fn moment(&self) -> Moment {
        Moment { step: self.step, now: NOW.get() }
    }

    fn run_until_quiet(&mut self) {
        let (mut last_answer, mut last_transfer) = (self.step, self.step);
        while let Some(action) = self.choose().or_else(|| self.let_time_pass()) {
            self.step += 1;
            match action {
                Action::Pump(core) => self.pump(core),
                Action::Upkeep(core) => {
                    take(&self.workers[core].core.wants_upkeep);
                    self.workers[core].core.maintain(Pace::Turn);
                }
                Action::Transfer(core) => {
                    self.transfer(core);
                    last_transfer = self.step;
                }
                Action::Save => {
                    last_answer = if self.saver.is_idle() { self.step } else { last_answer };
                    self.is_saver_woken.0.store(false, Relaxed);
                    self.saver.go_on(&mut self.rng, &self.is_saver_woken.clone().into());
                }
                Action::Serve(client) => {
                    self.serve(client);
                    (last_answer, self.idle_ticks) = (self.step, 0);
                }
            }
            let is_spinning = self.step - last_answer.max(last_transfer) >= PATIENCE;
            assert!(!is_spinning, "the cores never come to rest");
            assert!(self.step - last_answer < 20 * MAX_WAIT, "the transfers never end");
            let worker = &self.workers[self.rng.usize(..self.workers.len())];
            match self.rng.u8(..100) {
                0 | 1 => NOW.set(NOW.get() + 1),
                2 if worker.stage == Stage::Between => worker.core.maintain(Pace::Tick),
                12 => {
                    let client = &self.clients[self.rng.usize(..self.clients.len())];
                    if matches!(client.activity, Activity::Blocked(..)) {
                        client.has_hung_up.wake_by_ref();
                        client.is_woken.wake_by_ref();
                    }
                }
                13 if worker.stage == Stage::Between => {
                    worker.core.with_engine(Shard::defragment);
                }
                // The few keys of a plan would otherwise be too hot to leave RAM.
                3..12
                    if worker.stage == Stage::Between
                        && self.plan.tier.is_some()
                        && self.plan.overdraft.is_none()
                        && last_answer + 20 > self.step =>
                {
                    worker.core.maintain(Pace::Turn);
                    worker.core.with_engine(Shard::squeeze);
                    worker.core.maintain(Pace::Turn);
                }
                _ => {}
            }
        }
        assert!(self.clients.iter().all(|it| matches!(it.activity, Activity::Gone)), "a deadlock");
        assert!(self.workers.iter().all(|it| it.core.is_at_rest()), "something stays claimed");
        assert!(self.saver.is_idle(), "a snapshot never ends");
    }

    /// When all is quiet, a blocked client's core gets a tick. Under pressure, all cores then do.
    fn let_time_pass(&mut self) -> Option<Action> {
        let blocked = self.clients.iter().find(|it| matches!(it.activity, Activity::Blocked(..)));
        if let Some(client) = blocked {
            NOW.set(NOW.get() + 1);
            return Some(Action::Pump(client.core));
        }
        let is_done = self.clients.iter().all(|it| matches!(it.activity, Activity::Gone));
        if is_done || self.plan.overdraft.is_none() || self.idle_ticks == MAX_IDLE_TICKS {
            return None;
        }
        self.idle_ticks += 1;
        NOW.set(NOW.get() + TICK);
        self.workers.iter().for_each(|worker| worker.core.maintain(Pace::Tick));
        Some(Action::Pump(0))
    }

    fn choose(&mut self) -> Option<Action> {
        let mut ready = Vec::new();
        for (id, Worker { core, bell, stage, speed, transfers, .. }) in
            self.workers.iter_mut().enumerate()
        {
            if take(&core.wants_io) {
                core.take_io(transfers);
            }
            if !transfers.is_empty() {
                ready.push((Action::Transfer(id), 10));
            }
            if *stage != Stage::Between || bell.0.load(Relaxed) || is_set(&core.wants_pump) {
                ready.push((Action::Pump(id), *speed));
            }
            if *stage == Stage::Between && is_set(&core.wants_upkeep) {
                ready.push((Action::Upkeep(id), *speed));
            }
        }
        for (id, client) in self.clients.iter().enumerate() {
            if let Activity::Running(_, pipeline, sent) = &client.activity {
                let limit = if self.plan.overdraft.is_some() { 20 * MAX_WAIT } else { MAX_WAIT };
                assert!(self.step - sent.step < limit, "{:.50} is starving", pipeline[0]);
            }
            let worker = &self.workers[client.core];
            if client.is_woken.0.load(Relaxed) && worker.stage == Stage::Between {
                ready.push((Action::Serve(id), worker.speed));
            }
        }
        if self.workers[self.saver.core.id].stage == Stage::Between
            && self.saver.can_go_on(self.is_saver_woken.0.load(Relaxed))
        {
            ready.push((Action::Save, 2));
        }
        let is_of_disk =
            |(action, _): &(_, _)| matches!(action, Action::Transfer(_) | Action::Save);
        if self.plan.has_slow_disk && !ready.iter().all(is_of_disk) {
            ready.retain(|it| !is_of_disk(it));
        }
        let mut point = self.rng.u32(..ready.iter().map(|it| it.1).sum::<u32>().max(1));
        let chosen =
            ready.iter().find(|it| point.checked_sub(it.1).map(|rest| point = rest).is_none());
        chosen.map(|it| it.0)
    }

    fn transfer(&mut self, core: usize) {
        let Worker { core, disk, transfers, .. } = &mut self.workers[core];
        transfers.swap_remove(self.rng.usize(..transfers.len())).perform(&**disk);
        core.server.inboxes[core.id].send([Message::Transferred]);
    }

    fn pump(&mut self, core: usize) {
        let Worker { core, bell, stage, .. } = &mut self.workers[core];
        *stage = match stage {
            Stage::Between => {
                bell.0.store(false, Relaxed);
                take(&core.wants_pump);
                core.cover();
                Stage::Covered
            }
            Stage::Covered => {
                core.post();
                Stage::Posted
            }
            Stage::Posted => {
                for control in core.receive() {
                    if let Control::Mail(client) = control {
                        self.clients[client.id as usize].is_woken.wake_by_ref();
                    }
                }
                Stage::Between
            }
        };
    }

    /// Starts a client's next pipeline, goes on with its current one, or drops its connection.
    fn serve(&mut self, client: usize) {
        let (now, client) = (self.moment(), &mut self.clients[client]);
        let core = self.workers[client.core].core;
        client.is_woken.0.store(false, Relaxed);
        let (mut run, pipeline, sent) =
            match std::mem::replace(&mut client.activity, Activity::Gone) {
                Activity::Gone => return,
                Activity::Blocked(mut session, mut reply, pipeline, sent) => {
                    if client.has_hung_up.0.load(Relaxed) {
                        session.stop_waiting(core);
                        client.script.clear();
                    }
                    if session.is_blocked(core) {
                        client.activity = Activity::Blocked(session, reply, pipeline, sent);
                        return;
                    }
                    if session.client.take_mail(&mut reply) == Mail::Abandoned {
                        self.dropped_while_blocked += 1;
                        reply.null_array();
                    }
                    self.woken += u64::from(!reply.pieces().last().unwrap().ends_with(b"*-1\r\n"));
                    return client.finish(session, (pipeline, &reply), [sent, now]);
                }
                Activity::Running(run, pipeline, sent) => (run, pipeline, sent),
                Activity::Idle(mut session) => {
                    let Some(pipeline) = client.script.pop_front() else {
                        self.dropped_in_transaction += u64::from(session.transaction.is_open());
                        session.close();
                        return;
                    };
                    let mut requests = Requests::default();
                    pipeline
                        .iter()
                        .for_each(|it| requests.append(it.split(' ').map(str::as_bytes)));
                    let requests = Arc::new(requests);
                    let run = async move {
                        let mut reply = Reply::default();
                        session.run(core, &requests, 0, &mut reply).await;
                        (session, reply)
                    };
                    (Box::pin(run) as Pin<Box<dyn Future<Output = _>>>, pipeline, now)
                }
            };
        let waker = Waker::from(client.is_woken.clone());
        match run.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Pending => client.activity = Activity::Running(run, pipeline, sent),
            Poll::Ready((session, reply)) if session.wait.is_some() => {
                client.activity = Activity::Blocked(session, reply, pipeline, sent);
                waker.wake();
            }
            Poll::Ready((mut session, mut reply)) => {
                session.take_last_messages(&mut reply);
                client.finish(session, (pipeline, &reply), [sent, now])
            }
        }
    }

    fn coverage(&self, server: &Server) -> Coverage {
        let total = |pick: fn(&crate::stats::Stats) -> u64| server.stats.iter().map(pick).sum();
        let events = || self.clients.iter().flat_map(|client| &client.events);
        let count = |name, is_it: fn(&str) -> bool| {
            events().filter(|it| it.request.starts_with(name) && is_it(&it.reply)).count() as u64
        };
        let engines = || self.workers.iter().filter_map(|it| it.core.with_engine(|it| it.stats()));
        let tiers =
            || self.workers.iter().filter_map(|it| it.core.with_engine(|it| it.tier_stats())?);
        assert!(tiers().all(|stats| stats.errors == 0));
        Coverage::from([
            ("replica hits", total(|stats| stats.replica_hits.get())),
            ("invalidations", total(|stats| stats.replica_invalidations.get())),
            ("filter hits", total(|stats| stats.miss_filter_hits.get())),
            ("evictions", engines().map(|stats| stats.evicted).sum()),
            ("promotions", tiers().map(|stats| stats.promotions).sum()),
            ("disk reads", tiers().map(|stats| stats.reads).sum()),
            ("expiries", engines().map(|stats| stats.expired).sum()),
            ("broken watches", count("EXEC", |reply| reply == "*-1\r\n")),
            ("scripts", count("EVAL", |reply| reply.starts_with('*'))),
            ("timeouts", count(AWAIT, |reply| reply == "*-1\r\n")),
            ("refused for memory", count("", |reply| reply.starts_with("-OOM"))),
            ("turned away by the write limit", tiers().map(|stats| stats.turned_away).sum()),
            ("woken", self.woken),
            ("keys in snapshots", self.saver.keys_checked),
            ("dropped while blocked", self.dropped_while_blocked),
            ("dropped in a transaction", self.dropped_in_transaction),
        ])
    }
}

impl Client<'_> {
    fn finish(
        &mut self,
        session: Box<Session>,
        (pipeline, reply): (Pipeline, &Reply),
        [sent, answered]: [Moment; 2],
    ) {
        self.activity = Activity::Idle(session);
        self.is_woken.wake_by_ref();
        let mut bytes = &reply.pieces().collect::<Vec<_>>().concat()[..];
        for request in pipeline {
            let (_, len) = redis_protocol::resp2::decode::decode_range(bytes).unwrap().unwrap();
            let reply = String::from_utf8(bytes.split_off(..len).unwrap().into()).unwrap();
            if is_blocking(&request) && reply != "+QUEUED\r\n" {
                self.events.push(Event { request, reply: String::new(), sent, answered });
                self.events.push(Event { request: AWAIT.into(), reply, sent, answered });
            } else {
                let request = if self.is_load { String::new() } else { request };
                self.events.push(Event { request, reply, sent, answered });
            }
        }
        assert!(bytes.is_empty(), "more replies than requests");
    }
}
