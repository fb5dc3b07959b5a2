//! Saving and stopping.

use super::prelude::*;
use crate::server::{Saving, Stop};

pub const COMMANDS: &[Command] = &[Command::new("shutdown", -1, Run::Session(shutdown))
    .in_order()
    .is(&[Admin, NoScript, Loading, Stale, NoMulti, AllowBusy], &[])
    .doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Finishes the requests in flight and exits.")];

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
    let saving = match (save, nosave) {
        (true, _) => Saving::Everything,
        (_, true) => Saving::Nothing,
        _ => Saving::AsConfigured,
    };
    session.is_closing = true;
    // This fails only if the server is stopping already.
    let _ = session.server.stop.send(Stop { reason: "SHUTDOWN", saving });
    Ok(())
}
