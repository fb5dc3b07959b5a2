//! Running requests on shards, so that clients see one keyspace. There is no I/O here.
//!
//! ```text
//! session ─▶ batch ─▶ a part for each shard ─▶ inboxes ─▶ executors ─▶ keyspace ─▶ engine
//!    ▲         │                                              │
//!    └─ replies, joined in order ◀── the parts come back ─────┘
//! ```
//!
//! A core posts its parts while it holds the locks of all their inboxes, so all inboxes agree on
//! one order of batches. An executor follows that order for any two parts that share a key. Each
//! batch therefore takes effect at one point in the order, whichever shards it touches.
//!
//! A command whose keys depend on each other across shards runs at its own core instead, on what
//! the owners hand over: see `gather`. A part that only reads may never leave: see `replicas`.
//! Scripts run on borrowed stores: see `loans`. A few commands may run at the sender: see `visits`.

mod attachments;
mod batch;
mod claims;
mod core;
mod executor;
mod fetch;
mod gather;
mod handover;
mod keyspace;
mod loans;
mod memcached;
mod message;
mod outbox;
mod part;
mod replicas;
mod route;
mod saving;
mod screening;
mod session;
mod signal;
#[cfg(test)]
mod simulation;
mod store;
mod sweep;
mod timing;
mod transaction;
mod visits;
mod waiters;
mod watches;

pub use self::core::Core;
pub use executor::Executor;
pub use keyspace::{Cursor, Keyspace};
pub use loans::Lobby;
pub use message::{Control, Inbox, Message};
pub use replicas::Sharing;
pub use session::{Replies, Session};
pub use signal::{Beat, Signal};
pub use store::Store;
pub use visits::MAX_VISIT;

pub type ShardId = usize;
