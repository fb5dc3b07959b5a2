//! The commands. Each is a plain function, with a row in the table at the top of its family's
//! file. Routing, `COMMAND` and docs/commands.md all come from those rows.

mod connection;
mod counters;
mod databases;
mod error;
mod expiry;
mod glob;
mod introspection;
mod keys;
mod lcs;
mod long_double;
#[cfg(test)]
mod manual;
mod options;
mod server;
mod spec;
mod strings;
mod table;

pub use databases::cursor_shard;
pub use error::{Error, OUT_OF_MEMORY, Result};
pub use spec::{Answer, Command, Flag, Run};
pub use table::{is_http, resolve};

use crate::protocol::{Args, Reply};
use crate::shard::Keyspace;

/// What the families' files have in common.
mod prelude {
    pub(super) use super::error::{Error, Result, SYNTAX, integer};
    pub(super) use super::options::{Keyword, Options};
    pub(super) use super::spec::Flag::*;
    pub(super) use super::spec::{Answer, Category, Command, Run, key, keys};
    pub(super) use crate::protocol::{Args, Reply};
    pub(super) use crate::shard::{Keyspace, Session};
}

impl Command {
    /// Runs a data command on a keyspace that has all it needs.
    #[inline]
    pub fn execute(&self, db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
        if self.has(Flag::DenyOom) {
            db.reserve(args.size())?;
        }
        match self.run {
            Run::Keys(run) | Run::AllKeys(run) | Run::Cursor(run) => run(db, args, reply),
            Run::EachKey(run, answer) => {
                let (mut count, positions) = (0, || self.key_positions(args));
                answer.begin(positions().count(), reply);
                for position in positions() {
                    count += usize::from(run(db, args.skip(position), reply)?);
                }
                answer.end(count, reply);
                Ok(())
            }
            Run::Session(_) | Run::Server(_) => {
                Err(Error::Fixed("ERR this command needs a connection"))
            }
        }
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
        }
    }
}
