//! Where Shale's threads run and where their memory lives.
//!
//! ```text
//! Topology::discover()      the CPUs this process may use, with their cores and nodes
//!     .plan(shards, ..)     one Placement a shard: cores before hyperthreads, nodes in turn
//!         .pin()            on the shard's thread, before it allocates
//!             Region::new   address space whose pages come from that node
//! ```
//!
//! Placement is an optimisation. Where the kernel refuses to pin a thread or to bind memory, the
//! process logs one warning and goes on.
//!
//! This crate serves `shale-engine` and `shale-server`. Its items are hidden from the docs because
//! they change with those two; embed `shale-engine` instead.

mod mapping;
mod memory;
mod topology;

#[doc(hidden)]
pub use mapping::Mapping;
#[doc(hidden)]
pub use memory::{HUGE_PAGE, Region, can_reserve, discard, page_size, prefetch, prefetch_all};
#[doc(hidden)]
pub use topology::{Affinity, Placement, Topology};

/// Logs the first refusal only: the cause is the same for every thread.
fn warn_refused(what: std::fmt::Arguments<'_>) {
    static WARNED: std::sync::Once = std::sync::Once::new();
    WARNED.call_once(|| tracing::warn!("{what}; the kernel will choose the placement"));
}
