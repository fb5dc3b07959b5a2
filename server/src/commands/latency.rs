//! LATENCY. There is no monitor of latency events, so those subcommands answer as a Redis does
//! whose monitor is off.

use std::time::Duration;

use super::introspection::{find_by_full_name, help};
use super::prelude::*;
use super::spec::PlainFn;
use crate::stats::{CommandTotals, Latencies};

/// The bound of the first bucket that is shown. Each of the others is twice the one before.
const FIRST_BOUND: Duration = Duration::from_nanos(1024);

const fn latency(name: &'static str, arity: i32, run: PlainFn) -> Command {
    Command::new(name, arity, Run::Plain(run)).is(&[Admin, NoScript, Loading, Stale], &[]).tips(&[
        "nondeterministic_output",
        "request_policy:all_nodes",
        "response_policy:special",
    ])
}

pub const COMMANDS: &[Command] = &[Command::container(
    "latency",
    &[
        latency("latency|histogram", -2, histogram).in_order().doc(
            "[command [command ...]]",
            "Counts the calls of commands by their microseconds, in powers of two.",
        ),
        latency("latency|latest", 2, no_events).doc("", "Gives no events, since none are kept."),
        latency("latency|history", 3, no_events).doc("event", "Gives no samples."),
        latency("latency|graph", 3, graph).doc("event", "An error, since there are no samples."),
        latency("latency|reset", -2, reset)
            .tips(&["request_policy:all_nodes", "response_policy:agg_sum"])
            .doc("[event [event ...]]", "Gives 0, since there are no events to drop."),
        latency("latency|doctor", 2, doctor).doc("", "Says where to look for slow commands."),
        help("latency|help"),
    ],
)
.doc("", "Commands about how long commands take.")];

fn histogram(server: &Server, _: ShardId, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut commands = super::numbered().to_vec();
    if args.len() > 2 {
        let named = args.skip(2).iter().filter_map(find_by_full_name);
        commands = named.flat_map(|it| [it].into_iter().chain(it.subcommands)).collect();
        commands.sort_by_key(|command| command.id);
        commands.dedup_by_key(|command| command.id);
    }
    let is_on = server.latency_tracking().is_on;
    let timed: Vec<_> = (commands.iter().filter(|_| is_on))
        .filter_map(|it| Some((it.name, CommandTotals::of(it, &server.stats)?.latencies)))
        .filter(|(_, latencies)| latencies.count() > 0)
        .collect();
    reply.map(timed.len());
    for (name, latencies) in timed {
        reply.bulk(name);
        write_histogram(&latencies, reply);
    }
    Ok(())
}

fn write_histogram(latencies: &Latencies, reply: &mut Reply) {
    let mut buckets: Vec<_> = (latencies.cumulative())
        .filter(|&(bound, below)| {
            below > 0 && bound >= FIRST_BOUND && bound.as_nanos().is_power_of_two()
        })
        .collect();
    buckets.dedup_by_key(|(_, below)| *below);
    reply.map(2);
    reply.bulk("calls");
    reply.integer(latencies.count() as i64);
    reply.bulk("histogram_usec");
    reply.map(buckets.len());
    for (bound, below) in buckets {
        reply.integer(bound.as_micros() as i64);
        reply.integer(below as i64);
    }
}

fn no_events(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}

fn graph(_: &Server, _: ShardId, args: Args<'_>, _: &mut Reply) -> Result {
    Err(Error::quoting("ERR No samples available for event '", &args[2], "'"))
}

fn reset(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(0);
    Ok(())
}

fn doctor(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.verbatim(
        "Latency monitoring is disabled: this server keeps no latency events. SLOWLOG GET, LATENCY \
         HISTOGRAM and INFO latencystats show how long commands take.\n",
    );
    Ok(())
}
