//! Keeping the keys of waiting commands in RAM, within a limit.
//!
//! A command takes hold of all its keys at once, so none waits with half of them. A shard's holds
//! share an allowance. One command in the whole server may go beyond it, so large ones take turns.
//! So do those that wait for memory which is held, since each could have what another waits for.

use std::sync::Arc;

use ahash::AHashMap;

use super::Id;
use super::load::Goal;
use crate::budget::Budget;
use crate::turns::{Turn, Turns};

const MAX_ALLOWANCE: usize = 32 << 20;
/// The most keys that the lists keep room for after a large command.
const RETAINED: usize = 1024;

/// What one waiting run of commands has asked of a shard. Give it back with `Shard::release`.
#[derive(Default)]
pub struct Hold {
    hashes: Vec<u64>,
    bytes: usize,
    turn: Option<Turn>,
    /// The memory that its command has waited for besides its keys.
    pub(crate) extra: usize,
    /// Whether its command needs the turn, however small it is.
    pub(crate) is_crowded: bool,
    /// Whether its scan has had names loaded.
    pub(crate) has_names: bool,
    /// The loads that it waits for.
    pub(crate) loads: Vec<(Id, Goal)>,
}

impl Hold {
    /// Whether it has the turn, or waits for it.
    pub fn is_in_line(&self) -> bool {
        self.turn.is_some()
    }

    pub fn awaits_turn(&self) -> bool {
        self.turn.as_ref().is_some_and(|turn| !turn.has_come())
    }

    /// Forgets what only the command that has run needed.
    #[inline]
    pub fn end_command(&mut self) {
        (self.extra, self.is_crowded, self.has_names) = (0, false, false);
    }
}

pub(crate) struct Holds {
    turns: Arc<Turns>,
    counts: AHashMap<u64, u32>,
    /// Of the holds that are within the allowance.
    bytes: usize,
    allowance: usize,
    /// The keys of the command that is running, and their memory.
    running: Vec<u64>,
    pub running_bytes: usize,
}

impl Holds {
    pub(super) fn new(budget: &Budget) -> Self {
        Self {
            turns: budget.turns.clone(),
            counts: AHashMap::new(),
            bytes: 0,
            allowance: Self::allowance(budget),
            running: Vec::new(),
            running_bytes: 0,
        }
    }

    fn allowance(budget: &Budget) -> usize {
        MAX_ALLOWANCE.min(budget.working_share() / 8)
    }

    /// Takes up the budget's current limit.
    pub(super) fn follow(&mut self, budget: &Budget) {
        self.allowance = Self::allowance(budget);
    }

    #[inline]
    pub fn set_running(&mut self, hashes: impl Iterator<Item = u64>, bytes: usize) {
        self.running.clear();
        self.running.shrink_to(RETAINED);
        self.running.extend(hashes);
        self.running.sort_unstable();
        self.running_bytes = bytes;
    }

    #[inline]
    pub fn covers(&self, hash: u64) -> bool {
        self.running.binary_search(&hash).is_ok() || self.counts.contains_key(&hash)
    }

    pub fn is_empty(&self) -> bool {
        self.running.is_empty() && self.counts.is_empty()
    }

    /// Whether all that is held is for the command that is running.
    pub fn has_only_running(&self) -> bool {
        self.counts.keys().all(|hash| self.running.binary_search(hash).is_ok())
    }

    /// Whether there is room to read ahead, which leaves half of the allowance to what is urgent.
    pub(super) fn has_spare(&self, hold: &Hold, bytes: usize) -> bool {
        hold.turn.is_none() && self.bytes + bytes <= self.allowance / 2
    }

    /// Empties a hold, and says whether it may now take `bytes`.
    pub fn renew(&mut self, hold: &mut Hold, bytes: usize) -> bool {
        self.empty(hold);
        if self.bytes + bytes + hold.extra <= self.allowance && !hold.is_crowded {
            hold.turn = None;
            return true;
        }
        hold.turn.get_or_insert_with(|| self.turns.join()).has_come()
    }

    pub fn add(&mut self, hold: &mut Hold, hash: u64, bytes: usize) {
        *self.counts.entry(hash).or_default() += 1;
        hold.hashes.push(hash);
        let bytes = if hold.turn.is_some() { 0 } else { bytes };
        (hold.bytes, self.bytes) = (hold.bytes + bytes, self.bytes + bytes);
    }

    /// Says whether it had any keys.
    #[inline]
    pub fn release(&mut self, hold: &mut Hold) -> bool {
        let had_keys = !hold.hashes.is_empty();
        self.empty(hold);
        hold.turn = None;
        hold.end_command();
        had_keys
    }

    #[inline]
    fn empty(&mut self, hold: &mut Hold) {
        for hash in hold.hashes.drain(..) {
            if self
                .counts
                .get_mut(&hash)
                .is_some_and(|count| std::mem::replace(count, *count - 1) == 1)
            {
                self.counts.remove(&hash);
            }
        }
        self.bytes -= std::mem::take(&mut hold.bytes);
        if self.counts.is_empty() {
            self.counts.shrink_to(RETAINED);
        }
        hold.loads.clear();
    }
}
