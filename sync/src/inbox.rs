//! A core's mail, its doorbell, and the one order in which all inboxes get their posts.

use std::sync::PoisonError;

use smallvec::SmallVec;

use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{Mutex, MutexGuard};

/// The half of `Inbox::unrun` for writes that are still in the inbox.
const POSTED: u64 = u32::MAX as u64;

#[repr(align(128))]
pub struct Inbox<M> {
    state: Mutex<State<M>>,
    /// A bit, picked by the key's hash, for each write that may not have run. The high half is for
    /// those that were collected. It changes only under the lock.
    unrun: AtomicU64,
    bell: Box<dyn Fn() + Send + Sync>,
}

struct State<M> {
    messages: Vec<M>,
    /// Whether the owner will not look again unless the bell rings.
    is_asleep: bool,
}

pub struct Locked<'a, M> {
    inbox: &'a Inbox<M>,
    state: MutexGuard<'a, State<M>>,
}

#[inline]
fn bit(hash: u64) -> u64 {
    1 << (hash % 32)
}

impl<M> Inbox<M> {
    /// `bell` wakes the owner.
    pub fn new(bell: impl Fn() + Send + Sync + 'static) -> Self {
        let state = Mutex::new(State { messages: Vec::new(), is_asleep: true });
        Self { state, unrun: AtomicU64::new(0), bell: Box::new(bell) }
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_, M> {
        Locked { inbox: self, state: self.state.lock().unwrap_or_else(PoisonError::into_inner) }
    }

    /// Sends messages that need no place in the order. Says whether that took the bell.
    pub fn send(&self, messages: impl IntoIterator<Item = M>) -> bool {
        let mut locked = self.lock();
        locked.extend(messages);
        locked.unlock_to_wake().then(&self.bell).is_some()
    }

    /// If not, all that the announced writes of this key did is visible to the caller.
    #[inline]
    pub fn may_have_write(&self, hash: u64) -> bool {
        let unrun = self.unrun.load(Acquire);
        (unrun | unrun >> 32) & bit(hash) != 0
    }
}

impl<M> Locked<'_, M> {
    #[inline]
    pub fn extend(&mut self, messages: impl IntoIterator<Item = M>) {
        self.state.messages.extend(messages);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.state.messages.is_empty()
    }

    /// Tells of writes to the keys with these hashes, which the next collection takes along.
    #[inline]
    pub fn announce(&self, hashes: &[u64]) {
        self.change_unrun(|unrun| hashes.iter().fold(unrun, |bits, &hash| bits | bit(hash)));
    }

    /// The same for a write that may touch any key.
    pub fn announce_all(&self) {
        self.change_unrun(|unrun| unrun | POSTED);
    }

    /// Exchanges the messages for the empty `spare`. `has_run_all` is about those collected before.
    #[inline]
    pub fn collect(&mut self, spare: &mut Vec<M>, has_run_all: bool) {
        std::mem::swap(&mut self.state.messages, spare);
        self.change_unrun(|unrun| unrun << 32 | if has_run_all { 0 } else { unrun & !POSTED });
    }

    /// For a caller who knows that all that was collected has run, and nothing else is being.
    pub fn note_all_run(&self) {
        if self.is_empty() {
            self.change_unrun(|_| 0);
        }
    }

    /// From now on the owner needs the bell.
    #[inline]
    pub fn fall_asleep(&mut self) {
        self.state.is_asleep = true;
    }

    /// Says whether there is mail. If not, the owner falls asleep.
    #[inline]
    pub fn sleep_unless_mail(&mut self) -> bool {
        self.state.is_asleep |= self.state.messages.is_empty();
        !self.state.messages.is_empty()
    }

    #[inline]
    fn change_unrun(&self, change: impl FnOnce(u64) -> u64) {
        let before = self.inbox.unrun.load(Relaxed);
        let after = change(before);
        if after != before {
            self.inbox.unrun.store(after, Release);
        }
    }

    /// Says whether the caller must ring the bell.
    #[inline]
    fn unlock_to_wake(mut self) -> bool {
        !self.state.messages.is_empty() && std::mem::take(&mut self.state.is_asleep)
    }
}

/// Several inboxes, locked together. Two posts arrive in the same order wherever they meet.
pub struct Post<'a, M>(SmallVec<[(usize, Locked<'a, M>); 8]>);

impl<'a, M> Post<'a, M> {
    /// Locks the inboxes whose numbers `is_involved` picks, in order, so posts cannot deadlock.
    #[inline]
    pub fn lock(inboxes: &'a [Inbox<M>], is_involved: impl Fn(usize) -> bool) -> Self {
        let involved = inboxes.iter().enumerate().filter(|&(number, _)| is_involved(number));
        Self(involved.map(|(number, inbox)| (number, inbox.lock())).collect())
    }

    #[inline]
    pub fn inboxes(&self) -> impl Iterator<Item = (usize, &Locked<'a, M>)> {
        self.0.iter().map(|(number, inbox)| (*number, inbox))
    }

    /// Lets `fill` add to each inbox, and wakes the owners. `sender` is about to collect, so its own
    /// bell stays silent. Returns how many bells rang.
    #[inline]
    pub fn deliver(self, sender: usize, mut fill: impl FnMut(usize, &mut Locked<'a, M>)) -> usize {
        let mut sleepers = SmallVec::<[&Inbox<M>; 8]>::new();
        for (number, mut locked) in self.0 {
            fill(number, &mut locked);
            let inbox = locked.inbox;
            if number != sender && locked.unlock_to_wake() {
                sleepers.push(inbox);
            }
        }
        sleepers.iter().for_each(|inbox| (inbox.bell)());
        sleepers.len()
    }
}
