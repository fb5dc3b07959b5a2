//! Why a command failed, in Redis's words.

use shale_engine::internal::{EditError, OutOfMemory};

use super::Block;
use crate::memcached;
use crate::protocol::{self, Args, Reply};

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
    NoInputKeys,
    /// No failure: memory is being freed or a key loaded, and the command is to be run again.
    Wait,
    /// No failure: there is nothing to answer with yet. Only where `Keyspace::may_block` allows it.
    Blocked(Box<Block>),
    /// A script that was to keep to its declared keys has not, and has changed nothing yet. It is to
    /// be run again with all keys.
    Strayed,
}

pub const SYNTAX: Error = Error::Fixed("ERR syntax error");
const NOT_AN_INTEGER: Error = Error::Fixed("ERR value is not an integer or out of range");
pub const NO_SUCH_KEY: Error = Error::Fixed("ERR no such key");
pub const OUT_OF_RANGE: Error = Error::Fixed("ERR value is out of range");
pub const WRONG_TYPE: Error =
    Error::Fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
pub const OUT_OF_MEMORY: Error =
    Error::Fixed("OOM command not allowed when used memory > 'maxmemory'.");
pub const LOADING: Error = Error::Fixed("LOADING Redis is loading the dataset in memory");

/// The most of one argument that an error repeats.
const MAX_QUOTED: usize = 64 << 10;

impl Error {
    /// A message around a word from the client.
    pub fn quoting(before: &str, word: &[u8], after: &str) -> Self {
        Self::Composed(
            [before.as_bytes(), printed(word, MAX_QUOTED), after.as_bytes()].concat().into(),
        )
    }

    /// For a subcommand with a number of words that its arity allows, but it does not.
    pub fn bad_subcommand(args: Args<'_>) -> Self {
        let advice = format!("'. Try {} HELP.", args[0].to_ascii_uppercase().escape_ascii());
        Self::quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            printed(&args[1], 128),
            &advice,
        )
    }

    /// Writes the error as the reply of the command named `command`, in its protocol.
    #[cold]
    pub fn write(&self, command: &str, reply: &mut Reply) {
        match command.starts_with(memcached::PREFIX) {
            true => memcached::write_error(&self.message(command), reply),
            false => reply.error(&self.message(command)),
        }
    }

    /// The error's code and text.
    pub fn message(&self, command: &str) -> Vec<u8> {
        let about = |what: &str| format!("ERR {what} '{command}' command").into_bytes();
        match self {
            Self::Arity => about("wrong number of arguments for"),
            Self::ExpireTime => about("invalid expire time in"),
            Self::NoInputKeys => about("at least 1 input key is needed for"),
            Self::Fixed(message) => message.as_bytes().into(),
            Self::Composed(message) => message.to_vec(),
            Self::Wait => OUT_OF_MEMORY.message(command),
            Self::Blocked(_) | Self::Strayed => about("cannot wait in"),
        }
    }
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        OUT_OF_MEMORY
    }
}

impl From<EditError> for Error {
    fn from(error: EditError) -> Self {
        match error {
            EditError::WrongType => WRONG_TYPE,
            EditError::OutOfMemory => OUT_OF_MEMORY,
        }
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

/// An integer of `least` or more. Anything else gets the one message.
pub fn at_least(least: usize, word: &[u8], message: &'static str) -> Result<usize> {
    let number = protocol::integer(word).and_then(|number| usize::try_from(number).ok());
    number.filter(|&number| number >= least).ok_or(Error::Fixed(message))
}

pub fn non_negative(word: &[u8]) -> Result<usize> {
    at_least(0, word, "ERR value is out of range, must be positive")
}

/// An integer that can be negated.
pub fn non_minimal(word: &[u8]) -> Result<i64> {
    const MESSAGE: &str = "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807";
    Some(integer(word)?).filter(|&number| number != i64::MIN).ok_or(Error::Fixed(MESSAGE))
}
