//! The options that XADD and XTRIM share.

use shale_engine::internal::{BlockLimits, Threshold, Trim};

use super::super::prelude::*;
use super::ids;

/// Without a LIMIT, approximate trimming removes this many full blocks at most.
const DEFAULT_BLOCKS: usize = 100;
const MAX_DEFAULT_LIMIT: usize = 1_000_000;
/// The same, where blocks have no limit on their entries.
const FALLBACK_LIMIT: usize = 10_000;

fn count(word: &[u8], message: &'static str) -> Result<usize> {
    usize::try_from(integer(word)?).map_err(|_| Error::Fixed(message))
}

#[derive(Default)]
pub struct Trimming {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl Trimming {
    /// Reads an option, and says whether it was one of these.
    #[inline]
    pub fn accept(&mut self, keyword: &[u8], options: &mut Options<'_>) -> Result<bool> {
        match keyword {
            _ if options.remaining() == 0 => return Ok(false),
            b"maxlen" => {
                let len = count(self.operand(options)?, "ERR The MAXLEN argument must be >= 0.")?;
                self.threshold = Some(Threshold::MaxLen(len));
            }
            b"minid" => {
                self.threshold = Some(Threshold::MinId(ids::parse(self.operand(options)?)?))
            }
            b"limit" => {
                self.limit = Some(count(options.value()?, "ERR The LIMIT argument must be >= 0.")?);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The threshold's word, which may come after `~` or `=`.
    fn operand<'a>(&mut self, options: &mut Options<'a>) -> Result<&'a [u8]> {
        if self.threshold.is_some() {
            return Err(Error::Fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        let word = options.value()?;
        if !matches!(word, b"~" | b"=") || options.remaining() == 0 {
            return Ok(word);
        }
        self.is_approximate = word == b"~";
        options.value()
    }

    #[inline]
    pub fn finish(self, is_required: bool, blocks: BlockLimits) -> Result<Option<Trim>> {
        let complaint = match (self.threshold, self.limit) {
            (None, Some(1..)) => {
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"
            }
            (None, _) if is_required => {
                "ERR syntax error, XTRIM must be called with a trimming strategy"
            }
            (_, Some(_)) if !self.is_approximate => {
                "ERR syntax error, LIMIT cannot be used without the special ~ option"
            }
            _ => {
                let limit = self.is_approximate.then(|| self.effective_limit(blocks));
                return Ok(self.threshold.map(|threshold| Trim { threshold, limit }));
            }
        };
        Err(Error::Fixed(complaint))
    }

    fn effective_limit(&self, blocks: BlockLimits) -> usize {
        match self.limit {
            Some(0) => usize::MAX,
            Some(limit) => limit,
            None if blocks.entries == 0 => FALLBACK_LIMIT,
            None => blocks.entries.saturating_mul(DEFAULT_BLOCKS).min(MAX_DEFAULT_LIMIT),
        }
    }
}
