//! Runs the real sessions, cores and shards on one thread, under a seeded scheduler, and checks
//! that some order of the commands, one after another, explains every reply.
//!
//! `SIMULATION_SEEDS=17..18 cargo test -p shale-server simulation` repeats a failure, and a longer
//! range searches further.

mod checker;
mod disk;
mod model;
mod plan;
mod snapshots;
mod world;

use std::ops::Range;
use std::sync::Mutex;
use std::thread;

use plan::Plan;
use world::Coverage;

const SEEDS: Range<u64> = 0..3000;

/// Names the seed when anything panics, be it a check or the code under test.
struct Blame(u64);

impl Drop for Blame {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("repeat this with SIMULATION_SEEDS={}..{}", self.0, self.0 + 1);
        }
    }
}

fn simulate(seed: u64) -> Coverage {
    let _blame = Blame(seed);
    let plan = Plan::new(seed);
    let (history, coverage) = world::run(&plan);
    if let Err(report) = checker::check(&history, plan.evicts) {
        panic!("seed {seed} ({}): no order explains the replies\n{report}", plan.flags);
    }
    coverage
}

#[test]
fn every_history_is_that_of_one_command_at_a_time() {
    let chosen = std::env::var("SIMULATION_SEEDS").ok().map(|range| {
        let (first, end) = range.split_once("..").expect("a range, such as 17..18");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let mut total = Coverage::new();
    let seeds = Mutex::new(chosen.clone().unwrap_or(SEEDS));
    let work = || {
        std::iter::from_fn(|| seeds.lock().unwrap().next()).flat_map(simulate).collect::<Vec<_>>()
    };
    let counts =
        thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(|it| it.join().unwrap()));
    for (event, count) in counts.concat() {
        *total.entry(event).or_default() += count;
    }
    // A simulation that never gets to the hard cases would pass too.
    assert!(chosen.is_some() || total.values().all(|&count| count >= 500), "{total:?}");
    println!("{total:?}");
}

#[test]
fn a_seed_gives_the_same_history_each_time() {
    // How often a long script pauses depends on the real clock.
    for plan in (0..30).map(Plan::new).filter(|plan| !plan.has_apps) {
        assert_eq!(world::run(&plan), world::run(&plan));
    }
}
