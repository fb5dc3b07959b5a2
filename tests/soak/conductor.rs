//! Runs the rounds, and does to the server what an operator or a crash would.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::clients::{self, Owners};
use crate::fault::{Outcome, ensure, settle};
use crate::link::{Link, commands};
use crate::plan::{Ending, Plan, Room};
use crate::round::{Flag, Round};
use crate::subject::{Subject, resting_limit};
use crate::tally::Tally;
use crate::vitals::{Vitals, mib};
use crate::{Options, overload};

const SHARE_OF_OVERLOAD: f64 = 0.2;
/// Fields of INFO that show that the run has reached what it is meant to.
const EVIDENCE: [&str; 4] = ["evicted_keys", "expired_keys", "replica_hits", "ssd_hits"];

pub struct Conductor<'a> {
    options: &'a Options,
    subject: Subject<'a>,
    rng: Rng,
    tally: Tally,
    vitals: Vitals,
    owners: Owners,
    /// The owners as they were when `dump.rdb` was taken.
    saved: Owners,
    began: Instant,
    events: BTreeMap<&'static str, u64>,
    follows_loss: bool,
    audits: bool,
}

impl<'a> Conductor<'a> {
    pub fn new(options: &'a Options) -> Self {
        let mut rng = Rng::with_seed(options.seed);
        let owners = Owners::new(options.memory(), &mut rng);
        Self {
            options,
            subject: Subject::new(options),
            rng,
            tally: Tally::new(Duration::from_secs(options.hang)),
            vitals: Vitals::default(),
            saved: owners.clone(),
            owners,
            began: Instant::now(),
            events: BTreeMap::new(),
            follows_loss: true,
            audits: false,
        }
    }

    pub fn run(&mut self) -> Outcome {
        let mut index = 0;
        // Even the shortest run gets as far as a kill.
        while index < 3
            || self.began.elapsed() < self.options.length().mul_f64(1.0 - SHARE_OF_OVERLOAD)
        {
            self.round(Plan::of_round(index, self.began.elapsed(), self.options))?;
            index += 1;
        }
        self.audits = true;
        self.round(Plan::last())?;
        self.vitals.check_trend()?;
        loop {
            let refusals = overload::run(self.options, &self.tally, &mut self.rng)?;
            self.count("refusals under overload", refusals);
            if self.began.elapsed() >= self.options.length() {
                return Ok(());
            }
        }
    }

    fn round(&mut self, plan: Plan) -> Outcome {
        let (old_dump, before) = (self.subject.dump(), plan.saves.then(|| self.owners.clone()));
        self.perform(plan)?;
        if let Some(before) = before.filter(|_| self.subject.dump() != old_dump) {
            self.saved = before;
            self.count("snapshots", 1);
        }
        self.owners.allow_for(plan.room);
        self.follows_loss = plan.room != Room::Ample || plan.ending == Ending::Kill;
        self.audits = plan.ending != Ending::GoOn;
        if plan.ending != Ending::GoOn {
            self.restart(plan);
        }
        let resident = self.rest()?;
        println!(
            "{:>5} s  {:<8}  {:<11}  {:>10} replies  slowest {:>4} ms  {} at rest",
            self.began.elapsed().as_secs(),
            format!("{:?}", plan.room),
            format!("{:?}", plan.ending),
            self.tally.replies(),
            self.tally.slowest().0.as_millis(),
            mib(resident),
        );
        Ok(())
    }

    /// Lets the clients work. Those without a model go on through the snapshot's moment and the stop.
    fn perform(&mut self, plan: Plan) -> Outcome {
        let Self { options, subject, rng, tally, owners, events, .. } = self;
        let round = &Round {
            options,
            tally,
            port: subject.server.port,
            memcached_port: subject.memcached_port,
            room: plan.room,
            follows_loss: self.follows_loss,
            audits: self.audits,
            may_break: Flag::default(),
            fault: None.into(),
        };
        let (owners_end, end) = (&Flag::default(), &Flag::default());
        let outcome = thread::scope(|scope| {
            clients::start_guests(round, scope, end, rng);
            let conduct = || {
                let mut link = round.link()?;
                if plan.saves {
                    thread::sleep(plan.length / 20);
                    link.demand("BGSAVE", "+Background saving started")?;
                }
                let threads = { owners }.start(round, scope, owners_end, rng);
                vary_the_limit(round, &mut link, plan, rng)?;
                if plan.ending != Ending::Kill {
                    owners_end.raise();
                    threads.into_iter().for_each(|it| it.join().unwrap());
                    settle(|| check_saved(&mut link))?;
                }
                for field in &EVIDENCE[..EVIDENCE.len() - usize::from(options.ram_only)] {
                    *events.entry(field).or_default() += link.info(field)?.parse().unwrap_or(0);
                }
                link.demand("CONFIG RESETSTAT", "+OK")?;
                finish(round, &mut link, subject, plan.ending)
            };
            let outcome = { conduct }();
            [owners_end, end].into_iter().for_each(Flag::raise);
            outcome
        });
        round.fault.lock().unwrap().take().map_or(outcome, Err)
    }

