//! Sockets and the runtime: listeners, a worker for each shard, and their connections.

mod connection;
mod crowd;
mod disk;
mod doorbell;
mod input;
mod listener;
mod outlet;
mod output;
mod settings;
mod turns;
mod vectored;
mod worker;

pub use doorbell::Doorbell;
pub use listener::{Listeners, listen};
pub use settings::{Flags, SETTINGS};
pub use worker::start_worker;
