//! Saving and stopping.

use super::prelude::*;
use crate::server::{Saving, Stop};

const NO_APPEND_ONLY_FILE: Error =
    Error::Fixed("ERR Shale has no append-only file; use BGSAVE for a snapshot");

pub const COMMANDS: &[Command] = &[
    // It waits for the file, which only a session can: see `shard/saving.rs`.
    Command::new("save", 1, Run::AllKeys(|_, _, _| Err(Error::Fixed("ERR SAVE cannot wait here"))))
        .in_order()
        .is(&[Admin, NoScript, NoMulti], &[])
        .doc("", "Writes a snapshot, and answers when it is on the disk. Other clients go on."),
    Command::new("bgsave", -1, Run::AllKeys(bgsave))
        .in_order()
        .is(&[Admin, NoScript], &[])
        .doc("[SCHEDULE]", "Starts writing a snapshot of this moment."),
    Command::new("lastsave", 1, Run::Plain(lastsave))
        .is(&[Loading, Stale, Fast], &[Category::Admin, Category::Dangerous])
        .tips(RANDOM)
        .doc("", "Gives the Unix time of the last good snapshot, or else of the start."),
    Command::new("bgrewriteaof", 1, Run::Plain(|_, _, _, _| Err(NO_APPEND_ONLY_FILE)))
        .is(&[Admin, NoScript], &[])
        .doc("", "Is refused: there is no append-only file."),
    Command::new("shutdown", -1, Run::Session(shutdown))
        .in_order()
        .is(&[Admin, NoScript, Loading, Stale, NoMulti, AllowBusy], &[])
        .doc(
            "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
            "Finishes the requests in flight, saves and exits.",
        ),
];

fn bgsave(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    // In Redis, SCHEDULE waits for a rewrite of the append-only file and for nothing else.
    if args.len() > 2 || args.get(1).is_some_and(|word| !word.eq_ignore_ascii_case(b"schedule")) {
        return Err(SYNTAX);
    }
    if db.is_in_transaction() {
        db.server().snapshots.schedule()?;
        reply.status("Background saving scheduled");
    } else {
        db.begin_snapshot()?;
        reply.status("Background saving started");
    }
    Ok(())
}

fn lastsave(server: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(server.snapshots.last_save() as i64);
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
    let saving = match (save, nosave) {
        (true, _) => Saving::Everything,
        (_, true) => Saving::Nothing,
        _ => Saving::AsConfigured,
    };
    if !force {
        check_saving(&session.server, saving)?;
    }
    session.is_closing = true;
    // This fails only if the server is stopping already.
    let _ = session.server.stop.send(Stop { reason: "SHUTDOWN", saving });
    Ok(())
}

/// Keeps the server running if its snapshot is sure to fail.
fn check_saving(server: &Server, saving: Saving) -> Result {
    if server.is_loading() || !server.snapshots.saves_at_stop(saving) {
        return Ok(());
    }
    server.snapshots.check_folder(&server.config).map_err(|cause| {
        tracing::warn!("not stopping, since no snapshot can be saved: {cause}");
        Error::Fixed("ERR Errors trying to SHUTDOWN. Check logs.")
    })
}
