//! SLOWLOG and MONITOR.

use std::time::UNIX_EPOCH;

use super::introspection::help;
use super::prelude::*;
use super::spec::{Flag, PlainFn};
use crate::config::Tunable;
use crate::stats::{SlowEntry, SlowLog};

const ADMIN: &[Flag] = &[Admin, Loading, Stale];
const DEFAULT_COUNT: usize = 10;

const fn slowlog(name: &'static str, arity: i32, run: PlainFn) -> Command {
    Command::new(name, arity, Run::Plain(run)).is(ADMIN, &[]).in_order()
}

pub const COMMANDS: &[Command] = &[
    Command::container(
        "slowlog",
        &[
            slowlog("slowlog|get", -2, get)
                .tips(&["request_policy:all_nodes", "nondeterministic_output"])
                .doc("[count]", "Gives the latest commands that took long."),
            slowlog("slowlog|len", 2, len)
                .tips(&[
                    "request_policy:all_nodes",
                    "response_policy:agg_sum",
                    "nondeterministic_output",
                ])
                .doc("", "Counts the entries."),
            slowlog("slowlog|reset", 2, reset)
                .tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
                .doc("", "Drops the entries."),
            help("slowlog|help"),
        ],
    )
    .doc("", "Commands about the log of slow commands."),
    Command::new("monitor", 1, Run::Session(monitor))
        .is(&[Admin, NoScript, Loading, Stale], &[])
        .in_order()
        .doc("", "Has the server show every command that it gets."),
];

fn log(server: &Server) -> &SlowLog {
    server.slowlog.trimmed(server.tunables.get(Tunable::SlowlogMaxLen) as usize)
}

fn get(server: &Server, _: ShardId, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = match args.get(2).map(integer) {
        _ if args.len() > 3 => return Err(Error::bad_subcommand(args)),
        None => DEFAULT_COUNT,
        Some(Ok(count @ -1..)) => count.try_into().unwrap_or(usize::MAX),
        Some(_) => return Err(Error::Fixed("ERR count should be greater than or equal to -1")),
    };
    let entries = log(server).newest(count);
    reply.array(entries.len());
    for SlowEntry { id, time, elapsed, words, address, name } in entries {
        reply.array(6);
        reply.integer(id as i64);
        reply.integer(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64);
        reply.integer(elapsed.as_micros() as i64);
        reply.bulks(words.len(), words.iter().map(Vec::as_slice));
        reply.bulk(address);
        reply.bulk(name);
    }
    Ok(())
}

fn len(server: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(log(server).len());
    Ok(())
}

fn reset(server: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    server.slowlog.clear();
    reply.ok();
    Ok(())
}

fn monitor(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    if session.is_in_exec {
        return Err(Error::Fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    // As in Redis, a second MONITOR gets no reply.
    if session.start_monitoring() {
        reply.ok();
    }
    Ok(())
}