    /// Starts the server again, and has the owners expect what it should then hold.
    fn restart(&mut self, plan: Plan) {
        if plan.ending == Ending::Kill {
            self.owners = self.saved.clone();
        } else if plan.room != Room::Ample {
            // What a full cache held may not fit again.
            self.owners.allow_for(Room::Tight);
        }
        match plan.ending {
            Ending::SaveAndStop => self.saved = self.owners.clone(),
            // A dump from before a clean stop is out of date, and is not loaded after a later kill.
            Ending::Stop => self.saved.allow_for(Room::Tight),
            Ending::Kill | Ending::GoOn => {}
        }
        self.count(if plan.ending == Ending::Kill { "kills" } else { "clean restarts" }, 1);
        self.subject.restart([2, 3, 4, 4, 4][self.rng.usize(..5)]);
        self.vitals.begin_life();
    }

    /// Makes room for everything, and takes the server's vitals. Returns its resident bytes.
    fn rest(&mut self) -> Outcome<usize> {
        let (server, limit) = (&self.subject.server, resting_limit(self.options));
        let mut link = Link::open(server.port, &self.tally)?;
        clients::flood::drain(&mut link)?;
        link.demand(&format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-lru"), "+OK")?;
        settle(|| {
            let clients = link.info("connected_clients")?;
            ensure!(clients == "1", "{clients} clients are counted, where one is left");
            let used = link.info("used_memory")?.parse().unwrap_or(usize::MAX);
            ensure!(used <= limit, "{} are in use at rest", mib(used));
            self.vitals.check_at_rest(server, limit)
        })?;
        self.vitals.record(server, *Room::Ample.limits(self.options).end())
    }

    fn count(&mut self, event: &'static str, times: u64) {
        *self.events.entry(event).or_default() += times;
    }

    pub fn report(&self) {
        let (wait, request) = self.tally.slowest();
        let (replies, connections) = (self.tally.replies(), self.tally.connections.load(Relaxed));
        println!("{:.0?}: {replies} replies on {connections} connections", self.began.elapsed());
        self.events.iter().for_each(|(event, times)| println!("{event}: {times}"));
        println!("slowest request: {} ms, in {request}", wait.as_millis());
        self.vitals.report();
    }

    pub fn log(&self) -> String {
        self.subject.server.log()
    }
}

/// Changes `maxmemory` and its policy for the length of a round. A kill may come at any time.
fn vary_the_limit(round: &Round, link: &mut Link, plan: Plan, rng: &mut Rng) -> Outcome {
    let share = if plan.ending == Ending::Kill { rng.f64().powi(2) } else { 1.0 };
    let end = Instant::now() + plan.length.mul_f64(share);
    let longest_pause = plan.length / [2, 10, 100][rng.usize(..3)];
    // The number of changes depends on timing, which must not affect later rounds.
    let mut rng = rng.fork();
    while Instant::now() < end && !round.has_failed() {
        let limit = rng.usize(plan.room.limits(round.options));
        let policy = rng.choice(plan.room.policies()).expect("there are some");
        link.demand(&format!("CONFIG SET maxmemory {limit} maxmemory-policy {policy}"), "+OK")?;
        let left = end.saturating_duration_since(Instant::now());
        thread::sleep(longest_pause.mul_f64(rng.f64()).min(left));
    }
    Ok(())
}

fn check_saved(link: &mut Link) -> Outcome {
    ensure!(link.info("rdb_bgsave_in_progress")? == "0", "the snapshot does not end");
    ensure!(link.info("rdb_last_bgsave_status")? == "ok", "the snapshot failed");
    Ok(())
}

fn finish(round: &Round, link: &mut Link, subject: &mut Subject, ending: Ending) -> Outcome {
    if ending != Ending::GoOn {
        round.may_break.raise();
    }
    match ending {
        Ending::GoOn => return Ok(()),
        Ending::Kill => {
            subject.server.kill();
            return Ok(());
        }
        Ending::Stop => subject.server.signal("TERM"),
        Ending::SaveAndStop => link.send(&commands(["SHUTDOWN SAVE"]))?,
    }
    settle(|| subject.check_stopped())
}
