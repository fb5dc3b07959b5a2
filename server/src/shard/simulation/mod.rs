//! Runs the real sessions, cores and shards on one thread, under a seeded scheduler, and checks
//! that some order of the commands, one after another, explains every reply, that all work ends
//! and that no wait spins.
//!
//! `SIMULATION_SEEDS=17..18 cargo test -p shale-server simulation` repeats a failure, and a longer
//! range searches further.

mod checker;
mod disk;
mod model;
mod plan;
mod pressure;
mod snapshots;
mod world;

use std::ops::Range;
use std::sync::Mutex;
use std::thread;

use plan::Plan;
use world::Coverage;

const SEEDS: Range<u64> = 0..3000;
const SEEDS_UNDER_PRESSURE: Range<u64> = 0..600;

/// Names the seed when anything panics, be it a check or the code under test.
struct Blame(u64);

impl Drop for Blame {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("repeat this with SIMULATION_SEEDS={}..{}", self.0, self.0 + 1);
        }
    }
}

fn simulate(plan: &Plan) -> Coverage {
    let _blame = Blame(plan.seed);
    let (history, coverage) = world::run(plan);
    // The model knows of no full memory, nor of lists that are evicted under blocked clients.
    let is_refused = history.iter().flatten().any(|event| event.reply.contains("OOM"));
    let has_model = plan.overdraft.is_none() || !is_refused && !plan.has_apps;
    if has_model && let Err(report) = checker::check(&history, plan.evicts) {
        panic!("seed {} ({}): no order explains the replies\n{report}", plan.seed, plan.flags);
    }
    coverage
}

/// Runs the plans of some seeds. Each of the events that `is_due` picks must happen often.
fn explore(seeds: Range<u64>, plan: fn(u64) -> Plan, is_due: fn(&str) -> bool) {
    let chosen = std::env::var("SIMULATION_SEEDS").ok().map(|range| {
        let (first, end) = range.split_once("..").expect("a range, such as 17..18");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let mut total = Coverage::new();
    let seeds = Mutex::new(chosen.clone().unwrap_or(seeds));
    let work = || {
        let seeds = std::iter::from_fn(|| seeds.lock().unwrap().next());
        seeds.flat_map(|seed| simulate(&plan(seed))).collect::<Vec<_>>()
    };
    let counts =
        thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(|it| it.join().unwrap()));
    for (event, count) in counts.concat() {
        *total.entry(event).or_default() += count;
    }
    // A simulation that never gets to the hard cases would pass too.
    let is_covered = total.iter().all(|(event, &count)| count >= 500 || !is_due(event));
    assert!(chosen.is_some() || is_covered, "{total:?}");
    println!("{total:?}");
}

fn needs_pressure(event: &str) -> bool {
    ["refused for memory", "turned away by the write limit"].contains(&event)
}

#[test]
fn every_history_is_that_of_one_command_at_a_time() {
    explore(SEEDS, Plan::new, |event| !needs_pressure(event));
}

#[test]
fn all_work_ends_when_memory_runs_out() {
    explore(SEEDS_UNDER_PRESSURE, Plan::under_pressure, needs_pressure);
}

#[test]
fn a_seed_gives_the_same_history_each_time() {
    // How often a long script pauses depends on the real clock, except under pressure.
    let ordinary = (0..30).map(Plan::new).filter(|plan| !plan.has_apps);
    for plan in ordinary.chain((0..6).map(Plan::under_pressure)) {
        assert_eq!(world::run(&plan), world::run(&plan));
    }
}
