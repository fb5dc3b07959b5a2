//! One user: its passwords, and selectors of which one must allow a request.

use std::sync::Arc;

use super::demand::{Demand, Denial};
use super::password::Hash;
use super::rules::{BAD_HASH, Complaint, Fault, NO_SUCH_PASSWORD, SYNTAX, push_bounded};
use super::{DEFAULT, Selector};
use crate::clients::Topic;
use crate::commands::Command;
use crate::commands::key_spec::Rights;
use crate::protocol::{self, Args};

#[derive(Clone)]
pub struct User {
    pub name: Arc<[u8]>,
    is_on: bool,
    takes_any_password: bool,
    /// Kept only to be shown. Every payload is checked.
    skips_sanitizing: bool,
    pub(super) is_deleted: bool,
    passwords: Vec<Hash>,
    pub root: Selector,
    pub selectors: Vec<Selector>,
}

impl User {
    /// One that is off and may do nothing.
    pub(super) fn new(name: &[u8], grants_channels: bool) -> Self {
        Self {
            name: name.into(),
            is_on: false,
            takes_any_password: false,
            skips_sanitizing: false,
            is_deleted: false,
            passwords: Vec::new(),
            root: Selector::new(grants_channels),
            selectors: Vec::new(),
        }
    }

    /// The default user, as long as it has no rules of its own.
    pub(super) fn default_with(password: &[u8]) -> Self {
        let mut user =
            Self { is_on: true, root: Selector::everything(), ..Self::new(DEFAULT, true) };
        user.require(password);
        user
    }

    /// What its clients are left with until they have closed.
    pub(super) fn deleted(&self) -> Self {
        Self { is_deleted: true, ..Self::new(&self.name, false) }
    }

    /// Gives it just this password, or with an empty one lets it take any.
    pub(super) fn require(&mut self, password: &[u8]) {
        self.takes_any_password = password.is_empty();
        self.passwords = (!password.is_empty()).then(|| Hash::of(password)).into_iter().collect();
    }

    /// A selector may be one rule, or spread over several.
    pub(super) fn apply_all(
        &mut self,
        rules: &[&[u8]],
        grants_channels: bool,
    ) -> Result<(), Fault> {
        let (mut joined, mut rest) = (Vec::new(), rules);
        while let [first, ..] = rest {
            let last = match first.starts_with(b"(") {
                true => rest.iter().position(|rule| rule.ends_with(b")")),
                false => Some(0),
            };
            let (words, after) = rest.split_at(last.ok_or(Fault::Unclosed(first.to_vec()))? + 1);
            joined.push(words.join(&b' '));
            rest = after;
        }
        joined.into_iter().try_for_each(|rule| {
            self.apply(&rule, grants_channels).map_err(|complaint| Fault::Rule(rule, complaint))
        })
    }

    fn apply(&mut self, rule: &[u8], grants_channels: bool) -> Result<(), Complaint> {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(Hash::of(password))?,
            [b'#', hash @ ..] => self.add_password(Hash::parse(hash).ok_or(BAD_HASH)?)?,
            [b'<', password @ ..] => self.remove_password(Hash::of(password))?,
            [b'!', hash @ ..] => self.remove_password(Hash::parse(hash).ok_or(BAD_HASH)?)?,
            [b'(', rules @ .., b')'] => {
                let mut selector = Selector::new(grants_channels);
                protocol::words(rules)
                    .ok_or(SYNTAX)?
                    .iter()
                    .try_for_each(|it| selector.apply(it))?;
                push_bounded(&mut self.selectors, selector)?;
            }
            _ => match &rule.to_ascii_lowercase()[..] {
                b"on" => self.is_on = true,
                b"off" => self.is_on = false,
                b"nopass" => self.require(b""),
                b"resetpass" => (self.takes_any_password, self.passwords) = (false, Vec::new()),
                b"sanitize-payload" => self.skips_sanitizing = false,
                b"skip-sanitize-payload" => self.skips_sanitizing = true,
                b"clearselectors" => self.selectors.clear(),
                b"reset" => *self = Self::new(&self.name, grants_channels),
                _ => self.root.apply(rule)?,
            },
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) -> Result<(), Complaint> {
        self.takes_any_password = false;
        if self.passwords.contains(&hash) {
            Ok(())
        } else {
            push_bounded(&mut self.passwords, hash)
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), Complaint> {
        let index = self.passwords.iter().position(|it| *it == hash).ok_or(NO_SUCH_PASSWORD)?;
        self.passwords.remove(index);
        Ok(())
    }

    /// It does the same work for a user that is absent or off.
    pub(super) fn admits(user: Option<&Self>, password: &[u8]) -> bool {
        let (is_on, takes_any, hashes) = user.map_or((false, false, &[][..]), |user| {
            (user.is_on, user.takes_any_password, &user.passwords)
        });
        is_on & (takes_any | bool::from(Hash::of(password).is_among(hashes)))
    }

    pub(super) fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    pub(super) fn is_open(&self) -> bool {
        self.is_on && self.takes_any_password
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.all_selectors().any(Selector::allows_everything)
    }

    /// Why it may not run a request, which must have a number of words that the command accepts.
    /// Of several selectors' reasons, it gives that of the one which came closest.
    pub fn denial(&self, command: &Command, args: Args<'_>) -> Option<Denial> {
        let demand = Demand::new(command, args);
        let first = self.root.denial(&demand)?;
        self.selectors.iter().try_fold(first, |closest, it| Some(closest.max(it.denial(&demand)?)))
    }

    /// Whether it may run the command at all.
    pub fn may_run(&self, command: &Command) -> bool {
        self.all_selectors().any(|selector| selector.has_command(command))
    }

    /// Whether it may run a request that also reads keys which it does not name.
    pub fn may_read_any_key_in(&self, command: &Command, args: Args<'_>) -> bool {
        let demand = Demand::new(command, args);
        self.all_selectors().any(|it| it.has_all_keys(Rights::READ) && it.denial(&demand).is_none())
    }

    pub(super) fn may_hear(&self, topic: Topic, name: &[u8]) -> bool {
        self.all_selectors().any(|selector| selector.has_channel(name, topic == Topic::Pattern))
    }

    /// Whether it still has each of the other's patterns for channels.
    pub(super) fn has_channels_of(&self, other: &Self) -> bool {
        let mut patterns = other.all_selectors().flat_map(Selector::channel_patterns);
        patterns.all(|pattern| self.may_hear(Topic::Pattern, pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_on { "on" } else { "off" }];
        flags.extend(self.takes_any_password.then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    pub fn password_hashes(&self) -> impl ExactSizeIterator<Item = Vec<u8>> {
        self.passwords.iter().map(|hash| hash.to_hex())
    }

    /// The line that would create it.
    pub fn describe(&self) -> Vec<u8> {
        let mut words = vec![b"user".to_vec(), self.name.to_vec()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes().map(|hash| [b"#", &hash[..]].concat()));
        words.push(self.root.describe());
        words.extend(self.selectors.iter().map(|it| [b"(", &it.describe()[..], b")"].concat()));
        words.join(&b' ')
    }
}
