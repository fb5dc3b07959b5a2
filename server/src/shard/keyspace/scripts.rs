//! What a script needs of its keyspace.

use super::Keyspace;
use crate::commands::{Command, Result};
use crate::protocol::{Args, Reply};

impl Keyspace<'_> {
    /// Runs a script's body. Afterwards the caller's database is selected again.
    pub fn as_script<T>(&mut self, body: impl FnOnce(&mut Self) -> T) -> T {
        self.is_in_script = true;
        let result = self.within(self.db, body);
        self.is_in_script = false;
        result
    }

    pub fn is_in_script(&self) -> bool {
        self.is_in_script
    }

    /// Runs a command for a script. It never waits or blocks. Unless `may_be_refused`, a write that
    /// has been started on goes ahead in a full server too.
    pub fn call(
        &mut self,
        command: &Command,
        args: Args<'_>,
        may_be_refused: bool,
        reply: &mut Reply,
    ) -> Result {
        self.is_admitted = !may_be_refused;
        command.execute(self, args, reply)
    }

    /// A script's SELECT.
    pub fn change_to(&mut self, db: shale_engine::internal::Db) {
        self.db = db;
    }

    /// Whether commands that need memory are being refused.
    pub fn is_full(&mut self) -> bool {
        self.reserve(0).is_err()
    }

    /// Whether the script was given only the shards of its declared keys.
    pub fn is_confined(&self) -> bool {
        false
    }

    /// Lets the core do a turn of its other work, during which another script may run on it.
    pub fn pause(&mut self) {}
}
