//! A set of commands, with the keys and channels that they may be used on.

use super::command_set::CommandSet;
use super::demand::{Demand, Denial, Reason};
use super::rules::{Complaint, SYNTAX, is_one_word, push_bounded};
use crate::commands::key_spec::Rights;
use crate::commands::{Command, glob};

const AFTER_ALL_KEYS: Complaint = "Adding a pattern after the * pattern (or the 'allkeys' flag) is \
    not valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: Complaint = "Adding a pattern after the * pattern (or the 'allchannels' \
    flag) is not valid and does not have any effect. Try 'resetchannels' to start with an empty \
    list of channels";

#[derive(Clone)]
pub struct Selector {
    commands: CommandSet,
    /// `None` for all.
    keys: Option<Vec<(Box<[u8]>, Rights)>>,
    channels: Option<Vec<Box<[u8]>>>,
}

impl Selector {
    pub(super) fn new(grants_channels: bool) -> Self {
        let channels = (!grants_channels).then(Vec::new);
        Self { commands: CommandSet::new(false), keys: Some(Vec::new()), channels }
    }

    pub(super) fn everything() -> Self {
        Self { commands: CommandSet::new(true), keys: None, channels: None }
    }

    pub(super) fn apply(&mut self, rule: &[u8]) -> Result<(), Complaint> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.commands = CommandSet::new(true),
            b"nocommands" | b"-@all" => self.commands = CommandSet::new(false),
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            [sign @ (b'+' | b'-'), name @ ..] => self.commands.apply(name, *sign == b'+')?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), Complaint> {
        let keys = self.keys.as_mut().ok_or(AFTER_ALL_KEYS)?;
        let tilde = memchr::memchr(b'~', rule).unwrap_or(rule.len());
        let rights = match &rule[..tilde].to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => Rights::BOTH,
            b"%R" => Rights::READ,
            b"%W" => Rights::WRITE,
            _ => return Err(SYNTAX),
        };
        let pattern = Some(rule.get(tilde + 1..).unwrap_or_default());
        let pattern = pattern.filter(|it| is_one_word(it)).ok_or(SYNTAX)?;
        match keys.iter_mut().find(|(known, _)| **known == *pattern) {
            Some((_, held)) => *held = held.and(rights),
            None => push_bounded(keys, (pattern.into(), rights))?,
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), Complaint> {
        let channels = self.channels.as_mut().ok_or(AFTER_ALL_CHANNELS)?;
        match channels.iter().any(|known| **known == *pattern) {
            _ if !is_one_word(pattern) => Err(SYNTAX),
            true => Ok(()),
            false => push_bounded(channels, pattern.into()),
        }
    }

    pub(super) fn allows_everything(&self) -> bool {
        self.commands.has_all() && self.keys.is_none() && self.channels.is_none()
    }

    pub(super) fn denial(&self, demand: &Demand<'_>) -> Option<Denial> {
        let denial = |reason, position| Denial { reason, position, command: demand.ruled_as.name };
        if !self.commands.has(demand.ruled_as, demand.first_argument()) {
            return Some(denial(Reason::Command, 0));
        }
        if self.keys.is_some() {
            let lacks = |&(at, rights): &(_, _)| !self.has_key(&demand.args[at], rights);
            if let Some((position, _)) = demand.keys().find(lacks) {
                return Some(denial(Reason::Key, position));
            }
            if demand.deletes_by_pattern() && !self.has_matches(&demand.args[1], Rights::WRITE) {
                return Some(denial(Reason::Key, 1));
            }
        }
        let (mut positions, are_patterns) = demand.channels();
        let position = positions.find(|&at| !self.has_channel(&demand.args[at], are_patterns))?;
        Some(denial(Reason::Channel, position))
    }

    pub(super) fn has_command(&self, command: &Command) -> bool {
        self.commands.has(command, None)
    }

    /// One pattern must give all of the rights.
    fn has_key(&self, key: &[u8], rights: Rights) -> bool {
        self.has_pattern(rights, |pattern| glob::matches(pattern, key))
    }

    pub(super) fn has_all_keys(&self, rights: Rights) -> bool {
        self.has_pattern(rights, |pattern| pattern == b"*")
    }

    /// Whether it has every key that `wanted` could match. It tells only by the same pattern, or by
    /// one of the form `prefix*`.
    fn has_matches(&self, wanted: &[u8], rights: Rights) -> bool {
        let is_literal = |text: &[u8]| !text.iter().any(|byte| b"*?[\\".contains(byte));
        self.has_pattern(rights, |pattern| match pattern.strip_suffix(b"*") {
            Some(prefix) if is_literal(prefix) => wanted.starts_with(prefix),
            _ => pattern == wanted,
        })
    }

    fn has_pattern(&self, rights: Rights, suits: impl Fn(&[u8]) -> bool) -> bool {
        let Some(keys) = &self.keys else { return true };
        keys.iter().any(|(pattern, held)| held.cover(rights) && suits(pattern))
    }

    /// A client's pattern must be one of the selector's, letter for letter.
    pub(super) fn has_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let Some(channels) = &self.channels else { return true };
        channels.iter().any(|it| if is_pattern { **it == *name } else { glob::matches(it, name) })
    }

    pub(super) fn channel_patterns(&self) -> Vec<&[u8]> {
        self.channels.as_ref().map_or(vec![b"*"], |all| all.iter().map(|it| &it[..]).collect())
    }

    pub fn describe_commands(&self) -> Vec<u8> {
        self.commands.describe()
    }

    pub fn describe_keys(&self) -> Vec<u8> {
        let Some(keys) = &self.keys else { return b"~*".into() };
        let rule = |(pattern, rights): &(Box<[u8]>, Rights)| match *rights {
            Rights::READ => [b"%R~", &pattern[..]].concat(),
            Rights::WRITE => [b"%W~", &pattern[..]].concat(),
            _ => [b"~", &pattern[..]].concat(),
        };
        keys.iter().map(rule).collect::<Vec<_>>().join(&b' ')
    }

    pub fn describe_channels(&self) -> Vec<u8> {
        let rules = self.channel_patterns().into_iter().map(|pattern| [b"&", pattern].concat());
        rules.collect::<Vec<_>>().join(&b' ')
    }

    /// The rules that would create it, whatever `acl-pubsub-default` is.
    pub(super) fn describe(&self) -> Vec<u8> {
        let reset = if self.channels.is_some() { b"resetchannels".into() } else { Vec::new() };
        let mut parts =
            vec![self.describe_keys(), reset, self.describe_channels(), self.describe_commands()];
        parts.retain(|part| !part.is_empty());
        parts.join(&b' ')
    }
}
