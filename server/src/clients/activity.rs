//! What a connection's own core tells others about its traffic. That core alone writes it,
//! but for the end of a wait.

use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Client;
use crate::commands::{self, Command};
use crate::shard::Session;

/// An amount that others only look at, so a change is a plain store.
#[derive(Default)]
pub struct Gauge(AtomicU32);

impl Gauge {
    #[inline]
    pub fn get(&self) -> usize {
        self.0.load(Relaxed) as usize
    }

    #[inline]
    pub fn set(&self, amount: usize) {
        self.0.store(amount.try_into().unwrap_or(u32::MAX), Relaxed);
    }
}

/// So few unsent bytes count against no limit, like those in Redis's fixed reply buffer.
pub const SMALL_OUTPUT: usize = 16 << 10;
/// In place of a time, which [`Activity::stamp`] will fill in. Reading the clock would cost more.
const JUST_NOW: u64 = 0;

#[derive(Default)]
pub struct Activity {
    /// The milliseconds from the server's start to the stamp after the last read or write.
    active_at: AtomicU64,
    /// The number of the last command, plus one.
    command: AtomicU16,
    /// The bytes in the input buffer, and its size.
    pub input: Gauge,
    pub input_capacity: Gauge,
    /// The most of that size that has been filled. The rest is only address space.
    input_filled: Gauge,
    /// The unsent bytes, and the buffers in line behind the one that is being sent.
    pub output: Gauge,
    pub output_buffers: Gauge,
    /// The commands in an open transaction, and their bytes.
    pub queued: Gauge,
    pub queued_bytes: Gauge,
    /// What has been sent of a large reply, which is freed only as a whole.
    pub output_sent: Gauge,
    /// The memory of its watches, of its subscriptions, of its BCAST prefixes, and of the
    /// command that it is blocked in.
    pub watches: Gauge,
    pub subscriptions: Gauge,
    pub prefixes: Gauge,
    pub blocked_request: Gauge,
}

impl Activity {
    /// Notes a read or a write.
    #[inline]
    pub fn touch(&self) {
        self.active_at.store(JUST_NOW, Relaxed);
    }

    /// Puts a time to the last touch, and says how long ago that was.
    pub fn stamp(&self, uptime: Duration) -> Duration {
        if self.active_at.load(Relaxed) == JUST_NOW {
            self.active_at.store(uptime.as_millis() as u64 + 1, Relaxed);
        }
        self.idle(uptime)
    }

    /// It is never more than the truth.
    pub fn idle(&self, uptime: Duration) -> Duration {
        match self.active_at.load(Relaxed) {
            JUST_NOW => Duration::ZERO,
            millis => uptime.saturating_sub(Duration::from_millis(millis)),
        }
    }

    #[inline]
    pub fn note_input(&self, (len, capacity): (usize, usize)) {
        self.input.set(len);
        self.input_capacity.set(capacity);
        self.input_filled.set(self.input_filled.get().min(capacity).max(len));
    }

    #[inline]
    pub fn note_output(&self, len: usize, buffers: usize) {
        self.output.set(len);
        self.output_buffers.set(buffers);
        self.touch();
    }

    /// All that the client holds outside its mailbox.
    pub(super) fn memory(&self) -> usize {
        let gauges = [
            &self.input_filled,
            &self.output,
            &self.output_sent,
            &self.queued_bytes,
            &self.watches,
            &self.subscriptions,
            &self.prefixes,
            &self.blocked_request,
        ];
        size_of::<Client>() + size_of::<Session>() + gauges.map(Gauge::get).iter().sum::<usize>()
    }

    pub fn last_command(&self) -> Option<&'static Command> {
        commands::by_id(self.command.load(Relaxed).checked_sub(1)?)
    }
}

impl Session {
    /// Lets other cores see its last command and the size of its transaction and watches.
    #[inline]
    pub fn show_progress(&self) {
        let (activity, (count, bytes)) =
            (&self.client.activity, self.transaction.size().unwrap_or_default());
        activity.command.store(self.last_command.map_or(0, |it| it.id + 1), Relaxed);
        activity.queued.set(count);
        activity.queued_bytes.set(bytes);
        activity.watches.set(self.transaction.watches_size());
    }
}

/// The bytes in clients' buffers: those of all clients, and the most that one has.
#[derive(Clone, Copy, Default)]
pub struct BufferUsage {
    pub input: usize,
    pub output: usize,
    pub max_input: usize,
    pub max_output: usize,
    /// All their memory, with more than the buffers.
    pub total: usize,
}

impl BufferUsage {
    pub(super) fn with(self, client: &Client) -> Self {
        let input = client.activity.input_filled.get() + client.activity.queued_bytes.get();
        let output = client.activity.output.get();
        Self {
            input: self.input + input,
            output: self.output + output,
            max_input: self.max_input.max(input),
            max_output: self.max_output.max(output),
            total: self.total + client.memory(),
        }
    }
}
