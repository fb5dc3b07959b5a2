//! Sockets and the runtime: listeners, a worker for each shard, and their connections.
//!
//! ```text
//! listener ─▶ reception ─┬─▶ worker ─▶ connection: read, run ─▶ output ─▶ writer ─▶ linger
//!                        └─▶ refusal
//! ```

mod allowance;
mod connection;
mod crowd;
mod disk;
mod doorbell;
mod input;
mod linger;
mod listener;
mod outlet;
mod output;
mod patrol;
mod reception;
mod refusal;
mod retry;
mod runtime;
mod settings;
mod throttle;
mod tls;
mod turns;
mod unix_socket;
mod vectored;
mod worker;
mod writer;

pub use doorbell::Doorbell;
pub use listener::{Listeners, listen};
pub use reception::recover_from;
pub use retry::Retries;
pub use settings::{Flags, SETTINGS};
#[cfg(any(test, fuzzing))]
pub use tls::Certificate;
pub use tls::Tls;
pub use worker::{DRAIN_LIMIT, start_worker};
