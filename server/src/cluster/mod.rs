//! The Redis Cluster protocol, with a node for each shard.

use crate::clients::Door;
use crate::commands::{Command, Error};
use crate::config::{Config, Custom};
use crate::protocol::Args;
use crate::shard::Session;

/// Cluster mode.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {}

pub static SETTINGS: &[Custom] = &[];

impl Flags {
    /// The plain TCP ports for Redis clients, given `--port`.
    pub fn doors(&self, port: u16, _shards: usize) -> Result<Vec<(u16, Door)>, String> {
        Ok(vec![(port, Door::Redis)])
    }
}

pub struct Cluster {}

impl Cluster {
    /// `None` unless cluster mode is on.
    pub fn new(_config: &Config, _shards: usize) -> Result<Option<Self>, String> {
        Ok(None)
    }

    /// Why a request is not for the session's node.
    pub fn objection(
        &self,
        _session: &Session,
        _command: &Command,
        _args: Args<'_>,
    ) -> Option<Error> {
        None
    }
}
