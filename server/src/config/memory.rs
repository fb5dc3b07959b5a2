//! `maxmemory` and its policy, which CONFIG SET can change.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use clap::ValueEnum;
use shale_engine::Evictable;

use super::{MaxmemoryPolicy, machine, values};

/// What a limit of 0 stands for.
pub fn default_limit() -> Option<usize> {
    Some(machine::usable_memory()? / 2)
}

/// Parses a new limit, which may be up to `reach`.
pub fn parse_limit(text: &str, reach: usize) -> Result<usize, String> {
    match values::size(text).map_err(|_| "argument must be a memory value")? {
        0 => Ok(default_limit().map_or(reach, |limit| limit.min(reach))),
        limit if limit <= reach => Ok(limit),
        _ => Err(format!("argument must be at most {reach}; a higher limit takes a restart")),
    }
}

impl MaxmemoryPolicy {
    /// The error is in Redis's words.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::from_str(text, true).map_err(|_| {
            "argument(s) must be one of the following: volatile-lru, volatile-lfu, \
            volatile-random, volatile-ttl, allkeys-lru, allkeys-lfu, allkeys-random, noeviction"
                .into()
        })
    }

    pub fn evictable(self) -> Evictable {
        use MaxmemoryPolicy::*;
        match self {
            AllkeysLru | AllkeysLfu | AllkeysRandom => Evictable::All,
            VolatileLru | VolatileLfu | VolatileRandom => Evictable::Volatile,
            VolatileTtl => Evictable::NearestDeadline,
            Noeviction => Evictable::Nothing,
        }
    }
}

/// The policy in force. It changes only while all stores are lent, which orders its uses.
pub struct CurrentPolicy(AtomicU8);

impl CurrentPolicy {
    pub fn new(policy: MaxmemoryPolicy) -> Self {
        Self((policy as u8).into())
    }

    pub fn get(&self) -> MaxmemoryPolicy {
        MaxmemoryPolicy::value_variants()[usize::from(self.0.load(Relaxed))]
    }

    pub fn set(&self, policy: MaxmemoryPolicy) {
        self.0.store(policy as u8, Relaxed);
    }
}
