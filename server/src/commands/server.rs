//! Commands about the server.

use std::time::{SystemTime, UNIX_EPOCH};

use super::prelude::*;
use crate::admin;

pub const COMMANDS: &[Command] = &[
    Command::new("info", -1, Run::Report(info, Precision::Prompt))
        .is(&[Loading, Stale], &[Category::Dangerous])
        .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
        .doc("[section [section ...]]", "Reports on the server."),
    Command::new("role", 1, Run::Plain(role))
        .is(&[NoScript, Loading, Stale, Fast], &[Category::Admin, Category::Dangerous])
        .doc("", "Says that this is a master with no replica servers."),
    Command::new("time", 1, Run::Plain(time))
        .is(&[Loading, Stale, Fast], &[])
        .tips(&["nondeterministic_output"])
        .doc("", "Gives the server's time, in seconds and microseconds."),
    Command::new("wait", 3, Run::Plain(wait))
        .is(&[], &[Category::Connection])
        .tips(&["request_policy:all_shards", "response_policy:agg_min"])
        .doc("numreplicas timeout", "Gives 0 at once, since there are no replica servers."),
];

fn info(census: &Census<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_named = |name: &str| match args.len() {
        1 => name == "default",
        _ => args.skip(1).iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes())),
    };
    reply.verbatim(&admin::info(census, is_named));
    Ok(())
}

fn role(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(3);
    reply.bulk("master");
    reply.count(0);
    reply.array(0);
    Ok(())
}

fn time(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    reply.array(2);
    reply.bulk(now.as_secs().to_string());
    reply.bulk(now.subsec_micros().to_string());
    Ok(())
}

fn wait(_: &Server, _: ShardId, args: Args<'_>, reply: &mut Reply) -> Result {
    integer(&args[1])?;
    match integer(&args[2]) {
        Ok(0..) => reply.count(0),
        Ok(_) => return Err(Error::Fixed("ERR timeout is negative")),
        Err(_) => return Err(Error::Fixed("ERR timeout is not an integer or out of range")),
    }
    Ok(())
}
