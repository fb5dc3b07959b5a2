//! The rows of memcached's commands.

use std::sync::LazyLock;

use super::updates::{self, Condition};
use super::{maintenance, report, retrieval};
use crate::commands::key_spec::{KeySpec, access::*, key, keys};
use crate::commands::spec::{DataFn, Flag::*};
use crate::commands::{self, Answer, Command, Flag, Growth, Precision, Run};

/// What their names start with.
pub const PREFIX: &str = "memcached|";

/// In the order of [`COMMANDS`], and then of [`VARIANTS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Gets,
    Gat,
    Gats,
    Set,
    Add,
    Replace,
    Cas,
    Append,
    Prepend,
    Incr,
    Decr,
    Touch,
    Delete,
    FlushAll,
    Stats,
    Version,
    Verbosity,
    Quit,
    Auth,
    GetOne,
    GetsOne,
    SetTooLarge,
    ResetStats,
}

const READS_EACH: &[KeySpec] = &[keys(1, 1, "RO access")];
const TOUCHES_EACH: &[KeySpec] = &[keys(2, 1, "RW access update")];
const OVERWRITES: &[KeySpec] = &[key(1, "OW update")];
const HANDSHAKE: &[Flag] = &[NoAuth, Loading, AllowBusy, Fast];

/// They have numbers and counts as all commands do, but Redis clients cannot name them.
pub const COMMANDS: &[Command] = &[
    row("memcached|get", Run::EachKey(retrieval::get_each, Answer::Values), FAST_READ)
        .keys(READS_EACH),
    // Only a key's owner can give it a token.
    row("memcached|gets", Run::EachKey(retrieval::gets_each, Answer::Values), FAST_READ)
        .keys(READS_EACH)
        .about_storage(),
    on_keys("memcached|gat", retrieval::gat::<false>, FAST_WRITE, TOUCHES_EACH),
    on_keys("memcached|gats", retrieval::gat::<true>, FAST_WRITE, TOUCHES_EACH),
    store("memcached|set", |db, args, reply| updates::set(db, args, reply, Condition::None))
        .blind(),
    store("memcached|add", |db, args, reply| updates::set(db, args, reply, Condition::Absent))
        .blind(),
    store("memcached|replace", |db, args, reply| updates::set(db, args, reply, Condition::Present))
        .blind(),
    store("memcached|cas", updates::cas),
    on_keys("memcached|append", updates::append, FAST_GROW, INSERTS),
    on_keys("memcached|prepend", updates::prepend, GROW, INSERTS),
    on_keys("memcached|incr", updates::incr, FAST_GROW, EDITS),
    on_keys("memcached|decr", updates::decr, FAST_GROW, EDITS),
    on_keys("memcached|touch", updates::touch, FAST_WRITE, UPDATES),
    on_keys("memcached|delete", updates::delete, FAST_WRITE, DELETES).blind(),
    row("memcached|flush_all", Run::AllKeys(maintenance::flush_all), WRITE),
    row("memcached|stats", Run::Report(report::stats, Precision::Prompt), &[Loading]),
    row("memcached|version", Run::Plain(report::version), &[Loading, AllowBusy, Fast]),
    row("memcached|verbosity", Run::Plain(maintenance::verbosity), &[Admin, Loading]),
    row("memcached|quit", Run::Session(maintenance::quit), HANDSHAKE),
    row("memcached|auth", Run::Session(maintenance::authenticate), HANDSHAKE),
];

/// Other ways to run some of those, under the same name and number. With one key, a value and its
/// `END` are a single step.
const VARIANTS: &[Command] = &[
    on_keys("memcached|get", retrieval::get_one, FAST_READ, READS),
    on_keys("memcached|gets", retrieval::gets_one, FAST_READ, READS).about_storage(),
    on_keys("memcached|set", updates::set_too_large, FAST_WRITE, OVERWRITES).blind(),
    row("memcached|stats", Run::AllKeys(report::reset_stats), &[Loading]),
];

static NUMBERED: LazyLock<Vec<Command>> = LazyLock::new(|| {
    let number = |&(mut row): &Command| {
        row.id = commands::numbered().iter().find(|it| it.name == row.name).map_or(0, |it| it.id);
        row
    };
    COMMANDS.iter().chain(VARIANTS).map(number).collect()
});

/// The grammar counts the words.
const fn row(name: &'static str, run: Run, flags: &[Flag]) -> Command {
    Command::new(name, -1, run).is(flags, &[])
}

const fn on_keys(
    name: &'static str,
    run: DataFn,
    flags: &[Flag],
    keys: &'static [KeySpec],
) -> Command {
    row(name, Run::Keys(run), flags).keys(keys)
}

const fn store(name: &'static str, run: DataFn) -> Command {
    on_keys(name, run, GROW, OVERWRITES).grows(Growth::Replaces)
}

impl Verb {
    #[inline]
    pub fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"get" => Self::Get,
            b"gets" => Self::Gets,
            b"gat" => Self::Gat,
            b"gats" => Self::Gats,
            b"set" => Self::Set,
            b"add" => Self::Add,
            b"replace" => Self::Replace,
            b"cas" => Self::Cas,
            b"append" => Self::Append,
            b"prepend" => Self::Prepend,
            b"incr" => Self::Incr,
            b"decr" => Self::Decr,
            b"touch" => Self::Touch,
            b"delete" => Self::Delete,
            b"flush_all" => Self::FlushAll,
            b"stats" => Self::Stats,
            b"version" => Self::Version,
            b"verbosity" => Self::Verbosity,
            b"quit" => Self::Quit,
            _ => return None,
        })
    }

    #[inline]
    pub fn command(self) -> &'static Command {
        &NUMBERED[self as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_verb_has_its_row_and_a_variant_the_number_of_its_command() {
        for (index, row) in COMMANDS.iter().enumerate() {
            let verb = Verb::named(row.name.strip_prefix(PREFIX).unwrap().as_bytes());
            assert_eq!(verb.unwrap_or(Verb::Auth) as usize, index, "{}", row.name);
        }
        let variants = [Verb::GetOne, Verb::GetsOne, Verb::SetTooLarge];
        let id = |verb: Verb| verb.command().id;
        assert_eq!(variants.map(id), [Verb::Get, Verb::Gets, Verb::Set].map(id));
        assert_eq!(commands::numbered()[usize::from(id(Verb::Auth))].name, "memcached|auth");
    }
}
