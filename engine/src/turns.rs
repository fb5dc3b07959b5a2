//! A line that all shards share, for what only one of them may have at a time.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The numbers of the turns that have been asked for and not ended. The lowest goes.
#[derive(Default)]
pub(crate) struct Turns(Mutex<BTreeSet<u64>>);

/// A place in that line, until it is dropped.
pub(crate) struct Turn {
    turns: Arc<Turns>,
    number: u64,
}

impl Turns {
    fn line(&self) -> MutexGuard<'_, BTreeSet<u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It changes when a turn ends that another waits for.
    pub fn current(&self) -> u64 {
        self.line().first().copied().unwrap_or(0)
    }

    pub fn join(self: &Arc<Self>) -> Turn {
        let mut line = self.line();
        let number = line.last().map_or(0, |last| last + 1);
        line.insert(number);
        Turn { turns: self.clone(), number }
    }
}

impl Turn {
    pub fn has_come(&self) -> bool {
        self.turns.line().first() == Some(&self.number)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.turns.line().remove(&self.number);
    }
}
