//! Commands about the server.

use std::time::{SystemTime, UNIX_EPOCH};

use super::prelude::*;
use crate::admin;
use crate::server::Stop;

pub const COMMANDS: &[Command] = &[
    Command::new("info", -1, Run::AllKeys(info))
        .is(&[Loading, Stale], &[Category::Dangerous])
        .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
        .doc("[section [section ...]]", "Reports on the server."),
    Command::new("time", 1, Run::Plain(time))
        .is(&[Loading, Stale, Fast], &[])
        .tips(&["nondeterministic_output"])
        .doc("", "Gives the server's time, in seconds and microseconds."),
    Command::new("wait", 3, Run::Plain(wait))
        .is(&[], &[Category::Connection])
        .tips(&["request_policy:all_shards", "response_policy:agg_min"])
        .doc("numreplicas timeout", "Gives 0 at once, since there are no replica servers."),
    Command::new("shutdown", -1, Run::Session(shutdown))
        .in_order()
        .is(&[Admin, NoScript, Loading, Stale, NoMulti, AllowBusy], &[])
        .doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Finishes the requests in flight and exits."),
];

fn info(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_named =
        |name: &str| args.skip(1).iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = args.len() == 1 || ["default", "all", "everything"].into_iter().any(is_named);
    reply.verbatim(&admin::info(db.server(), db, |section| wants_all || is_named(section)));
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

fn shutdown(session: &mut Session, args: Args<'_>, _: &mut Reply) -> Result {
    let (mut save, mut nosave, mut now, mut force, mut abort) = (false, false, false, false, false);
    for word in args.skip(1).iter() {
        match &*Keyword::new(word) {
            b"save" => save = true,
            b"nosave" => nosave = true,
            b"now" => now = true,
            b"force" => force = true,
            b"abort" => abort = true,
            _ => return Err(SYNTAX),
        }
    }
    if (save && nosave) || (abort && (save || nosave || now || force)) {
        return Err(SYNTAX);
    }
    if abort {
        return Err(Error::Fixed("ERR No shutdown in progress."));
    }
    if let Some(busy) = session.server.scripts.busy().filter(|_| !nosave) {
        return Err(busy);
    }
    if save && !force && session.server.folder.is_none() {
        return Err(Error::Fixed(
            "ERR SHUTDOWN SAVE is not supported: this server keeps no snapshot",
        ));
    }
    session.is_closing = true;
    // This fails only if the server is stopping already.
    let _ = session.server.stop.send(Stop { reason: "SHUTDOWN", saves: !nosave });
    Ok(())
}
