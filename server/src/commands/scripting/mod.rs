//! Scripts and functions. They are run in `crate::scripts`.

mod eval;
mod functions;
mod payloads;

use super::key_spec::KeySpec;
use super::prelude::*;
use super::spec::{DataFn, Flag};
use crate::scripts::Invocation;

pub const FILES: &[&[Command]] = &[eval::COMMANDS, functions::COMMANDS];

const SCRIPTING: &[Category] = &[Category::Scripting];
const ON_ALL_SHARDS: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
const KILL_TIPS: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];

type Access = (&'static [Flag], &'static [KeySpec]);
const MAY_WRITE: Access = (&[], &[stated_keys(2, "RW access update")]);
const ONLY_READS: Access = (&[ReadOnly], &[stated_keys(2, "RO access")]);

/// A command that runs a script or a function.
const fn runner(
    name: &'static str,
    run: DataFn,
    keeps_to_keys: fn(&Server, Args<'_>) -> bool,
    (flags, keys): Access,
) -> Command {
    Command::new(name, -3, Run::Script(run, keeps_to_keys))
        .is(flags, &[])
        .is(&[NoScript, Stale, SkipMonitor, NoMandatoryKeys], SCRIPTING)
        .keys(keys)
}

/// A command about the sources. It runs as a script does, which keeps it in order with them.
const fn manager(name: &'static str, arity: i32, run: DataFn, flags: &[Flag]) -> Command {
    Command::new(name, arity, Run::Script(run, |_, _| false))
        .is(flags, &[])
        .is(&[NoScript], SCRIPTING)
}

#[inline]
fn invocation(request: Args<'_>, key_count: i64, is_read_only: bool) -> Result<Invocation<'_>> {
    let words = request.skip(3);
    match usize::try_from(key_count) {
        Ok(count) if count <= words.len() => Ok(Invocation {
            request,
            keys: words.take(count),
            values: words.skip(count),
            is_read_only,
        }),
        Ok(_) => Err(Error::Fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::Fixed("ERR Number of keys can't be negative")),
    }
}

/// Whether what follows FLUSH is valid. Both modes free at once.
fn is_flush_mode(args: Args<'_>) -> bool {
    args.len() == 2 || (args.len() == 3 && matches!(&*Keyword::new(&args[2]), b"sync" | b"async"))
}
