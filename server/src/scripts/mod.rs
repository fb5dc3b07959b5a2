//! Lua scripts and functions.
//!
//! All cores share the sources: scripts in the `cache`, libraries in the `catalog`. A core compiles
//! them in an `interpreter` of its own, a Lua state (`vm`) with a `sandbox` in it. A `run` is what
//! natives know of the script that calls them.

mod api;
mod cache;
mod calls;
mod catalog;
mod failure;
mod guards;
mod header;
mod interpreter;
mod libraries;
mod random;
mod register;
mod run;
mod running;
mod sandbox;
mod to_lua;
mod to_reply;
mod vm;

pub use cache::Sha;
pub use catalog::{CATALOG_IS_FULL, Catalog, Library, MAX_SIZE_WITH_RESERVE};
pub use header::LibraryHeader;
pub use interpreter::{
    NO_FUNCTION, NO_SCRIPT, Named, declares_no_writes, examine, keeps_to_keys, load_script, run,
};
pub use run::{Invocation, TURN};
pub use running::Style;

use crate::commands::Error;

/// What all cores share.
#[derive(Default)]
pub struct Scripts {
    pub cache: cache::Cache,
    pub functions: catalog::Functions,
    pub running: running::Running,
}

impl Scripts {
    /// The error for most commands, while a script has run for too long.
    #[inline]
    pub fn busy(&self) -> Option<Error> {
        self.running.busy()
    }
}

/// A number that no other call gives. It tells a core that what it has compiled is out of date,
/// even if that came from another server in the same process.
fn new_version() -> u64 {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Redis passes most of a script's messages on as C strings.
fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}
