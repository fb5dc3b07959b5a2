//! memcached's CAS tokens.

use shale_engine::internal::{Kind, Label};

use super::Keyspace;
use crate::commands::Result;

impl Keyspace<'_> {
    /// Gives a string a token unless it has one. The value stays, so no watch or cache hears of it.
    pub fn ensure_token(&mut self, key: &[u8]) -> Result {
        if self.peek_as(key, Kind::String)?.is_none_or(|entry| entry.label.token != 0) {
            return Ok(());
        }
        self.overdraw(Label::LEN)?;
        let token = self.server.memcached.tokens.issue();
        let (store, db, key) = self.locate(key);
        store.before_write(db, key);
        store.engine.set_token(db, key, token)?;
        store.is_dirty = true;
        // Only what was written goes back to its owner.
        if store.is_scratch() {
            store.note_write(db, key);
        }
        Ok(())
    }
}
