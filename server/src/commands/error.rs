//! Why a command failed, in Redis's words.

use shale_engine::internal::OutOfMemory;

use crate::protocol::{self, Reply};

pub type Result<T = ()> = std::result::Result<T, Error>;

/// A command that fails has changed nothing, and what it wrote to the reply is discarded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The whole message, its code first.
    Fixed(&'static str),
    /// The same, with text from the client in it.
    Composed(Box<[u8]>),
    Arity,
    ExpireTime,
    /// No failure: memory is being freed, and the command is to be run again.
    Wait,
}

pub const SYNTAX: Error = Error::Fixed("ERR syntax error");
const NOT_AN_INTEGER: Error = Error::Fixed("ERR value is not an integer or out of range");
pub const OUT_OF_MEMORY: Error =
    Error::Fixed("OOM command not allowed when used memory > 'maxmemory'.");

/// The most of one argument that an error repeats.
const MAX_QUOTED: usize = 64 << 10;

impl Error {
    /// A message around a word from the client.
    pub fn quoting(before: &str, word: &[u8], after: &str) -> Self {
        Self::Composed(
            [before.as_bytes(), printed(word, MAX_QUOTED), after.as_bytes()].concat().into(),
        )
    }

    /// Writes the error as the reply of the command named `command`.
    #[cold]
    pub fn write(&self, command: &str, reply: &mut Reply) {
        let mut about =
            |what: &str| reply.error(format!("ERR {what} '{command}' command").as_bytes());
        match self {
            Self::Arity => about("wrong number of arguments for"),
            Self::ExpireTime => about("invalid expire time in"),
            Self::Fixed(message) => reply.error(message.as_bytes()),
            Self::Composed(message) => reply.error(message),
            Self::Wait => OUT_OF_MEMORY.write(command, reply),
        }
    }
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        OUT_OF_MEMORY
    }
}

/// A word as Redis prints it: up to its first NUL, and `limit` bytes at most.
pub fn printed(word: &[u8], limit: usize) -> &[u8] {
    let word = &word[..word.len().min(limit)];
    &word[..memchr::memchr(0, word).unwrap_or(word.len())]
}

#[inline]
pub fn integer(word: &[u8]) -> Result<i64> {
    protocol::integer(word).ok_or(NOT_AN_INTEGER)
}
