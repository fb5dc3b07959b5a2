//! What all clients count together.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::fault::{Outcome, ensure};

#[derive(Default)]
pub struct Tally {
    hang: Duration,
    pub replies: AtomicU64,
    pub connections: AtomicU64,
    slowest: Mutex<(Duration, String)>,
}

impl Tally {
    pub fn new(hang: Duration) -> Self {
        Self { hang, ..Self::default() }
    }

    pub fn note_wait(&self, wait: Duration, request: impl Fn() -> String) -> Outcome {
        let mut slowest = self.slowest.lock().unwrap();
        if wait > slowest.0 {
            *slowest = (wait, request());
        }
        ensure!(wait < self.hang, "a hang of {wait:.1?}: {}", request());
        Ok(())
    }

    pub fn slowest(&self) -> (Duration, String) {
        self.slowest.lock().unwrap().clone()
    }

    pub fn replies(&self) -> u64 {
        self.replies.load(Relaxed)
    }
}
