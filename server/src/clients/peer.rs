//! Where a client has come from.

use std::net::SocketAddr;
use std::os::fd::{OwnedFd, RawFd};
use std::sync::Arc;

use crate::shard::ShardId;

/// What kind of listener a client came in by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Door {
    #[default]
    Redis,
    Memcached,
    /// The port of one shard, as a node of a cluster.
    Node(ShardId),
}

/// A connection on its way from a listener to a worker.
pub struct Arrival {
    pub socket: OwnedFd,
    pub id: u64,
    pub peer: Box<Peer>,
}

/// The other end of the socket.
pub struct Peer {
    pub door: Door,
    pub address: Option<SocketAddr>,
    pub local_address: Option<SocketAddr>,
    /// In place of the addresses, for the Unix socket.
    pub path: Option<Arc<str>>,
    pub uses_tls: bool,
    pub descriptor: RawFd,
    /// Asks the kernel. It is called only while the client is blocked, and so still has its socket.
    pub has_hung_up: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Default for Peer {
    fn default() -> Self {
        Self {
            door: Door::default(),
            address: None,
            local_address: None,
            path: None,
            uses_tls: false,
            descriptor: -1,
            has_hung_up: Box::new(|| false),
        }
    }
}

impl Peer {
    /// Whether it is on this machine.
    pub fn is_local(&self) -> bool {
        self.address.is_none_or(|address| address.ip().to_canonical().is_loopback())
    }

    /// Its address, as in CLIENT LIST and SLOWLOG.
    pub fn describe(&self) -> String {
        self.spell(self.address)
    }

    /// The address that it has connected to.
    pub fn describe_listener(&self) -> String {
        self.spell(self.local_address)
    }

    pub fn describe_for_monitor(&self) -> String {
        self.path.as_ref().map_or_else(|| self.describe(), |path| format!("unix:{path}"))
    }

    fn spell(&self, address: Option<SocketAddr>) -> String {
        match &self.path {
            Some(path) => format!("{path}:0"),
            None => address.map(|it| it.to_string()).unwrap_or_default(),
        }
    }
}
