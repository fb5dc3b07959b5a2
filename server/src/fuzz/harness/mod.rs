//! What the targets share.

mod connection;
mod frame;
pub mod grammar;
pub mod inspection;
mod rig;
mod scratch;

pub use connection::Connection;
pub use frame::Frame;
pub use rig::Rig;
pub use scratch::Scratch;
