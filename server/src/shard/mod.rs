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
//! | To follow | Read |
//! | --- | --- |
//! | A GET, or an MSET across shards | `session`, `batch`, `sending`, `receiving`, `executor`, `steps`, `keyspace`, `batch/join` |
//! | A key that is on the SSD | `fetch`, which has the way there and back |
//! | RENAME across shards, which runs at its own core | `gather`, `handover`, `claims` |
//! | FLUSHALL, or a script | `borrowing`, `loans`, `executor/whole_shard` |
//! | INFO, DBSIZE | `census` |
//! | A command that waits for memory | `keyspace/memory`, `executor/stalls` |
//! | A read that never leaves its core | `replicas`, `visits` |
//! | An unusual command, session or state | `screening` |

mod attachments;
mod batch;
mod borrowing;
mod census;
mod claims;
mod core;
mod defrag;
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
mod receiving;
mod replicas;
mod route;
mod saving;
mod screening;
mod sending;
mod session;
mod signal;
#[cfg(test)]
mod simulation;
mod steps;
mod store;
mod sweep;
mod timing;
mod transaction;
mod visits;
mod waiters;
mod watches;

pub use self::core::Core;
pub use census::Census;
pub use defrag::Defrag;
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
