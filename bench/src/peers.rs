//! Shale against another server, with the same data and the same requests.

use std::io;

use crate::Options;
use crate::bench::{Bench, Side};
use crate::suites::{MEMCACHED, STRINGS, VALUES, Workload};
use crate::workload::Protocol;

pub fn run(
    bench: &Bench<'_>,
    title: &str,
    shards: usize,
    workload: &Workload,
    keys: u32,
) -> io::Result<()> {
    let fill = |command| bench.filled(command, workload, keys);
    let ours = bench.shale(&format!("--shards {shards}"))?;
    let rivals = bench.options.beside.iter().map(|(name, it)| Ok((name.as_str(), fill(it)?)));
    let rivals = rivals.collect::<io::Result<Vec<_>>>()?;
    compare(bench, title, [fill(&ours)?, fill(&bench.options.peer)?], &rivals, workload)
}

pub fn run_memcached(bench: &Bench<'_>) -> io::Result<()> {
    let fill = |command| {
        let server = bench.start_speaking(command, Protocol::Memcached)?;
        bench.fill(server, &MEMCACHED, bench.options.keys)
    };
    let ours = bench.shale("--shards 1 --port 0 --memcached-port {port}")?;
    let sides = [fill(&ours)?, fill(&bench.options.memcached)?];
    compare(bench, "strings against memcached", sides, &[], &MEMCACHED)
}

/// Each size has as many values as make 256 bytes for each of --keys.
pub fn run_large_values(bench: &Bench<'_>) -> io::Result<()> {
    for (name, value_bytes) in [("1 KiB", 1 << 10), ("64 KiB", 64 << 10), ("1 MiB", 1 << 20)] {
        let options = Options { value_bytes, ..bench.options.clone() };
        let keys = (options.keys as usize * 256).div_ceil(value_bytes) as u32;
        let workload = Workload { cases: VALUES, ..STRINGS };
        run(
            &Bench { options: &options, ..*bench },
            &format!("values of {name}"),
            1,
            &workload,
            keys,
        )?;
    }
    Ok(())
}

fn compare(
    bench: &Bench<'_>,
    title: &str,
    mut sides: [Side; 2],
    rivals: &[(&str, Side)],
    workload: &Workload,
) -> io::Result<()> {
    bench.heading(title);
    bench.run_cases_beside(&mut sides, rivals, workload.cases)?;
    let [ours, theirs] = sides.map(|side| side.bytes_per_key);
    println!("resident bytes for each key: {ours:.1} against {theirs:.1}");
    rivals.iter().for_each(|(name, rival)| println!("  {name}: {:.1}", rival.bytes_per_key));
    Ok(())
}
