//! Shale against itself: with and without replicas and the miss filter.

use std::io;

use crate::bench::Bench;
use crate::suites::{ABSENT, Case, GET, SET, STRINGS, ZIPF_MIX};
use crate::workload::Script;

const HOT_KEYS: u32 = 100;
const READS: &[Case] = &[("GET", GET, 1), ("GET", GET, 16)];
const WITH_WRITES: &[Case] =
    &[("Zipf mix", ZIPF_MIX, 1), ("Zipf mix", ZIPF_MIX, 16), ("SET", SET, 1), ("SET", SET, 16)];
const MISSES: &[Case] =
    &[("GET of absent", ABSENT, 1), ("GET of absent", ABSENT, 16), ("GET", GET, 16)];

const TWO: &str = "--shards 2";
const NO_REPLICAS: &str = "--shards 2 --replica-memory 0";
const FILTER: &str = "--shards 2 --miss-filter-bits 12";

pub fn run(bench: &Bench<'_>) -> io::Result<()> {
    let keys = bench.options.keys;
    let side = |flags: &str, keys: u32| bench.filled(&bench.shale(flags)?, &STRINGS, keys);
    let mut four = side("--shards 4", HOT_KEYS)?;
    for &(_, operation, depth) in READS {
        let script = Script::repeating(operation, &mut four.source, depth);
        let [hits, hops] = four.server.info_growth(["replica_hits", "remote_commands"], || {
            let run = |_| bench.measure(&four.server, &script, bench.duration()).map(drop);
            (0..bench.options.rounds).try_for_each(run)
        })?;
        let share = 100.0 * hits / (hits + hops);
        println!(
            "{HOT_KEYS} hot keys, four shards, pipeline {depth}: replicas spare {share:.2}% of the hops"
        );
    }
    drop(four);
    // A shard that shares its CPU with the load is woken for each request, and a lone shard never is.
    let cpus = core_affinity::get_core_ids().unwrap_or_default();
    let pinned = Bench { cpus: &cpus, ..*bench };
    let on_one_cpu = |flags: &str| pinned.filled(&pinned.shale(flags)?, &STRINGS, HOT_KEYS);
    bench.heading("hot keys on two shards against one, the load on a CPU of its own");
    pinned.run_cases(&mut [on_one_cpu(TWO)?, on_one_cpu("--shards 1")?], READS)?;
    for (title, flags, keys, cases) in [
        (
            "hot keys on two shards against one, sharing all CPUs",
            [TWO, "--shards 1"],
            HOT_KEYS,
            READS,
        ),
        ("hot keys, replicas on against off", [TWO, NO_REPLICAS], HOT_KEYS, READS),
        ("writes, replicas on against off", [TWO, NO_REPLICAS], keys, WITH_WRITES),
        ("miss filter on against off", [FILTER, TWO], keys, MISSES),
    ] {
        bench.heading(title);
        bench.run_cases(&mut [side(flags[0], keys)?, side(flags[1], keys)?], cases)?;
    }
    bench.run_pairs("SET of new keys, pipeline 16", |nth| Ok(side([FILTER, TWO][nth], keys)?.fill))
}
