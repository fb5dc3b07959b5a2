//! Starting a snapshot at a command's place in the order.

use super::Keyspace;
use crate::commands::Result;

impl Keyspace<'_> {
    /// Whether the command is part of a transaction, which a snapshot must have all or none of.
    pub fn is_in_transaction(&self) -> bool {
        self.is_admitted
    }

    /// The keyspace must have all the stores.
    pub fn begin_snapshot(&mut self) -> Result {
        self.server.snapshots.begin(self.server, self.stores, self.now)
    }
}
