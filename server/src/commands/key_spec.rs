//! Which of a command's arguments are keys, and what happens to them.

use std::ops::Range;

use super::Command;
use crate::protocol::{self, Args};

/// What a user must be allowed to do with a key. A look at its type or size takes any right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rights(u8);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const BOTH: Self = Self::READ.and(Self::WRITE);

    /// From Redis's key flags: `access` reads, and `insert`, `update` and `delete` write.
    const fn of(mut flags: &[u8]) -> Self {
        let mut rights = Self::NONE;
        while let [_, rest @ ..] = flags {
            rights = rights.and(match flags {
                [b' ', b'a', ..] => Self::READ,
                [b' ', b'i' | b'u' | b'd', ..] => Self::WRITE,
                _ => Self::NONE,
            });
            flags = rest;
        }
        rights
    }

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn cover(self, other: Self) -> bool {
        self.and(other) == self
    }
}

#[derive(Clone, Copy)]
pub enum Extent {
    Fixed(usize),
    /// To the last argument.
    Rest,
    /// To the last argument but one.
    AllButLast,
    /// The first argument says how many follow it.
    Stated,
    /// One at most, among the options.
    Found(fn(Args<'_>) -> Option<usize>),
    /// After a keyword, which is looked for from `first` on.
    After(&'static KeywordKeys),
}

pub struct KeywordKeys {
    pub keyword: &'static str,
    /// Redis's `lastkey` and `limit`, which describe `find` to clients.
    pub last: i64,
    pub limit: i64,
    pub find: fn(Args<'_>) -> Range<usize>,
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub first: usize,
    pub extent: Extent,
    pub step: usize,
    /// Redis's key flags, separated by spaces.
    pub access: &'static str,
    /// What those come to, unless they vary.
    pub rights: Rights,
}

pub const fn key(first: usize, access: &'static str) -> KeySpec {
    KeySpec {
        first,
        extent: Extent::Fixed(1),
        step: 1,
        access,
        rights: Rights::of(access.as_bytes()),
    }
}

pub const fn keys(first: usize, step: usize, access: &'static str) -> KeySpec {
    KeySpec { extent: Extent::Rest, step, ..key(first, access) }
}

pub const fn stated_keys(first: usize, access: &'static str) -> KeySpec {
    KeySpec { extent: Extent::Stated, ..key(first, access) }
}

/// The usual flags and keys of commands on collections.
pub mod access {
    use super::super::spec::Flag::{self, *};
    use super::{KeySpec, key};

    pub const READ: &[Flag] = &[ReadOnly];
    pub const FAST_READ: &[Flag] = &[ReadOnly, Fast];
    pub const WRITE: &[Flag] = &[Write];
    pub const FAST_WRITE: &[Flag] = &[Write, Fast];
    pub const GROW: &[Flag] = &[Write, DenyOom];
    pub const FAST_GROW: &[Flag] = &[Write, DenyOom, Fast];

    pub const INSPECTS: &[KeySpec] = &[key(1, "RO")];
    pub const READS: &[KeySpec] = &[key(1, "RO access")];
    pub const INSERTS: &[KeySpec] = &[key(1, "RW insert")];
    pub const UPDATES: &[KeySpec] = &[key(1, "RW update")];
    pub const EDITS: &[KeySpec] = &[key(1, "RW access update")];
    pub const DELETES: &[KeySpec] = &[key(1, "RW delete")];
    pub const TAKES: &[KeySpec] = &[key(1, "RW access delete")];
    pub const MOVES: &[KeySpec] = &[key(1, "RW access delete"), key(2, "RW insert")];

    pub const UNORDERED: &[&str] = &["nondeterministic_output_order"];
    pub const RANDOM: &[&str] = &["nondeterministic_output"];
}

impl KeySpec {
    /// There are none if a stated count is not valid.
    #[inline]
    pub fn positions(&self, args: Args<'_>) -> impl Iterator<Item = usize> + use<> {
        let range = match self.extent {
            Extent::Fixed(count) => self.first..self.first + count,
            Extent::Rest => self.first..args.len(),
            Extent::AllButLast => self.first..args.len() - 1,
            Extent::Stated => {
                let count =
                    protocol::integer(&args[self.first]).and_then(|it| usize::try_from(it).ok());
                let start = self.first + 1;
                start..start + count.filter(|&count| count <= args.len() - start).unwrap_or(0)
            }
            Extent::Found(find) => find(args).map_or(0..0, |position| position..position + 1),
            Extent::After(keys) => (keys.find)(args),
        };
        range.step_by(self.step)
    }

    /// Its flags in one request. Those of SET and BITFIELD depend on the options.
    pub fn access_in(&self, command: &Command, args: Args<'_>) -> &'static str {
        let Some(fullest) = self.access.strip_suffix(" variable_flags") else { return self.access };
        let is_get = |word: &[u8]| word.eq_ignore_ascii_case(b"get");
        match command.name {
            "set" if !args.iter().skip(3).any(is_get) => "OW update",
            "bitfield" if only_gets_fields(args) => "RO access",
            _ => fullest,
        }
    }

    #[inline]
    pub fn rights_in(&self, command: &Command, args: Args<'_>) -> Rights {
        match self.rights {
            Rights::BOTH => Rights::of(self.access_in(command, args).as_bytes()),
            rights => rights,
        }
    }

    /// How far the last key is from the first, or -1 for the last argument, if that is fixed.
    pub fn last_offset(&self) -> Option<i64> {
        match self.extent {
            Extent::Fixed(count) => Some(count as i64 - 1),
            Extent::Rest => Some(-1),
            Extent::AllButLast => Some(-2),
            Extent::Stated | Extent::Found(_) | Extent::After(_) => None,
        }
    }
}

fn only_gets_fields(args: Args<'_>) -> bool {
    let mut at = 2;
    while let Some(word) = args.get(at) {
        at += match word {
            _ if word.eq_ignore_ascii_case(b"get") => 3,
            _ if word.eq_ignore_ascii_case(b"overflow") => 2,
            _ => return false,
        };
    }
    at == args.len()
}
