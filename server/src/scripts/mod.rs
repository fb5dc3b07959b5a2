//! Lua scripts and functions.

mod libraries;

/// What all cores share.
#[derive(Default)]
pub struct Scripts {}

impl Scripts {
    /// The error for most commands, while a script has run for too long.
    #[inline]
    pub fn busy(&self) -> Option<crate::commands::Error> {
        None
    }
}
