//! The bytes in a dump that stand where a `tag` could, and announce something other than a key.

pub const LIBRARY: u8 = 245;
/// That of Redis 7.0's release candidates.
pub const EARLY_LIBRARY: u8 = 246;
pub const MODULE_FIELDS: u8 = 247;
pub const IDLE_TIME: u8 = 248;
pub const FREQUENCY: u8 = 249;
pub const FIELD: u8 = 250;
pub const SIZE_HINT: u8 = 251;
pub const DEADLINE: u8 = 252;
pub const DEADLINE_IN_SECONDS: u8 = 253;
pub const DATABASE: u8 = 254;
pub const END: u8 = 255;
