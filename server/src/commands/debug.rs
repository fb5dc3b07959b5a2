//! The DEBUG subcommands that test suites lean on.

use std::time::Duration;

use super::float::lenient_double;
use super::prelude::*;

const MAX_SLEEP: Duration = Duration::from_secs(3600);

pub const COMMANDS: &[Command] = &[Command::new("debug", -2, Run::AllKeys(debug))
    .is(&[Admin, NoScript, Loading, Stale], &[])
    .in_order().doc(
        "SLEEP seconds|SET-ACTIVE-EXPIRE 0|1",
        "Holds all shards up, or stops the removal of expired keys. Needs `--enable-debug-command`.",
    )];

/// Whether the settings let a client use DEBUG.
pub fn check_debug_allowed(session: &Session) -> Result {
    use crate::config::DebugAccess::*;
    match session.server.config.enable_debug_command {
        Yes => Ok(()),
        Local if session.client.peer.is_local() => Ok(()),
        Local | No => Err(Error::Fixed(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
            you can run it from a local connection, otherwise you need to set this option in the \
            configuration file, and then restart the server.",
        )),
    }
}

fn debug(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    match (&args[1].to_ascii_lowercase()[..], args.len()) {
        (b"sleep", 3) => {
            let seconds = lenient_double(&args[2]).unwrap_or(0.0);
            std::thread::sleep(Duration::from_secs_f64(
                seconds.clamp(0.0, MAX_SLEEP.as_secs_f64()),
            ));
        }
        (b"set-active-expire", 3) => db.pause_expiry(integer(&args[2]).unwrap_or(0) == 0),
        (b"help", 2) => {
            let lines = [
                "DEBUG <subcommand> [<arg>]. Subcommands are:",
                "SLEEP <seconds>",
                "SET-ACTIVE-EXPIRE <0|1>",
            ];
            reply.array(lines.len());
            lines.iter().for_each(|line| reply.status(line));
            return Ok(());
        }
        _ => {
            return Err(Error::bad_subcommand(args));
        }
    }
    reply.ok();
    Ok(())
}
