//! What a shard says at each tick about its progress.

/// What holds a shard up. Where several do, the first is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wait {
    /// Its store is lent.
    Loan,
    Disk,
    Memory,
    /// Commands with large cold values take turns.
    Turn,
    Snapshot,
}

impl Wait {
    /// Whether it ends by a change in the budget.
    pub fn is_for_room(self) -> bool {
        matches!(self, Self::Memory | Self::Turn)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Pulse {
    pub ticks: u64,
    /// The last tick at which nothing held the shard up.
    pub last_progress: u64,
    pub wait: Option<Wait>,
}

impl Pulse {
    pub fn beat(&mut self, wait: Option<Wait>) {
        (self.ticks, self.wait) = (self.ticks + 1, wait);
        if wait.is_none() {
            self.last_progress = self.ticks;
        }
    }
}
