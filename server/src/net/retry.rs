//! Keeps a call that fails again and again from taking a core.

use std::io;
use std::time::{Duration, Instant};

use crate::shard::Beat;

/// So many failures in a period are tried again at once, since most are gone by then.
const FREE_RETRIES: u8 = 8;
const PERIOD: Duration = Duration::from_secs(1);

/// The recent failures of one call.
#[derive(Default)]
pub struct Retries {
    period_start: Option<Instant>,
    count: u8,
}

impl Retries {
    /// Whether a read or write that failed like this says nothing about its socket.
    pub fn suit(error: &io::Error) -> bool {
        matches!(error.raw_os_error(), Some(libc::EINTR | libc::ECANCELED))
    }

    /// Counts a failure, and says whether to sleep before the next attempt.
    pub fn must_sleep(&mut self) -> bool {
        if self.period_start.is_none_or(|start| start.elapsed() >= PERIOD) {
            *self = Self { period_start: Some(Instant::now()), count: 0 };
        }
        self.count = self.count.saturating_add(1);
        self.count > FREE_RETRIES
    }

    /// Counts a failure, and sleeps until the next tick if it is one too many.
    pub async fn pace(&mut self, ticks: &Beat) {
        if self.must_sleep() {
            ticks.next().await;
        }
    }
}
