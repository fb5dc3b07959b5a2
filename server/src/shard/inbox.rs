//! The messages between cores, and the order in which they arrive.

use std::net::TcpStream;

use std::sync::{Mutex, MutexGuard, PoisonError};

use shale_engine::internal::Millis;
use smallvec::SmallVec;

use super::ShardId;
use super::handover::Release;
use super::part::Part;
use super::store::Store;

pub enum Message {
    /// Work for this shard.
    Part(Box<Part>),
    /// A part that this core sent, with its outcome.
    Done(Box<Part>),
    Release(Box<Release>),
    /// This shard's store, back from a loan.
    Return(Box<Store>),
    /// Another shard needs this one to reclaim memory.
    Plea,
    /// The same for a store that this core has borrowed.
    LoanPlea,
    /// Another shard has reclaimed memory.
    Relief,
    Control(Control),
}

impl Message {
    pub(super) fn as_part(&self) -> Option<&Part> {
        if let Self::Part(part) = self { Some(part) } else { None }
    }
}

/// A message for the worker rather than its shard.
pub enum Control {
    Client {
        socket: TcpStream,
        id: u64,
    },
    Tick,
    /// Stop reading from clients.
    Drain,
    Exit,
}

/// A core's mail. It holds one batch's part for each connection at most, and as many answers.
#[repr(align(128))]
pub struct Inbox {
    state: Mutex<State>,

    bell: Box<dyn Fn() + Send + Sync>,
}

struct State {
    messages: Vec<Message>,
    /// Whether the owner will not look again unless the bell rings.
    is_asleep: bool,
}

impl Inbox {
    /// `bell` wakes the owner.
    pub fn new(bell: impl Fn() + Send + Sync + 'static) -> Self {
        let state = Mutex::new(State { messages: Vec::new(), is_asleep: true });
        Self { state, bell: Box::new(bell) }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn send(&self, messages: impl IntoIterator<Item = Message>) {
        let mut state = self.lock();

        state.messages.extend(messages);
        if std::mem::take(&mut state.is_asleep) {
            drop(state);
            (self.bell)();
        }
    }

    /// Exchanges the messages for the empty `spare`. The owner sleeps afterwards if `will_sleep`
    /// says so, given whether there were any.
    pub fn collect(&self, spare: &mut Vec<Message>, will_sleep: impl FnOnce(bool) -> bool) {
        let mut state = self.lock();

        std::mem::swap(&mut state.messages, spare);
        state.is_asleep |= will_sleep(!spare.is_empty());
    }

    /// Delivers each shard's parts at one point in the order of every inbox, and stamps them with
    /// the time of that point. The locks are taken in shard order, so posts cannot deadlock.
    /// `sender` is about to collect, so its own bell stays silent.
    pub fn post(
        inboxes: &[Self],
        parts: &mut [Vec<Box<Part>>],
        sender: ShardId,
        clock: impl FnOnce() -> Millis,
    ) {
        let involved = (0..inboxes.len()).filter(|&shard| !parts[shard].is_empty());
        let mut locked: SmallVec<[_; 8]> =
            involved.map(|shard| (shard, inboxes[shard].lock())).collect();
        if locked.is_empty() {
            return;
        }
        let now = clock();
        let mut sleepers = SmallVec::<[ShardId; 8]>::new();
        for (shard, mut state) in locked.drain(..) {
            state.messages.extend(parts[shard].drain(..).map(|mut part| {
                part.now = now;
                Message::Part(part)
            }));
            if shard != sender && std::mem::take(&mut state.is_asleep) {
                sleepers.push(shard);
            }
        }
        sleepers.into_iter().for_each(|shard| (inboxes[shard].bell)());
    }
}
