//! Copying a shard as it was at one moment, while it goes on changing.
//!
//! The range of hashes is cut into *cells* of about half a key each, with a bit for whether the
//! cell has been copied. A walk goes through them in order, and a write first has its key's cell
//! copied out of turn. So a cell without its bit has seen no write, and one with it is never looked
//! at again. That holds however the index is resized and whichever tier a key is in.
//!
//! `shard/capture.rs` has the walk and `ssd/copies.rs` the reads. The keys leave in [`Parcel`]s.

mod cells;
mod parcel;

pub(crate) use cells::{Cells, Span};
pub(crate) use parcel::Fate;
pub use parcel::Parcel;

/// How far behind a [`Sink`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backlog {
    Short,
    /// The walk waits.
    Long,
    /// Writes wait too.
    Full,
}

/// Where a shard's parcels go. The shard needs upkeep after the backlog has fallen, and after a
/// parcel that [shares](Parcel::shares_values) values has been dropped.
pub trait Sink: Send {
    /// If not, the capture is given up.
    fn is_open(&self) -> bool;

    fn backlog(&self) -> Backlog;

    /// Goes before a copy that cannot be put off. It blocks if the sink is at its very limit.
    fn wait_for_room(&self);

    fn take(&self, parcel: Parcel);

    /// Follows the last parcel.
    fn finish(&self);
}
