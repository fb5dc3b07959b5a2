//! Shale's storage engine: a cache with a hard memory limit and S3-FIFO eviction.
//!
//! ```
//! use std::time::Duration;
//!
//! let mut cache = shale_engine::Cache::builder().max_memory(16 << 20).build()?;
//! cache.set(b"greeting", b"hello", Some(Duration::from_secs(60)))?;
//! assert_eq!(cache.get(b"greeting"), Some(&b"hello"[..]));
//! # Ok::<(), shale_engine::Error>(())
//! ```
//!
//! # How it works
//!
//! The engine is synchronous. It starts no threads and is told the time. A [`Cache`] is one shard;
//! the server runs one shard a core, all on one budget.
//!
//! ```text
//!            index (a table a page)           segments (a page each)
//! key ─hash─▶ bucket: 8 slots ─location─▶ │item│item│dead│stub│ ··· │ ─▶ heap: large values
//!                                           small queue ─▶ main queue
//!                                                └──▶ ghost: fingerprints
//!
//!             pool: the pages of one arena ◀── budget: shared by all shards
//! ```
//!
//! Index tables, segments and the ghost are all pages of one size from the shard's pool, so memory
//! passes freely between them. Items are appended to segments and overwritten in place where they
//! fit. Expiry, compaction and eviction each walk one segment at a time, which bounds their work.
//!
//! With [`Builder::ssd`], what RAM evicts goes to a file and comes back when it is asked for.
#![forbid(unsafe_code)]

mod budget;
mod cache;
mod capture;
mod eviction;
mod expiry;
mod heap;
mod index;
mod item;
mod key;
mod limits;
mod miss_filter;
mod numbering;
mod pool;
mod savings;
mod segment;
mod shard;
mod sleepers;
mod ssd;
mod turns;
mod value;

pub use cache::{Builder, Cache, Error, Ttl};
pub use eviction::{Evictable, Eviction};
pub use ssd::SsdBackend;

/// The layer below [`Cache`], for `shale-server`. It changes with the server and is not an API.
#[doc(hidden)]
pub mod internal {
    pub use crate::budget::{Budget, Charge, Room};
    pub use crate::capture::{Backlog, Parcel, Sink};
    pub use crate::eviction::Tuning;
    pub use crate::expiry::{Millis, wall_clock};
    pub use crate::heap::Garbage;
    pub use crate::key::{Key, KeyHasher};
    pub use crate::miss_filter::{FilterView, MissFilter};
    pub use crate::numbering::{Db, MAX_DATABASES};
    pub use crate::pool::OutOfMemory;
    pub use crate::shard::{DbStats, EditError, Loss, Need, Pace, Shard, Stats, Upcoming};
    pub use crate::sleepers::Outlook;
    pub use crate::ssd::{
        Device, Domain, Folder, Geometry, Hold, Io, SegmentFile, TierStats, Transfer, Volume,
    };
    pub use crate::value::{
        Blob, Collection, Contents, Entry, Kind, Label, List, ListMut, MAX_LEN, Map, MapMut,
        Packing, Pair, Record, Scored, SortedSet, SortedSetMut, Value, score,
    };
    pub use crate::value::{
        BlockLimits, Consumer, Delivery, Group, Log, Marks, Pending, Stream, StreamEntry, StreamId,
        Threshold, Trim,
    };
}
