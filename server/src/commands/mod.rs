//! The commands. Each is a plain function, with a row in the table at the top of its family's
//! file. Routing, `COMMAND` and docs/commands.md all come from those rows.

mod acl;
mod bitmaps;
mod blocking;
mod clients;
mod cluster;
mod configuration;
mod connection;
mod counters;
mod databases;
mod debug;
mod dump;
pub mod error;
mod expiry;
mod float;
mod geo;
pub mod glob;
mod hashes;
mod hyperloglog;
mod introspection;
pub mod key_spec;
mod keys;
mod latency;
mod lcs;
mod lists;
mod long_double;
#[cfg(test)]
mod manual;
mod members;
mod memory;
mod objects;
mod observation;
mod options;
mod persistence;
mod pubsub;
mod scripting;
mod secrets;
mod server;
mod sets;
mod sort;
mod sorted_sets;
pub mod spec;
mod streams;
mod strings;
pub mod table;
mod transactions;

pub use blocking::Block;
pub use clients::describe_client;
pub use connection::selected_by;
pub use databases::database;
pub use databases::{cursor_shard, scan_extent};
pub use debug::check_debug_allowed;
pub use error::{Error, LOADING, OUT_OF_MEMORY, Result, WRONG_TYPE};
#[cfg(any(test, fuzzing))]
pub use introspection::usage;
pub use secrets::redacted;
pub use spec::{Answer, Command, Flag, Growth, PlainFn, Precision, Run, SessionFn};
pub use table::{MAX_COMMANDS, by_id, find, is_http, numbered, resolve};

use crate::protocol::{Args, Reply};
use crate::shard::Keyspace;

/// What the families' files have in common.
mod prelude {
    pub(super) use super::error::{
        Error, Result, SYNTAX, at_least, integer, non_minimal, non_negative,
    };
    pub(super) use super::key_spec::{access::*, key, keys, stated_keys};
    pub(super) use super::options::{Keyword, Options};
    pub(super) use super::spec::Flag::*;
    pub(super) use super::spec::{Answer, Category, Command, Growth, Precision, Run};
    pub(super) use crate::clients::Class;
    pub(super) use crate::protocol::{Args, Reply};
    pub(super) use crate::server::Server;
    pub(super) use crate::shard::{Census, Keyspace, Session, ShardId};
}

impl Command {
    /// Asks for the memory that a request needs before it starts.
    #[inline(always)]
    pub fn reserve(&self, db: &mut Keyspace<'_>, args: Args<'_>) -> Result {
        match self.growth {
            _ if !self.has(Flag::DenyOom) => Ok(()),
            Growth::Request | Growth::Pads => db.reserve_request(args.size()),
            Growth::Extends => db.reserve_extension(args.at(1), args.size()),
            Growth::Replaces | Growth::Unknown => db.reserve_request(0),
        }
    }

    /// Runs a data command on a keyspace that has all it needs.
    pub fn execute(&self, db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
        self.reserve(db, args)?;
        match self.run {
            Run::Keys(run)
            | Run::KeysOrAll(run, _)
            | Run::AllKeys(run)
            | Run::Cursor(run)
            | Run::Sweep(run)
            | Run::Script(run, _) => run(db, args, reply),
            Run::Report(run, _) => run(&db.census(), args, reply),
            Run::Plain(run) => run(db.server(), db.core(), args, reply),
            Run::EachKey(..) if !self.has_whole_groups(args) => Err(Error::Arity),
            Run::EachKey(run, answer) => {
                let (mut count, positions) = (0, || self.key_positions(args));
                answer.begin(positions().count(), reply);
                for position in positions() {
                    count += usize::from(run(db, args.skip(position), reply)?);
                }
                answer.end(count, reply);
                Ok(())
            }
            Run::Session(_) | Run::Watch | Run::Exec => {
                Err(Error::Fixed("ERR this command needs a connection"))
            }
        }
    }

    /// Whether each key has all the words that go with it.
    #[inline]
    pub fn has_whole_groups(&self, args: Args<'_>) -> bool {
        self.keys.iter().all(|spec| args.skip(spec.first).len().is_multiple_of(spec.step))
    }
}

impl Answer {
    #[inline]
    pub fn begin(self, keys: usize, reply: &mut Reply) {
        if self == Self::Array {
            reply.array(keys);
        }
    }

    #[inline]
    pub fn end(self, count: usize, reply: &mut Reply) {
        match self {
            Self::Array => {}
            Self::Count => reply.count(count),
            Self::Ok => reply.ok(),
            Self::Values => reply.raw(b"END\r\n"),
        }
    }
}
