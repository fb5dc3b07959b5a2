//! Saving up memory for a large request that has to wait.
//!
//! Memory comes free a little at a time. If the disk sets the pace, small writes take each bit as it
//! comes, and a large one would wait for as long as they last. So large requests stand in a line, and
//! half of all that is reclaimed is put by for the first. Small writes go on with the other half.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::turns::{Turn, Turns};

/// After so many ticks without a gain, savings are given up. What the request still lacks may be
/// held by a command that is waiting for them.
const PATIENCE: u32 = 10;
/// For so many ticks a request keeps its place without asking. A command may ask for a little first,
/// and be held up there.
const ABSENCE: u32 = 3;

#[derive(Default)]
pub(crate) struct Savings {
    line: Arc<Turns>,
    /// What the first in line needs, or 0.
    goal: AtomicUsize,
    saved: AtomicUsize,
    /// How far they may pass the goal, since a small write can take a whole segment.
    slack: usize,
}

impl Savings {
    pub fn new(slack: usize) -> Self {
        Self { slack, ..Self::default() }
    }

    pub fn goal(&self) -> usize {
        self.goal.load(Relaxed)
    }

    /// It changes when the first in line makes way for another.
    pub fn current(&self) -> u64 {
        self.line.current()
    }

    /// The free bytes that other requests must leave alone.
    #[inline]
    pub fn saved(&self) -> usize {
        match self.goal() {
            0 => 0,
            goal => self.saved.load(Relaxed).min(goal + self.slack),
        }
    }

    pub fn note_reclaimed(&self, bytes: usize) {
        if bytes > 0 && self.goal() > 0 {
            self.saved.fetch_add(bytes.div_ceil(2), Relaxed);
        }
    }
}

/// A place in the line until it is dropped, for a shard's requests between two powers of two.
pub(crate) struct Saver {
    savings: Arc<Savings>,
    turn: Turn,
    /// The largest of them.
    bytes: usize,
    is_first: bool,
    saved_at_tick: usize,
    idle_ticks: u32,
    absent_ticks: u32,
}

impl Saver {
    pub fn new(savings: &Arc<Savings>, bytes: usize) -> Self {
        let mut saver = Self {
            savings: savings.clone(),
            turn: savings.line.join(),
            bytes,
            is_first: false,
            saved_at_tick: 0,
            idle_ticks: 0,
            absent_ticks: 0,
        };
        saver.ask_again(bytes);
        saver
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn stands_for(&self, bytes: usize) -> bool {
        bytes.leading_zeros() == self.bytes.leading_zeros()
    }

    /// Keeps its place, and starts saving if its turn has come.
    pub fn ask_again(&mut self, bytes: usize) {
        (self.absent_ticks, self.bytes) = (0, self.bytes.max(bytes));
        if !self.is_first && self.turn.has_come() {
            self.is_first = true;
            self.savings.saved.store(0, Relaxed);
        }
        if self.is_first {
            self.savings.goal.store(self.bytes, Relaxed);
        }
    }

    /// Whether the savings are for it.
    pub fn is_first(&self) -> bool {
        self.is_first
    }

    /// Says whether it should give up its place and its savings.
    pub fn tick(&mut self) -> bool {
        let saved = self.savings.saved();
        let is_idle = std::mem::replace(&mut self.saved_at_tick, saved) == saved && self.is_first;
        self.idle_ticks = if is_idle { self.idle_ticks + 1 } else { 0 };
        self.absent_ticks += 1;
        self.idle_ticks >= PATIENCE || self.absent_ticks > ABSENCE
    }
}

impl Drop for Saver {
    fn drop(&mut self) {
        if self.is_first {
            self.savings.goal.store(0, Relaxed);
        }
    }
}
