//! What each round is like.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::Options;

/// The share of a run that has restarts. One process serves the rest, so that a leak can show.
const SHARE_WITH_RESTARTS: f64 = 0.4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Room {
    /// Everything fits, so a key that is missing is a fault.
    Ample,
    /// The cache overflows, and may evict keys that have a TTL.
    Volatile,
    /// The cache overflows, and may evict any key.
    Tight,
}

impl Room {
    pub fn may_evict(self, has_ttl: bool) -> bool {
        self == Self::Tight || self == Self::Volatile && has_ttl
    }

    pub fn policies(self) -> &'static [&'static str] {
        match self {
            Self::Ample => &["allkeys-lru", "volatile-lru", "noeviction"],
            Self::Volatile => &["volatile-lru", "volatile-ttl"],
            Self::Tight => &["allkeys-lru", "allkeys-random"],
        }
    }

    /// The values that `maxmemory` takes. The clients' data needs up to twice `--memory`.
    pub fn limits(self, options: &Options) -> RangeInclusive<usize> {
        let memory = options.memory();
        match self {
            Self::Ample | Self::Volatile if options.ram_only => 4 * memory..=6 * memory,
            Self::Ample | Self::Volatile => memory / 2..=2 * memory,
            Self::Tight => memory / 4..=2 * memory,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    GoOn,
    /// SIGTERM, which leaves the tier's image.
    Stop,
    /// SHUTDOWN SAVE, which leaves a dump too.
    SaveAndStop,
    Kill,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub room: Room,
    pub saves: bool,
    pub ending: Ending,
    pub length: Duration,
}

impl Plan {
    /// The cycles have lengths without a common factor, so that all combinations come up.
    pub fn of_round(index: usize, elapsed: Duration, options: &Options) -> Self {
        use {Ending::*, Room::*};
        let room = [Ample, Tight, Ample, Volatile][index % 4];
        let has_restarts = index < 3 || elapsed < options.length().mul_f64(SHARE_WITH_RESTARTS);
        let ending = match [Stop, GoOn, Kill, GoOn, SaveAndStop, Kill, Stop][index % 7] {
            _ if !has_restarts || options.one_process => GoOn,
            Stop if options.ram_only => SaveAndStop,
            ending => ending,
        };
        Self { room, saves: !index.is_multiple_of(3), ending, length: options.round_length() }
    }

    /// A round that only reads everything back.
    pub fn last() -> Self {
        Self { room: Room::Ample, saves: false, ending: Ending::GoOn, length: Duration::ZERO }
    }
}
