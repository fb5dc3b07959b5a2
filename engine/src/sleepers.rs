//! The cores that sleep until there may be memory for them.
//!
//! Many things can end such a wait: a refund, the end of a load or a turn, a higher limit. So nobody
//! signals them. A sleeper notes the [outlook](crate::budget::Budget::outlook) under which it was
//! refused, and any core that has done some work wakes those whose outlook no longer holds.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

const AWAKE: u64 = 0;

/// A digest of all that the answer to a request for memory depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Outlook(u64);

impl Outlook {
    pub(crate) fn of(figures: impl IntoIterator<Item = u64>) -> Self {
        let mix = |digest: u64, figure: u64| {
            (digest.rotate_left(23) ^ figure).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        Self(figures.into_iter().fold(1, mix).max(AWAKE + 1))
    }
}

pub(crate) struct Sleepers {
    count: AtomicUsize,
    /// By core.
    outlooks: Box<[AtomicU64]>,
}

impl Sleepers {
    pub fn new(cores: usize) -> Self {
        Self { count: 0.into(), outlooks: (0..cores).map(|_| AWAKE.into()).collect() }
    }

    #[inline]
    pub fn has_any(&self) -> bool {
        self.count.load(Relaxed) > 0
    }

    /// A core that sleeps already keeps its older outlook, or that wait would miss a change.
    pub fn add(&self, core: usize, outlook: Outlook) {
        self.count.fetch_add(1, SeqCst);
        if self.outlooks[core].compare_exchange(AWAKE, outlook.0, SeqCst, SeqCst).is_err() {
            self.count.fetch_sub(1, SeqCst);
        }
    }

    /// Removes those with another outlook.
    pub fn wake(&self, Outlook(current): Outlook) -> impl Iterator<Item = usize> {
        let wake = move |seen| (seen != AWAKE && seen != current).then_some(AWAKE);
        (0..self.outlooks.len())
            .filter(move |&core| self.outlooks[core].fetch_update(SeqCst, SeqCst, wake).is_ok())
            .inspect(|_| _ = self.count.fetch_sub(1, SeqCst))
    }
}
