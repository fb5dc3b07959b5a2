//! EVAL and SCRIPT.

use super::super::introspection::help;
use super::*;
use crate::scripts::{self, NO_SCRIPT, Named, Sha, Style};

const ON_ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];
const WITH_SOURCE: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
const WITH_SHA: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";

pub const COMMANDS: &[Command] = &[
    runner("eval", eval::<false>, source_keeps_to_keys, MAY_WRITE)
        .doc(WITH_SOURCE, "Runs a Lua script atomically, and caches it."),
    runner("eval_ro", eval::<true>, source_keeps_to_keys, ONLY_READS)
        .doc(WITH_SOURCE, "Runs a Lua script that may not write."),
    runner("evalsha", evalsha::<false>, sha_keeps_to_keys, MAY_WRITE)
        .doc(WITH_SHA, "Runs a cached script."),
    runner("evalsha_ro", evalsha::<true>, sha_keeps_to_keys, ONLY_READS)
        .doc(WITH_SHA, "Runs a cached script that may not write."),
    Command::container(
        "script",
        &[
            manager("script|load", 3, load, &[Stale])
                .tips(ON_ALL_NODES)
                .doc("script", "Caches a script, and gives its SHA-1."),
            manager("script|exists", -3, exists, &[])
                .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"])
                .doc("sha1 [sha1 ...]", "Says which scripts are cached."),
            manager("script|flush", -2, flush, &[])
                .tips(ON_ALL_NODES)
                .doc("[ASYNC|SYNC]", "Empties the cache of scripts."),
            Command::new("script|kill", 2, Run::Session(kill))
                .is(&[NoScript, AllowBusy], SCRIPTING)
                .tips(KILL_TIPS)
                .doc("", "Ends a running script that has not written."),
            Command::new("script|debug", 3, Run::Session(debug))
                .is(&[NoScript], SCRIPTING)
                .doc("NO", "Leaves the debugger off. There is none."),
            help("script|help").is(&[], SCRIPTING),
        ],
    )
    .doc("", "Commands about scripts."),
];

fn source_keeps_to_keys(server: &Server, args: Args<'_>) -> bool {
    scripts::keeps_to_keys(server, Named::Source(&args[1]))
}

fn sha_keeps_to_keys(server: &Server, args: Args<'_>) -> bool {
    scripts::keeps_to_keys(server, Named::Sha(&args[1]))
}

fn eval<const IS_READ_ONLY: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let invocation = invocation(args, integer(&args[2])?, IS_READ_ONLY)?;
    scripts::run(db, Named::Source(&args[1]), invocation, reply)
}

fn evalsha<const IS_READ_ONLY: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    if args[1].len() != size_of::<Sha>() {
        return Err(NO_SCRIPT);
    }
    let invocation = invocation(args, integer(&args[2])?, IS_READ_ONLY)?;
    scripts::run(db, Named::Sha(&args[1]), invocation, reply)
}

fn load(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(scripts::load_script(db, &args[2])?.0);
    Ok(())
}

fn exists(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (cache, words) = (&db.server().scripts.cache, args.skip(2));
    reply.array(words.len());
    for word in words.iter() {
        reply.boolean(Sha::parse(word).is_some_and(|sha| cache.confirm(&sha)));
    }
    Ok(())
}

fn flush(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if !is_flush_mode(args) {
        return Err(Error::Fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    db.server().scripts.cache.flush();
    reply.ok();
    Ok(())
}

fn kill(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.scripts.running.kill(Style::Script).map(|()| reply.ok())
}

fn debug(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    match &*Keyword::new(&args[2]) {
        b"no" => reply.ok(),
        b"yes" | b"sync" => return Err(Error::Fixed("ERR This server has no Lua debugger")),
        _ => return Err(Error::Fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
