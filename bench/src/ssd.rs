//! The SSD tier: against fio, against RAM, and across a restart.

use std::io;
use std::process::Command;
use std::time::Instant;

use tempfile::TempDir;

use crate::Options;
use crate::bench::{Bench, Side};
use crate::report::median;
use crate::suites::{ABSENT, GET, STRINGS};
use crate::workload::{Operation, Protocol, Script, key, request};

const VALUE_BYTES: usize = 1000;
const KEY_BYTES: usize = 16;
const HOT: Operation = |source| request(format!("GET {}", key(source.rng.u32(..100))));

pub fn run(bench: &Bench<'_>) -> io::Result<()> {
    // With the default of a million keys, that is 640 MB under --maxmemory 64mb.
    let keys = (bench.options.keys / 25 * 16).max(20_000);
    let memory = keys as usize * VALUE_BYTES / 10_000_000;
    let options = Options { value_bytes: VALUE_BYTES, ..bench.options.clone() };
    let (tier, dir) = (Bench { options: &options, ..*bench }, folder(bench)?);
    let mut side = tier.filled(&command(bench, &dir, memory, memory * 16)?, &STRINGS, keys)?;
    println!("\nSSD tier: {keys} values of {VALUE_BYTES} bytes under --maxmemory {memory}mb");
    report_costs(&tier, &mut side)?;
    against_fio(&tier, &mut side, &dir)?;
    beside_disk_reads(&tier, &mut side)?;
    println!("peak resident memory: {} MiB", side.server.peak_resident_bytes()? >> 20);
    drop((side, dir));
    [100, VALUE_BYTES].into_iter().try_for_each(|value_bytes| restart(bench, value_bytes))
}

fn folder(bench: &Bench<'_>) -> io::Result<TempDir> {
    let beside_binary = std::env::current_exe()?.with_file_name("");
    TempDir::new_in(bench.options.ssd_dir.as_ref().unwrap_or(&beside_binary).canonicalize()?)
}

fn command(bench: &Bench<'_>, dir: &TempDir, memory: usize, size: usize) -> io::Result<String> {
    let dir = dir.path().display();
    bench.shale(&format!("--shards 1 --maxmemory {memory}mb --ssd-size {size}mb --dir '{dir}'"))
}

fn report_costs(bench: &Bench<'_>, Side { server, source, fill, .. }: &mut Side) -> io::Result<()> {
    let (stored, keys) = (server.info("ssd_keys")?, source.keys);
    let written = server.info("ssd_bytes_written")? / (stored * (KEY_BYTES + VALUE_BYTES) as f64);
    println!(
        "filling: {:.0} keys a second, {written:.3} bytes written for each stored",
        fill.per_second()
    );
    println!("index: {:.1} bytes of RAM a key", server.info("ssd_index_bytes")? / stored);
    let everything =
        Script::once((0..keys).map(|id| request(format!("GET {}", key(id)))), Protocol::Resp);
    for pass in ["reading it all", "and again"] {
        let fields = ["ssd_reads", "ssd_hits", "ssd_bytes_written"];
        let [reads, hits, written] =
            server.info_growth(fields, || bench.measure(server, &everything, None))?;
        let written = written / (keys as usize * VALUE_BYTES) as f64;
        println!(
            "{pass}: {:.3} reads a hit, {written:.3} bytes written for each read",
            reads / hits
        );
    }
    let misses = Script::repeating(ABSENT, source, 16);
    let [reads] =
        server.info_growth(["ssd_reads"], || bench.measure(server, &misses, bench.duration()))?;
    println!("misses: {reads} reads");
    Ok(())
}

/// Random 4 KiB reads a second at depth 64, from the part of the segment file that is in use.
fn fio(bench: &Bench<'_>, dir: &TempDir, bytes: f64) -> io::Result<f64> {
    let file = dir.path().read_dir()?.next().ok_or(io::ErrorKind::NotFound)??.path();
    let mut fio = Command::new("fio");
    fio.args("--name=reads --readonly --rw=randread --bs=4k --iodepth=64 --direct=1".split(' '));
    fio.args(["--ioengine=libaio", "--time_based", "--minimal"]).arg("--filename").arg(file);
    fio.args([format!("--size={bytes}"), format!("--runtime={}ms", bench.options.millis)]);
    fio.args(bench.cpus.first().map(|cpu| format!("--cpus_allowed={}", cpu.id)));
    let output = String::from_utf8_lossy(&fio.output()?.stdout).into_owned();
    let per_second = output.split(';').nth(7).and_then(|field| field.parse().ok());
    per_second.ok_or_else(|| io::Error::other(format!("fio failed: {output}")))
}

fn against_fio(
    bench: &Bench<'_>,
    Side { server, source, .. }: &mut Side,
    dir: &TempDir,
) -> io::Result<()> {
    for depth in [1, 16] {
        let (script, bytes) = (Script::repeating(GET, source, depth), server.info("ssd_bytes")?);
        let pair = |_| {
            Ok((
                bench.measure(server, &script, bench.duration())?.per_second(),
                fio(bench, dir, bytes)?,
            ))
        };
        let pairs = (0..bench.options.rounds).map(pair).collect::<io::Result<Vec<_>>>()?;
        println!(
            "GET, pipeline {depth}: {:.2}x fio, {:.0} against {:.0} a second",
            median(pairs.iter().map(|(ours, fio)| ours / fio)),
            median(pairs.iter().map(|pair| pair.0)),
            median(pairs.iter().map(|pair| pair.1)),
        );
    }
    Ok(())
}

fn beside_disk_reads(bench: &Bench<'_>, Side { server, source, .. }: &mut Side) -> io::Result<()> {
    bench.heading("one client's RAM hits, while another reads from the disk against alone");
    let options = Options { connections: 1, ..bench.options.clone() };
    let (single, hot) = (Bench { options: &options, ..*bench }, Script::repeating(HOT, source, 1));
    for depth in [1, 16] {
        let cold = Script::repeating(GET, source, depth);
        let measure = |script| single.measure(server, script, bench.duration());
        bench.run_pairs(&format!("the other at pipeline {depth}"), |side| {
            std::thread::scope(|scope| {
                let other = (side == 0).then(|| scope.spawn(|| measure(&cold)));
                let figures = measure(&hot);
                other.and_then(|other| other.join().ok()).transpose().and(figures)
            })
        })?;
    }
    Ok(())
}

fn restart(bench: &Bench<'_>, value_bytes: usize) -> io::Result<()> {
    let (options, dir) = (Options { value_bytes, ..bench.options.clone() }, folder(bench)?);
    let keys = options.keys as usize;
    let command = command(bench, &dir, 1 + keys / 16_000, 1 + keys * (value_bytes + 32) / 700_000)?;
    let side = Bench { options: &options, ..*bench }.filled(&command, &STRINGS, options.keys)?;
    let stopping = Instant::now();
    side.server.shut_down()?;
    let (stopped, starting) = (stopping.elapsed(), Instant::now());
    let server = bench.start(&command)?;
    let (started, found) = (starting.elapsed(), server.info("ssd_keys")?);
    println!(
        "restart with {found} values of {value_bytes} bytes: stops in {stopped:.2?}, starts in {started:.2?}"
    );
    Ok(())
}
