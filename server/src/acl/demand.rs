//! What a request needs of its user, and the errors for a user who lacks it.

use std::ops::Range;

use super::{User, memcached};
use crate::commands::key_spec::Rights;
use crate::commands::{Command, Error, Flag, Run};
use crate::protocol::Args;

pub struct Demand<'a> {
    command: &'a Command,
    /// The command that rules must allow. It is another only for those of memcached.
    pub ruled_as: &'a Command,
    pub args: Args<'a>,
}

impl<'a> Demand<'a> {
    #[inline]
    pub fn new(command: &'a Command, args: Args<'a>) -> Self {
        Self { command, ruled_as: memcached::counterpart(command, args).unwrap_or(command), args }
    }

    fn is_native(&self) -> bool {
        self.command.id == self.ruled_as.id
    }

    /// A rule about it says nothing of the further keys that memcached's commands may have.
    pub fn first_argument(&self) -> Option<&[u8]> {
        self.args.get(1).filter(|_| self.is_native())
    }

    /// The positions of its keys, each with the rights that it takes.
    pub fn keys(&self) -> impl Iterator<Item = (usize, Rights)> {
        let counterpart = self.ruled_as.keys.first().filter(|_| !self.is_native());
        let least = counterpart
            .map_or(Rights::NONE, |spec| spec.rights_in(self.ruled_as, self.args.take(1)));
        let specs = if self.command.has(Flag::PubSub) { &[] } else { self.command.keys };
        specs.iter().flat_map(move |spec| {
            let rights = spec.rights_in(self.command, self.args).and(least);
            spec.positions(self.args).map(move |position| (position, rights))
        })
    }

    pub fn deletes_by_pattern(&self) -> bool {
        matches!(self.command.run, Run::Sweep(_))
    }

    /// The positions of the channels that it publishes or subscribes to, and whether they are patterns.
    pub fn channels(&self) -> (Range<usize>, bool) {
        match self.command.name {
            _ if !self.command.has(Flag::PubSub) => (0..0, false),
            "publish" | "spublish" => (1..2, false),
            "subscribe" | "ssubscribe" => (1..self.args.len(), false),
            "psubscribe" => (1..self.args.len(), true),
            _ => (0..0, false),
        }
    }
}

/// In the order in which they are checked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    pub(super) reason: Reason,
    /// That of the key or the channel.
    pub(super) position: usize,
    pub(super) command: &'static str,
}

impl Denial {
    /// The name of what was denied.
    pub(super) fn object(self, args: Args<'_>) -> &[u8] {
        if self.reason == Reason::Command {
            self.command.as_bytes()
        } else {
            args.at(self.position)
        }
    }

    /// For ACL DRYRUN.
    pub fn explain(self, user: &User, args: Args<'_>) -> Vec<u8> {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let (lack, kind) = (format!(" has no permissions to {verb} the '"), self.reason.name());
        [b"User ", &user.name[..], lack.as_bytes(), self.object(args), b"' ", kind.as_bytes()]
            .concat()
    }

    /// As in Redis, it does not repeat a key or a channel.
    pub fn to_error(self, before: &str, user: &User, args: Args<'_>) -> Error {
        let text = match self.reason {
            Reason::Command => self.explain(user, args),
            reason => format!("No permissions to access a {}", reason.name()).into(),
        };
        Error::quoting(before, &text, "")
    }

    /// For a command that was allowed when it was queued.
    pub(super) fn to_error_in_exec(self) -> Error {
        let reason = match self.reason {
            Reason::Key => "touch the specified keys",
            Reason::Channel => "access one of the channels used as arguments",
            _ => "execute the command or subcommand",
        };
        Error::quoting(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
            EXEC call. This command is no longer allowed for the following reason: no permission to ",
            reason.as_bytes(),
            "",
        )
    }
}
