//! One run of a script: what it may do, what it has done, and when it pauses or is stopped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashSet;

use super::failure::{Place, push_error};
use super::random::Random;
use super::register::Registry;
use super::running::{Status, Style};
use super::sandbox::Sandbox;
use super::vm::{Outcome, Stack, TICK};
use crate::acl::User;
use crate::cluster::ScriptSlot;
use crate::commands;
use crate::config::Tunable;
use crate::protocol::{Args, Reply, Requests, Resp};
use crate::shard::Keyspace;
use crate::stats::Stats;

/// The time between two pauses, and about as much in units of work, which are Lua instructions.
pub const TURN: Duration = Duration::from_micros(500);
pub const WORK_PER_TURN: usize = 100_000;
/// A run that has looked at the clock once goes by it, and looks again after this much work.
const WORK_PER_LOOK: usize = 2_000;
/// An instruction may be a slow call. So after this many ticks, each looks at the clock too.
const UNTIMED_TICKS: usize = 4;
/// After a turn that took this long, ticks are this short. Any other turn doubles them again.
const LATE_TURN: Duration = Duration::from_millis(5);
const SHORT_TICK: i32 = 4;
/// Allocating or scanning this many bytes is a unit of work.
pub const BYTES_PER_UNIT: usize = 4;
/// Larger buffers are not kept for the next run.
const MAX_KEPT: usize = 64 << 10;

/// A request to run a script or a function.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub request: Args<'a>,
    pub keys: Args<'a>,
    pub values: Args<'a>,
    pub is_read_only: bool,
}

/// Why a script is ended, whatever errors it catches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    Killed,
    ServerStopping,
    Strayed,
    OutOfMemory,
    LoadTimeout,
}

impl Stop {
    pub fn message(self) -> &'static str {
        match self {
            Self::Killed => "ERR Script killed by user with SCRIPT KILL...",
            Self::ServerStopping => "ERR Script killed, since the server is stopping",
            Self::Strayed => "ERR Script attempted to access an undeclared key",
            Self::OutOfMemory => "ERR Script exceeded the limit of 256 MiB of Lua memory",
            Self::LoadTimeout => "ERR FUNCTION LOAD timeout",
        }
    }
}

/// What one run leaves to the next.
#[derive(Default)]
pub struct Scratch {
    /// The command that is being called, and its reply.
    pub request: Requests,
    pub reply: Reply,
    /// Since the last pause.
    work: usize,
}

impl Scratch {
    /// Says whether to pause between two scripts. That spares the next a pause in the middle, during
    /// which its Lua state would be of no use to others.
    #[inline]
    pub fn end_turn_if_late(&mut self) -> bool {
        let is_late = self.work >= WORK_PER_TURN / 4 * 3;
        if is_late {
            self.work = 0;
        }
        is_late
    }
}

pub struct Run<'r, 'k> {
    pub db: &'r mut Keyspace<'k>,
    pub sandbox: &'r Sandbox,
    pub scratch: &'r mut Scratch,
    pub invocation: Invocation<'r>,
    pub name: &'r [u8],
    pub style: Style,
    /// The caller's rules as of the start, unless they allow everything.
    pub user: Option<Arc<User>>,
    pub allows_oom: bool,
    /// In cluster mode.
    pub slot: ScriptSlot,
    /// The protocol in which the script sees replies.
    pub resp: Resp,
    pub has_written: bool,
    pub has_published: bool,
    /// The declared keys, once there was a need to look among many.
    pub key_set: Option<Box<AHashSet<&'r [u8]>>>,
    pub random: Option<Random>,
    /// While a library is being loaded.
    pub registry: Option<Box<Registry>>,
    /// For FUNCTION LOAD, which cannot be killed.
    pub deadline: Option<Instant>,
    /// Where the error was raised that ended the script.
    pub place: Option<Place>,
    pub stop: Option<Stop>,
    /// Whether it has changed something that later scripts would notice in this Lua state.
    pub has_spoiled_state: bool,
    pub has_configured_json: bool,
    /// Whether its reply has an error in it.
    has_failed: bool,
    first_pause: Option<Instant>,
    /// The end of the last pause, or else the first look at the clock.
    turn_start: Option<Instant>,
    /// The instructions between two calls of the hook, and how many calls there have been.
    tick: i32,
    ticks: usize,
    /// From the second pause on. The first may be due to the work of earlier scripts.
    status: Option<Arc<Status>>,
}

