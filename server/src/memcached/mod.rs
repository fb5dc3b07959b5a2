//! memcached's text protocol, on the same keys.

use crate::commands::Command;
use crate::config::Custom;
use crate::protocol::{ProtocolError, Requests};

/// The memcached port.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The TCP port for memcached's text protocol. 0 is none
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    memcached_port: u16,
}

pub static SETTINGS: &[Custom] = &[];

/// They have numbers and counts as all commands do, but Redis clients cannot name them.
pub const COMMANDS: &[Command] = &[];

impl Flags {
    pub fn port(&self) -> Option<u16> {
        (self.memcached_port > 0).then_some(self.memcached_port)
    }
}

#[derive(Default)]
pub struct Scanner {}

impl Scanner {
    pub fn scan(
        &mut self,
        _: &mut Requests,
        _limit: usize,
        _is_stranger: bool,
    ) -> Result<(), ProtocolError> {
        Err(ProtocolError::Invalid("not built"))
    }

    pub fn compact(&mut self, _: &mut Requests) {}
}
