//! Shale against itself: with more data, and with a full cache.

use std::cell::Cell;
use std::io;

use crate::bench::Bench;
use crate::suites::{COLLECTIONS, STRINGS, Workload};

pub fn run(bench: &Bench<'_>) -> io::Result<()> {
    let keys = bench.options.keys;
    let compare = |workload: &Workload, sizes: [u32; 2]| {
        let fill = |size| bench.filled(&bench.shale("--shards 1")?, workload, size);
        let mut sides = [fill(sizes[0])?, fill(sizes[1])?];
        bench.run_cases(&mut sides, workload.cases).map(|()| sides.map(|it| it.bytes_per_key))
    };
    bench.heading(&format!("{} strings against {keys}", keys * 10));
    let [many, few] = compare(&STRINGS, [keys * 10, keys])?;
    println!("resident bytes for each key: {many:.1} against {few:.1}");
    with_full_cache(bench)?;
    bench.heading(&format!("collections of {} elements against {}", keys * 10, keys / 10));
    COLLECTIONS.iter().try_for_each(|it| compare(it, [keys * 10, keys / 10]).map(drop))
}

fn with_full_cache(bench: &Bench<'_>) -> io::Result<()> {
    let keys = bench.options.keys;
    let side = |flags: &str| bench.filled(&bench.shale(flags)?, &STRINGS, 2 * keys);
    let full = side(&format!("--shards 1 --maxmemory {}", bench.memory_for_keys()))?;
    let (sides, next) = ([full, side("--shards 1")?], Cell::new(2 * keys));
    let store = |side: usize, first: u32| {
        let requests = |id| (STRINGS.store)(&sides[side].source, id);
        bench.store(&sides[side].server, first..first + keys / 4, requests)
    };
    let store_new = |side| store(side, next.replace(next.get() + keys / 4));
    bench.heading("SET of new keys into a full cache, pipeline 16");
    bench
        .run_pairs("against old keys", |side| if side == 0 { store_new(0) } else { store(1, 0) })?;
    bench.run_pairs("against new keys with room", store_new)
}
