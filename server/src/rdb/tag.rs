//! The byte in front of a value, which gives its type and encoding.

pub const STRING: u8 = 0;
pub const LIST: u8 = 1;
pub const SET: u8 = 2;
/// With scores as text.
pub const SORTED_SET_1: u8 = 3;
pub const HASH: u8 = 4;
pub const SORTED_SET_2: u8 = 5;
pub const HASH_ZIPMAP: u8 = 9;
pub const LIST_ZIPLIST: u8 = 10;
pub const SET_INTSET: u8 = 11;
pub const SORTED_SET_ZIPLIST: u8 = 12;
pub const HASH_ZIPLIST: u8 = 13;
/// Several ziplists.
pub const QUICKLIST_1: u8 = 14;
pub const STREAM_1: u8 = 15;
pub const HASH_LISTPACK: u8 = 16;
pub const SORTED_SET_LISTPACK: u8 = 17;
/// Several listpacks, and large items on their own.
pub const QUICKLIST_2: u8 = 18;
/// Adds what a group's lag is worked out from.
pub const STREAM_2: u8 = 19;
pub const SET_LISTPACK: u8 = 20;
/// Adds when each consumer was last active.
pub const STREAM_3: u8 = 21;
