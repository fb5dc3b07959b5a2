//! Reads the optional words of a command.

use super::error::{Result, SYNTAX};
use crate::protocol::Args;

const MAX_KEYWORD: usize = 16;

/// A word in lower case, to match on. One too long to be a keyword is empty.
pub struct Keyword {
    bytes: [u8; MAX_KEYWORD],
    len: usize,
}

impl Keyword {
    #[inline]
    pub fn new(word: &[u8]) -> Self {
        let mut keyword = Self { bytes: [0; MAX_KEYWORD], len: 0 };
        if word.len() <= MAX_KEYWORD {
            keyword
                .bytes
                .iter_mut()
                .zip(word)
                .for_each(|(to, from)| *to = from.to_ascii_lowercase());
            keyword.len = word.len();
        }
        keyword
    }
}

impl std::ops::Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub struct Options<'a> {
    rest: Args<'a>,
    /// The last keyword, as it was sent.
    pub word: &'a [u8],
}

impl<'a> Options<'a> {
    /// The words of `args` from `start` on.
    #[inline]
    pub fn new(args: Args<'a>, start: usize) -> Self {
        Self { rest: args.skip(start), word: &[] }
    }

    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword> {
        (self.word, self.rest) = (self.rest.get(0)?, self.rest.skip(1));
        Some(Keyword::new(self.word))
    }

    /// The word that a keyword takes.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8]> {
        let word = self.rest.get(0).ok_or(SYNTAX)?;
        self.rest = self.rest.skip(1);
        Ok(word)
    }

    pub fn remaining(&self) -> usize {
        self.rest.len()
    }
}
