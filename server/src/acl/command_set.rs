//! The commands that a selector allows.

use super::rules::{Complaint, SYNTAX, UNKNOWN_NAME, is_one_word, push_bounded};
use crate::commands::spec::Category;
use crate::commands::table::{self, foreign, names};
use crate::commands::{Command, Flag, MAX_COMMANDS};

#[derive(Clone)]
pub struct CommandSet {
    /// By [`Command::id`].
    bits: [u64; MAX_COMMANDS / 64],
    /// Commands that are allowed only with such a first argument.
    first_arguments: Vec<(u16, Box<[u8]>)>,
    starts_with_all: bool,
    /// The rules since `+@all` or `-@all`, without those that a later one has replaced.
    rules: Vec<(bool, Box<[u8]>)>,
}

impl CommandSet {
    pub fn new(has_all: bool) -> Self {
        Self {
            bits: [if has_all { u64::MAX } else { 0 }; _],
            first_arguments: Vec::new(),
            starts_with_all: has_all,
            rules: Vec::new(),
        }
    }

    /// `name` is what follows the sign, in lower case.
    pub fn apply(&mut self, name: &[u8], allows: bool) -> Result<(), Complaint> {
        if let Some(category) = name.strip_prefix(b"@") {
            let category = Category::named(category).ok_or(UNKNOWN_NAME)?;
            category.commands().for_each(|command| self.set(command, allows));
        } else if let Some(command) = find(name) {
            self.set(command, allows);
        } else if !foreign::is_command(name) {
            let bar = memchr::memrchr(b'|', name).filter(|_| allows).ok_or(UNKNOWN_NAME)?;
            self.allow_with(find(&name[..bar]).ok_or(UNKNOWN_NAME)?, &name[bar + 1..])?;
        }
        let is_replaced = |rule: &[u8]| matches!(rule.strip_prefix(name), Some([] | [b'|', ..]));
        self.rules.retain(|(_, rule)| !is_replaced(rule));
        push_bounded(&mut self.rules, (allows, name.into()))
    }

    fn allow_with(&mut self, command: &Command, argument: &[u8]) -> Result<(), Complaint> {
        if command.name.contains('|') {
            return Err("Allowing first-arg of a subcommand is not supported");
        } else if argument.is_empty() || !is_one_word(argument) {
            return Err(SYNTAX);
        } else if !command.subcommands.is_empty() {
            return Err(UNKNOWN_NAME);
        }
        let entry = (command.id, argument.into());
        self.first_arguments.retain(|known| *known != entry);
        push_bounded(&mut self.first_arguments, entry)
    }

    fn set(&mut self, command: &Command, allows: bool) {
        self.first_arguments.retain(|(id, _)| *id != command.id);
        for Command { id, .. } in [command].into_iter().chain(command.subcommands) {
            let (word, bit) = (&mut self.bits[usize::from(id / 64)], 1 << (id % 64));
            *word = if allows { *word | bit } else { *word & !bit };
        }
    }

    pub fn has_all(&self) -> bool {
        self.bits.iter().all(|&word| word == u64::MAX)
    }

    #[inline]
    pub fn has(&self, command: &Command, first_argument: Option<&[u8]>) -> bool {
        let is_listed = |given: &[u8]| {
            let mut listed = self.first_arguments.iter();
            listed.any(|(id, argument)| *id == command.id && argument.eq_ignore_ascii_case(given))
        };
        self.bits[usize::from(command.id / 64)] >> (command.id % 64) & 1 == 1
            || command.has(Flag::NoAuth)
            || first_argument.is_some_and(is_listed)
    }

    pub fn describe(&self) -> Vec<u8> {
        let sign = |allows| if allows { b'+' } else { b'-' };
        let mut text = [&[sign(self.starts_with_all)][..], b"@all"].concat();
        for (allows, name) in &self.rules {
            text.extend([b' ', sign(*allows)].iter().chain(name));
        }
        text
    }
}

/// The command of a name such as `get` or `config|set`.
pub fn find(name: &[u8]) -> Option<&'static Command> {
    match memchr::memchr(b'|', name) {
        None => names::find_original(name),
        Some(bar) => table::find_subcommand(names::find_original(&name[..bar])?, &name[bar + 1..]),
    }
}

impl Category {
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| it.name().as_bytes().eq_ignore_ascii_case(name))
    }

    /// Its commands and subcommands, of those that Redis clients can name.
    pub fn commands(self) -> impl Iterator<Item = &'static Command> {
        let all = table::all().flat_map(|it| [it].into_iter().chain(it.subcommands));
        all.filter(move |command| command.categories().any(|category| category == self))
    }
}
