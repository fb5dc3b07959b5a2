//! The command table, and finding a request's row in it.

use std::sync::LazyLock;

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
    Family { group: "list", files: &[lists::COMMANDS] },
    Family { group: "set", files: &[sets::COMMANDS] },
    Family { group: "sorted-set", files: sorted_sets::FILES },
    Family {
        group: "generic",
        files: &[
            keys::COMMANDS,
            expiry::COMMANDS,
            databases::COMMANDS,
            sort::COMMANDS,
            objects::COMMANDS,
        ],
    },
    Family { group: "transactions", files: &[transactions::COMMANDS] },
    Family { group: "connection", files: &[connection::COMMANDS] },
    Family { group: "server", files: &[server::COMMANDS, introspection::COMMANDS] },
];

/// The most of a name, and of the arguments, that an error repeats.
const MAX_ECHO: usize = 128;
const SLOTS: usize = 1024;

/// An open-addressed hash table of the commands.
static BY_NAME: LazyLock<[Option<&Command>; SLOTS]> = LazyLock::new(|| {
    let mut slots = [None; SLOTS];
    for command in all() {
        let start = slot(command.name.as_bytes());
        let free = (start..).map(|slot| slot % SLOTS).find(|&slot| slots[slot].is_none());
        slots[free.unwrap_or(start)] = Some(command);
    }
    slots
});

impl Family {
    pub fn commands(&self) -> impl Iterator<Item = &'static Command> + Clone + use<> {
        self.files.iter().copied().flatten()
    }
}

pub fn all() -> impl Iterator<Item = &'static Command> + Clone {
    FAMILIES.iter().flat_map(Family::commands)
}

/// Looks at a few bytes only, however long the word is.
#[inline]
fn slot(name: &[u8]) -> usize {
    let letter = |index: usize| u32::from(name.get(index).map_or(0, |byte| byte | 0x20));
    let word = letter(0)
        | letter(1) << 8
        | letter(name.len() / 2) << 16
        | letter(name.len().wrapping_sub(1)) << 24;
    (word.wrapping_add(name.len() as u32).wrapping_mul(0x9e37_79b1) >> 22) as usize % SLOTS
}

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    let (slots, mut index) = (&*BY_NAME, slot(name));
    loop {
        let command = slots[index]?;
        if command.name.as_bytes().eq_ignore_ascii_case(name) {
            return Some(command);
        }
        index = (index + 1) % SLOTS;
    }
}

pub fn find_subcommand(parent: &Command, name: &[u8]) -> Option<&'static Command> {
    let own_name = |child: &Command| &child.name.as_bytes()[parent.name.len() + 1..];
    parent.subcommands.iter().find(|child| own_name(child).eq_ignore_ascii_case(name))
}

/// The command or subcommand that a request names, whatever its number of words.
#[inline]
pub fn named_by(args: Args<'_>) -> Result<&'static Command> {
    let command = find(&args[0]).ok_or_else(|| unknown_command(args))?;
    if command.subcommands.is_empty() || args.len() == 1 {
        return Ok(command);
    }
    find_subcommand(command, &args[1]).ok_or_else(|| {
        let advice = format!("'. Try {} HELP.", command.title());
        Error::quoting("ERR unknown subcommand '", printed(&args[1], MAX_ECHO), &advice)
    })
}

/// The command to run for a request, or the error with the name of the command that it is about.
#[inline]
pub fn resolve(args: Args<'_>) -> std::result::Result<&'static Command, (Error, &'static str)> {
    let command = named_by(args).map_err(|error| (error, ""))?;
    if command.accepts(args.len()) { Ok(command) } else { Err((Error::Arity, command.name)) }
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
