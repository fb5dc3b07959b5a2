//! Settings that the part of the server which they are about keeps itself.

use crate::server::Server;

/// Makes a change that has been checked.
pub type Commit = Box<dyn FnOnce(&Server)>;
/// Checks a new value. The error follows Redis's `CONFIG SET failed … - `.
pub type Prepare = fn(&Server, &[u8]) -> Result<Commit, String>;

pub struct Custom {
    pub name: &'static str,
    pub get: fn(&Server) -> String,
    /// `None` if it is fixed at the start.
    pub set: Option<Prepare>,
}
