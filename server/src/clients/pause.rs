//! CLIENT PAUSE.

use crate::commands::Command;
use crate::protocol::Args;
use crate::shard::Session;

#[derive(Default)]
pub struct Pause {}

impl Pause {
    #[inline]
    pub fn is_on(&self) -> bool {
        false
    }

    /// Whether a request must wait for its end.
    pub fn holds(&self, _session: &Session, _command: &Command, _args: Args<'_>) -> bool {
        false
    }
}
