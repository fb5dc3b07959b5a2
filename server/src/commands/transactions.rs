//! MULTI and its kin. WATCH and EXEC involve the shards, and are in `shard/transaction.rs`.

use super::prelude::*;
use super::spec::Flag;

const TRANSACTION: &[Category] = &[Category::Transaction];
const CONTROL: &[Flag] = &[NoScript, Loading, Stale, Fast, AllowBusy];

pub const COMMANDS: &[Command] = &[
    Command::new("multi", 1, Run::Session(multi))
        .is(CONTROL, TRANSACTION)
        .immediate()
        .doc("", "Starts to queue commands."),
    Command::new("exec", 1, Run::Exec)
        .is(&[NoScript, Loading, Stale, SkipSlowlog], TRANSACTION)
        .immediate()
        .doc("", "Runs the queued commands at one instant, unless a watched key has changed."),
    Command::new("discard", 1, Run::Session(discard))
        .is(CONTROL, TRANSACTION)
        .immediate()
        .doc("", "Drops the queued commands and the watches."),
    Command::new("watch", -2, Run::Watch)
        .is(CONTROL, TRANSACTION)
        .keys(&[keys(1, 1, "RO")])
        .immediate()
        .doc(
            "key [key ...]",
            "Makes the next EXEC depend on the keys not changing, expiring or being evicted.",
        ),
    Command::new("unwatch", 1, Run::Session(unwatch))
        .is(CONTROL, TRANSACTION)
        .doc("", "Drops the watches."),
];

fn multi(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    if session.transaction.is_open() {
        return Err(Error::Fixed("ERR MULTI calls can not be nested"));
    }
    session.transaction.open();
    session.update_profile();
    reply.ok();
    Ok(())
}

fn discard(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    if !session.transaction.is_open() {
        return Err(Error::Fixed("ERR DISCARD without MULTI"));
    }
    session.transaction.discard();
    session.update_profile();
    reply.ok();
    Ok(())
}

fn unwatch(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.transaction.unwatch();
    reply.ok();
    Ok(())
}
