//! Where a request runs.

use super::ShardId;
use crate::commands::{self, Answer, Command, Flag, PlainFn, Run, SessionFn};
use crate::protocol::Args;
use crate::server::Server;

pub enum Route {
    /// At once, on the connection.
    Session(SessionFn),
    Plain(PlainFn),
    /// As a step for each key, on that key's shard.
    Shares(Answer),
    /// As one step. `key` is the position of the argument to hash.
    Step {
        shard: ShardId,
        key: usize,
    },
    /// Outside any batch.
    Alone(Reach),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    NamedKeys,
    AllKeys,
    Census,
    Sweep,
    Watch,
    Exec,
}

#[inline(always)]
pub fn route(server: &Server, command: &Command, args: Args<'_>, is_admitted: bool) -> Route {
    match command.run {
        Run::Keys(_) => by_keys(server, command, args),
        Run::Session(run) => Route::Session(run),
        Run::EachKey(_, answer) => {
            // Whether a write fits is decided once, so near the limit it is not shared out.
            let fits =
                is_admitted || !command.has(Flag::DenyOom) || server.budget.could_hold(args.size());
            if fits && command.has_whole_groups(args) {
                Route::Shares(answer)
            } else {
                by_keys(server, command, args)
            }
        }
        Run::KeysOrAll(_, needs_all) if !needs_all(args) => by_keys(server, command, args),
        // In a transaction a scan must see the same moment as the rest.
        Run::Cursor(_) => match commands::cursor_shard(args).filter(|_| !is_admitted) {
            Some(shard) => Route::Step { shard: shard.min(server.shards() - 1), key: 0 },
            None => Route::Alone(Reach::AllKeys),
        },
        Run::Plain(run) => Route::Plain(run),
        Run::Sweep(_) if !is_admitted => Route::Alone(Reach::Sweep),
        Run::Report(..) if !is_admitted => Route::Alone(Reach::Census),
        Run::KeysOrAll(..)
        | Run::AllKeys(_)
        | Run::Report(..)
        | Run::Sweep(_)
        | Run::Script(..) => Route::Alone(Reach::AllKeys),
        Run::Watch => Route::Alone(Reach::Watch),
        Run::Exec => Route::Alone(Reach::Exec),
    }
}

#[inline(always)]
pub fn by_keys(server: &Server, command: &Command, args: Args<'_>) -> Route {
    match command.single_key() {
        Some(key) => Route::Step { shard: server.shard_of(&args[key]), key },
        None => by_several_keys(server, command, args),
    }
}

fn by_several_keys(server: &Server, command: &Command, args: Args<'_>) -> Route {
    let mut positions = command.key_positions(args);
    // A request whose keys cannot be made out gets its error from any shard.
    let key = positions.next().unwrap_or(0);
    let shard = server.shard_of(&args[key]);
    if server.shards() == 1 || positions.all(|position| server.shard_of(&args[position]) == shard) {
        Route::Step { shard, key }
    } else {
        Route::Alone(Reach::NamedKeys)
    }
}
