//! The Redis Cluster protocol, with a node for each shard.
//!
//! Every machine works the same map out of the same flags, so machines never talk to each other.
//! A client of the Unix socket belongs to no node, and has the keys of all this machine's.

mod flags;
mod map;
mod nodes_file;
mod rules;

use std::ops::{Range, RangeInclusive};

pub use flags::{Flags, SETTINGS, spell_slots};
#[cfg(any(test, fuzzing))]
pub use nodes_file::other_nodes;
pub use rules::{CROSS_SLOT, ScriptSlot};
use shale_engine::internal::Domain;

use crate::clients::{Door, Peer};
use crate::shard::ShardId;

pub type Slot = u16;
pub const SLOTS: Slot = 16384;

pub struct Node {
    /// It follows from its address.
    pub id: String,
    /// Empty if none was given.
    host: String,
    pub port: u16,
    /// In order, and no two adjacent.
    pub slots: Vec<RangeInclusive<Slot>>,
}

pub struct Cluster {
    /// Machine by machine, and shard by shard.
    pub nodes: Vec<Node>,
    /// By slot: the place in `nodes`. Each node has a slot, so that fits.
    owners: Box<[u16]>,
    /// The nodes of this machine.
    own: Range<usize>,
}

impl Node {
    /// Where the client at `peer` can reach it.
    pub fn host_for(&self, peer: &Peer) -> String {
        match peer.local_address {
            _ if !self.host.is_empty() => self.host.clone(),
            Some(address) => address.ip().to_canonical().to_string(),
            None => "127.0.0.1".into(),
        }
    }

    fn domain(&self) -> Domain {
        let digest = sha1_smol::Sha1::from(spell_slots(&self.slots)).digest().bytes();
        Domain {
            digest: digest[..8].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)),
            first: self.slots.first().map_or(0, |range| *range.start()),
            last: self.slots.last().map_or(0, |range| *range.end()),
        }
    }
}

impl Door {
    /// The shard that its clients are kept to.
    #[inline]
    pub fn node(self) -> Option<ShardId> {
        if let Self::Node(shard) = self { Some(shard) } else { None }
    }
}

impl Cluster {
    /// `None` if another machine has the slot.
    #[inline]
    pub fn shard_of(&self, slot: Slot) -> Option<ShardId> {
        let node = usize::from(self.owners[usize::from(slot)]);
        self.own.contains(&node).then(|| node - self.own.start)
    }

    /// The place in `nodes` of the one that answers at a door.
    pub fn node_at(&self, door: Door) -> usize {
        self.own.start + door.node().unwrap_or(0)
    }

    pub fn spans_machines(&self) -> bool {
        self.own.len() < self.nodes.len()
    }

    /// What each shard's SSD files are for, unless that is the same as outside cluster mode.
    pub fn domains(&self) -> Option<Vec<Domain>> {
        let own = self.nodes[self.own.clone()].iter();
        self.spans_machines().then(|| own.map(Node::domain).collect())
    }
}
