//! The command table, and finding a request's row in it.

pub mod foreign;
pub mod names;

use std::sync::LazyLock;

pub use names::find;

use super::error::printed;
use super::*;

/// A section of the manual, named as a group in `COMMAND DOCS`.
pub struct Family {
    pub group: &'static str,
    files: &'static [&'static [Command]],
}

pub static FAMILIES: &[Family] = &[
    Family { group: "string", files: &[strings::COMMANDS, counters::COMMANDS, lcs::COMMANDS] },
    Family { group: "hash", files: &[hashes::COMMANDS] },
    Family { group: "list", files: &[lists::COMMANDS, lists::BLOCKING] },
    Family { group: "set", files: &[sets::COMMANDS] },
    Family { group: "sorted-set", files: sorted_sets::FILES },
    Family { group: "stream", files: streams::FILES },
    Family { group: "bitmap", files: bitmaps::FILES },
    Family { group: "hyperloglog", files: hyperloglog::FILES },
    Family { group: "geo", files: geo::FILES },
    Family {
        group: "generic",
        files: &[
            keys::COMMANDS,
            expiry::COMMANDS,
            databases::COMMANDS,
            sort::COMMANDS,
            objects::COMMANDS,
            dump::COMMANDS,
        ],
    },
    Family { group: "pubsub", files: &[pubsub::COMMANDS] },
    Family { group: "scripting", files: scripting::FILES },
    Family { group: "transactions", files: &[transactions::COMMANDS] },
    Family { group: "connection", files: &[connection::COMMANDS, clients::COMMANDS] },
    Family {
        group: "server",
        files: &[
            server::COMMANDS,
            introspection::modules::COMMANDS,
            persistence::COMMANDS,
            acl::COMMANDS,
            observation::COMMANDS,
            latency::COMMANDS,
            memory::COMMANDS,
            configuration::COMMANDS,
            debug::COMMANDS,
            introspection::COMMANDS,
        ],
    },
    Family { group: "cluster", files: &[cluster::COMMANDS] },
];

/// The most of a name, and of the arguments, that an error repeats.
const MAX_ECHO: usize = 128;
/// Above every [`Command::id`].
pub const MAX_COMMANDS: usize = 512;

/// The rows with their numbers: those of the families, then memcached's.
static NUMBERED: LazyLock<Vec<Command>> = LazyLock::new(|| {
    fn number(command: &Command, next: &mut u16) -> Command {
        let mut command = *command;
        (command.id, *next) = (*next, *next + 1);
        command.subcommands =
            Vec::leak(command.subcommands.iter().map(|it| number(it, next)).collect());
        command
    }
    let (rows, mut next) = (FAMILIES.iter().flat_map(Family::commands), 0);
    rows.chain(crate::memcached::COMMANDS).map(|command| number(command, &mut next)).collect()
});

static BY_ID: LazyLock<Vec<&Command>> = LazyLock::new(|| {
    NUMBERED.iter().flat_map(|it| [it].into_iter().chain(it.subcommands)).collect()
});

impl Family {
    pub fn commands(&self) -> impl Iterator<Item = &'static Command> + Clone + use<> {
        self.files.iter().copied().flatten()
    }
}

/// The commands of Redis's protocol, also those that `rename-command` has removed.
pub fn all() -> impl Iterator<Item = &'static Command> + Clone {
    NUMBERED[..NUMBERED.len() - crate::memcached::COMMANDS.len()].iter()
}

/// Every command and subcommand of both protocols, in the order of their numbers.
pub fn numbered() -> &'static [&'static Command] {
    &BY_ID
}

pub fn by_id(id: u16) -> Option<&'static Command> {
    BY_ID.get(usize::from(id)).copied()
}

pub fn find_subcommand(parent: &Command, name: &[u8]) -> Option<&'static Command> {
    let own_name = |child: &Command| &child.name.as_bytes()[parent.name.len() + 1..];
    parent.subcommands.iter().find(|child| own_name(child).eq_ignore_ascii_case(name))
}

/// The command or subcommand that a request names, whatever its number of words.
#[inline(always)]
pub fn named_by(args: Args<'_>) -> Result<&'static Command> {
    match find(&args[0]) {
        Some(command) if command.subcommands.is_empty() || args.len() == 1 => Ok(command),
        Some(parent) => find_subcommand(parent, &args[1]).ok_or_else(|| unknown_subcommand(args)),
        None => Err(unknown_command(args)),
    }
}

/// Why a request has no command to run, and the command that it names if there is one.
pub type Unresolved = (Error, Option<&'static Command>);

#[inline(always)]
pub fn resolve(args: Args<'_>) -> std::result::Result<&'static Command, Unresolved> {
    let command = named_by(args).map_err(|error| (error, None))?;
    if command.accepts(args.len()) { Ok(command) } else { Err((Error::Arity, Some(command))) }
}

/// Whether the request is a line of HTTP, by which a web page could smuggle commands in.
pub fn is_http(args: Args<'_>) -> bool {
    args[0].eq_ignore_ascii_case(b"post") || args[0].eq_ignore_ascii_case(b"host:")
}

#[cold]
fn unknown_command(args: Args<'_>) -> Error {
    let mut echo = Vec::new();
    for word in args.skip(1).iter() {
        let Some(room @ 1..) = MAX_ECHO.checked_sub(echo.len()) else { break };
        echo.extend([b"'", printed(word, room), b"' "].concat());
    }
    let name = printed(&args[0], MAX_ECHO);
    Error::Composed(
        [b"ERR unknown command '", name, b"', with args beginning with: ", &echo].concat().into(),
    )
}

#[cold]
fn unknown_subcommand(args: Args<'_>) -> Error {
    let advice = format!("'. Try {} HELP.", args[0].to_ascii_uppercase().escape_ascii());
    Error::quoting("ERR unknown subcommand '", printed(&args[1], MAX_ECHO), &advice)
}

#[cfg(test)]
mod tests {
    #[test]
    fn commands_are_numbered_in_order_and_within_the_limit() {
        assert!(
            super::numbered().iter().map(|it| usize::from(it.id)).eq(0..super::numbered().len())
        );
        assert!(super::numbered().len() <= super::MAX_COMMANDS);
    }
}
