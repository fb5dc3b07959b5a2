//! The memory that Shale's cores share, apart from tallies.
//!
//! ```text
//!  writer's core                      owner's core                     reader's core
//!  Post::lock ─▶ Inbox ─────────────▶ collect, run                     Post::lock
//!    ├─ announce ─▶ unrun writes ◀─── cleared once they have run  ◀─── may_have_write
//!    └─ revoke ───▶ Stamps       ◀─── revoked on eviction         ◀─── watch, holds
//!                   Bloom        ◀─── a bit for each new key      ◀─── denies
//! ```
//!
//! Each piece is small enough for [loom](https://docs.rs/loom) to try all its interleavings, and
//! this crate's tests are those models. It serves `shale-engine` and `shale-server`; its items are
//! hidden from the docs because they change with those two.
#![forbid(unsafe_code)]

mod bloom;
mod inbox;
#[cfg(test)]
mod models;
mod stamps;

#[cfg(not(test))]
use std::sync;

#[doc(hidden)]
pub use bloom::Bloom;
#[doc(hidden)]
pub use inbox::{Inbox, Locked, Post};
#[cfg(test)]
use loom::sync;
#[doc(hidden)]
pub use stamps::{Stamp, Stamps};

/// Goes between a batch's own announcements and its checks of stamps and filters. Without it, two
/// batches could each miss the other's write.
#[doc(hidden)]
#[inline]
pub fn before_checks() {
    sync::atomic::fence(sync::atomic::Ordering::SeqCst);
}
