//! The scripts that have run for long enough for other clients to see them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::lock;
use super::run::Stop;
use crate::commands::{Error, Result};

const UNKILLABLE: Error = Error::Fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
    either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE \
    command.",
);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Script = 1,
    Function = 2,
}

impl Style {
    pub fn busy(self) -> Error {
        Error::Fixed(match self {
            Self::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

/// Whichever comes first rules the others out.
#[derive(PartialEq, Eq)]
enum Fate {
    Wrote,
    Killed(Stop),
}

pub struct Status {
    pub style: Style,
    pub name: Box<[u8]>,
    /// The request, for a function.
    pub request: Vec<Box<[u8]>>,
    pub started: Instant,
    fate: OnceLock<Fate>,
    is_busy: AtomicBool,
}

impl Status {
    pub(super) fn new(
        style: Style,
        name: &[u8],
        request: Vec<Box<[u8]>>,
        started: Instant,
    ) -> Self {
        let (fate, is_busy) = Default::default();
        Self { style, name: name.into(), request, started, fate, is_busy }
    }

    /// Says whether the script may write, which it may unless it has been killed.
    pub(super) fn begin_writing(&self) -> bool {
        *self.fate.get_or_init(|| Fate::Wrote) == Fate::Wrote
    }

    /// Why it was killed, if it was.
    pub(super) fn stop(&self) -> Option<Stop> {
        if let Some(&Fate::Killed(why)) = self.fate.get() { Some(why) } else { None }
    }

    fn kill(&self, why: Stop) -> bool {
        *self.fate.get_or_init(|| Fate::Killed(why)) != Fate::Wrote
    }
}

#[derive(Default)]
pub struct Running {
    /// The oldest first.
    all: Mutex<Vec<Arc<Status>>>,
    /// The style of the oldest that is past the threshold, or 0.
    busy: AtomicU8,
    is_closed: AtomicBool,
}

impl Running {
    #[inline]
    pub(super) fn busy(&self) -> Option<Error> {
        match self.busy.load(Relaxed) {
            0 => None,
            style if style == Style::Script as u8 => Some(Style::Script.busy()),
            _ => Some(Style::Function.busy()),
        }
    }

    pub(super) fn add(&self, status: Arc<Status>) {
        lock(&self.all).push(status);
    }

    pub(super) fn remove(&self, status: &Arc<Status>) {
        let mut all = lock(&self.all);
        all.retain(|other| !Arc::ptr_eq(other, status));
        self.publish(&all);
    }

    /// Says whether that is news.
    pub(super) fn mark_busy(&self, status: &Status) -> bool {
        let is_news = !status.is_busy.swap(true, Relaxed);
        if is_news {
            self.publish(&lock(&self.all));
        }
        is_news
    }

    fn publish(&self, all: &[Arc<Status>]) {
        let busy = all.iter().find(|status| status.is_busy.load(Relaxed));
        self.busy.store(busy.map_or(0, |status| status.style as u8), Relaxed);
    }

    pub fn oldest(&self, style: Style) -> Option<Arc<Status>> {
        lock(&self.all).iter().find(|status| status.style == style).cloned()
    }

    /// For a stop. Those that have written go on.
    pub fn kill_older_than(&self, age: Duration) {
        let age = if self.is_closed() { Duration::ZERO } else { age };
        let all = lock(&self.all);
        let old = all.iter().filter(|status| status.started.elapsed() >= age);
        old.for_each(|status| _ = status.kill(Stop::ServerStopping));
    }

    pub fn has_writer(&self) -> bool {
        lock(&self.all).iter().any(|status| status.fate.get() == Some(&Fate::Wrote))
    }

    /// For a stop whose time is up: no script begins any more, except within a transaction, and
    /// none is too young to be killed.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// Kills those of one style that have not written. While any is busy, the rest are spared.
    pub fn kill(&self, style: Style) -> Result {
        let all = lock(&self.all);
        let is_any_busy = all.iter().any(|status| status.is_busy.load(Relaxed));
        let targets = all.iter().filter(|status| !is_any_busy || status.is_busy.load(Relaxed));
        if targets
            .clone()
            .filter(|status| status.style == style && status.kill(Stop::Killed))
            .count()
            > 0
        {
            return Ok(());
        }
        Err(match targets.min_by_key(|status| status.style != style) {
            None => Error::Fixed("NOTBUSY No scripts in execution right now."),
            Some(status) if status.fate.get() == Some(&Fate::Wrote) => UNKILLABLE,
            Some(status) => status.style.busy(),
        })
    }
}
