//! What shards send each other, as their number grows.

use std::io;

use crate::bench::Bench;
use crate::suites::{GET, MGET, STRINGS};
use crate::workload::Script;

pub fn run(bench: &Bench<'_>) -> io::Result<()> {
    let cases = [("GET", GET, 1), ("GET", GET, 16), ("MGET of 10", MGET, 1)];
    println!("\n{:30}{:>11}{:>11}{:>11}", "for each request", "hops", "messages", "wake-ups");
    for shards in [2, 4, 8, 16, 32] {
        let command = bench.shale(&format!("--shards {shards}"))?;
        let mut side = bench.filled(&command, &STRINGS, bench.options.keys)?;
        println!("{shards} shards");
        bench.chart.heading(&format!("{shards} shards"));
        for (name, operation, depth) in cases {
            let script = Script::repeating(operation, &mut side.source, depth);
            let fields =
                ["total_commands_processed", "remote_commands", "shard_messages", "shard_wakeups"];
            let [requests, counts @ ..] = side
                .server
                .info_growth(fields, || bench.measure(&side.server, &script, bench.duration()))?;
            let [hops, messages, wakeups] = counts.map(|count| count / requests);
            let name = format!("{name}, pipeline {depth}");
            println!("  {name:28}{hops:>11.3}{messages:>11.3}{wakeups:>11.3}");
            bench.chart.bar(&name, wakeups, true);
        }
    }
    Ok(())
}
