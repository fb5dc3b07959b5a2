//! Which of a command's arguments are keys, and what happens to them.

use std::ops::Range;

use crate::protocol::{self, Args};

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
}

pub const fn key(first: usize, access: &'static str) -> KeySpec {
    KeySpec { first, extent: Extent::Fixed(1), step: 1, access }
}

pub const fn keys(first: usize, step: usize, access: &'static str) -> KeySpec {
    KeySpec { first, extent: Extent::Rest, step, access }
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
    #[inline]
    pub fn is_single(&self) -> bool {
        matches!(self.extent, Extent::Fixed(1))
    }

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
