//! Keeps what strangers can cause from filling the log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::locks::lock;

const INTERVAL: Duration = Duration::from_secs(1);

/// For one kind of message.
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Logs a warning, or at the lowest level if there has just been one.
    pub fn warn(&self, message: std::fmt::Arguments<'_>) {
        let mut last = lock(&self.0);
        if last.is_some_and(|last| last.elapsed() < INTERVAL) {
            return tracing::debug!("{message}");
        }
        *last = Some(Instant::now());
        tracing::warn!("{message}");
    }
}