impl<'r, 'k> Run<'r, 'k> {
    #[inline]
    pub fn new(
        db: &'r mut Keyspace<'k>,
        (sandbox, scratch): (&'r Sandbox, &'r mut Scratch),
        (style, name): (Style, &'r [u8]),
        invocation: Invocation<'r>,
    ) -> Self {
        Self {
            user: db.restrictions(),
            db,
            sandbox,
            scratch,
            invocation,
            name,
            style,
            allows_oom: false,
            slot: ScriptSlot::Any,
            resp: Resp::Two,
            has_written: false,
            has_published: false,
            key_set: None,
            random: None,
            registry: None,
            deadline: None,
            place: None,
            stop: None,
            has_spoiled_state: false,
            has_configured_json: false,
            has_failed: false,
            first_pause: None,
            turn_start: None,
            tick: TICK,
            ticks: 0,
            status: None,
        }
    }

    /// Counts work, pauses if it is time to, and says whether the script may go on.
    #[inline]
    pub fn work(&mut self, stack: &Stack<'_>, units: usize) -> bool {
        self.scratch.work += units + stack.take_allocated() / BYTES_PER_UNIT;
        if stack.is_exhausted() {
            self.stop.get_or_insert(Stop::OutOfMemory);
        }
        if self.scratch.work >= WORK_PER_TURN && self.stop.is_none() {
            self.pause_if_due();
        }
        self.stop.is_none()
    }

    /// Lua's hook.
    #[inline]
    pub fn on_tick(&mut self, stack: &mut Stack<'_>) -> Outcome {
        self.ticks += 1;
        if self.ticks > UNTIMED_TICKS
            && self.turn_start.get_or_insert_with(Instant::now).elapsed()
                >= self.db.server().script_turn
        {
            self.scratch.work = WORK_PER_TURN;
            self.work(stack, 0);
        }
        let instructions = stack.replace_tick(self.tick);
        self.spend(stack, instructions as usize, Outcome::Return(0))
    }

    /// A stop leaves threads behind that call the hook before every instruction.
    #[inline]
    pub fn spoils_state(&self) -> bool {
        self.has_spoiled_state || self.stop.is_some()
    }

    /// [`Run::work`] for a native, whose outcome is `next` unless the script is stopped.
    #[inline]
    pub fn spend(&mut self, stack: &mut Stack<'_>, units: usize, next: Outcome) -> Outcome {
        if self.work(stack, units) { next } else { self.raise_stop(stack) }
    }

    #[cold]
    pub fn raise_stop(&mut self, stack: &mut Stack<'_>) -> Outcome {
        push_error(stack, self.stop.get_or_insert(Stop::OutOfMemory).message().as_bytes());
        Outcome::Stop
    }

    pub fn stats(&self) -> &'k Stats {
        &self.db.server().stats[self.db.core()]
    }

    /// Writes and counts an error in its reply. One that a command gave it `is_counted` already.
    #[cold]
    pub fn write_error(&mut self, message: &[u8], is_counted: bool, reply: &mut Reply) {
        reply.error(message);
        if !is_counted {
            self.stats().note_script_error(message);
        }
        if !std::mem::replace(&mut self.has_failed, true)
            && let Ok(command) = commands::resolve(self.invocation.request)
        {
            self.stats().by_command.of(command).failed.add(1);
        }
    }

    /// Says whether the script may go on to write.
    #[inline]
    pub fn begin_writing(&mut self) -> bool {
        self.has_written = self.status.as_ref().is_none_or(|status| status.begin_writing());
        if !self.has_written {
            self.stop = self.status.as_ref().and_then(|status| status.stop());
        }
        self.has_written
    }

    #[cold]
    fn pause_if_due(&mut self) {
        self.scratch.work = WORK_PER_TURN - WORK_PER_LOOK;
        let turn = self.turn_start.map_or(Duration::ZERO, |start| start.elapsed());
        if self.turn_start.is_some() && turn < self.db.server().script_turn {
            return;
        }
        self.tick = if turn > LATE_TURN { SHORT_TICK } else { TICK.min(self.tick * 2) };
        if let (Some(started), None, None) = (self.first_pause, &self.status, self.deadline) {
            self.become_visible(started);
        }
        self.db.pause();
        let now = Instant::now();
        self.first_pause.get_or_insert(now);
        self.turn_start = Some(now);
        if self.deadline.is_some_and(|deadline| now > deadline) {
            self.stop = Some(Stop::LoadTimeout);
        }
        self.check_status(now);
    }

    fn become_visible(&mut self, started: Instant) {
        let request = self.invocation.request.iter().filter(|_| self.style == Style::Function);
        let status = Status::new(self.style, self.name, request.map(Box::from).collect(), started);
        if self.has_written {
            status.begin_writing();
        }
        self.db.server().scripts.running.add(self.status.insert(Arc::new(status)).clone());
    }

    fn check_status(&mut self, now: Instant) {
        let (Some(status), server) = (&self.status, self.db.server()) else { return };
        let threshold = server.tunables.get(Tunable::BusyReplyThreshold);
        let elapsed = (now - status.started).as_millis() as i64;
        if let Some(stop) = status.stop() {
            self.stop = Some(stop);
        } else if (1..=elapsed).contains(&threshold) && server.scripts.running.mark_busy(status) {
            tracing::warn!(
                "script {} is still running after {elapsed} ms",
                self.name.escape_ascii()
            );
        }
    }
}

impl Drop for Run<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(status) = &self.status {
            self.db.server().scripts.running.remove(status);
        }
        let Scratch { request, reply, .. } = self.scratch;
        reply.clear();
        if request.bytes.capacity() + reply.capacity() > MAX_KEPT {
            (*request, *reply) = Default::default();
        }
    }
}
