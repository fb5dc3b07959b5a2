//! The sessions of one core that are waiting for their parts to come back.

use std::task::{Context, Poll, Waker};

use super::ShardId;
use super::part::{Part, Task};
use super::store::Store;

/// Where a part goes when it is done.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    pub core: ShardId,
    pub waiter: usize,
    /// Its place among the waiter's parts.
    pub place: u32,
    pub is_only_part: bool,
}

#[derive(Default)]
struct Waiter {
    parts: Vec<Option<Box<Part>>>,
    missing: usize,
    waker: Option<Waker>,
}

/// Records are reused with their lists, so waiting allocates nothing.
#[derive(Default)]
pub struct Waiters {
    records: Vec<Waiter>,
    vacant: Vec<usize>,
}

impl Waiters {
    /// Returns the number of a new waiter for `parts` parts.
    #[inline]
    pub fn add(&mut self, parts: usize) -> usize {
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.records.push(Waiter::default());
            self.records.len() - 1
        });
        self.records[number].parts.resize_with(parts, || None);
        self.records[number].missing = parts;
        number
    }

    #[inline]
    pub fn deliver(&mut self, part: Box<Part>) {
        let (waiter, place) = (&mut self.records[part.origin.waiter], part.origin.place as usize);
        waiter.parts[place] = Some(part);
        waiter.missing -= 1;
        if waiter.missing == 0 {
            waiter.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Ends a wait once all its parts are back, and moves them to `parts`.
    #[inline]
    pub fn poll(
        &mut self,
        number: usize,
        parts: &mut Vec<Box<Part>>,
        context: &Context<'_>,
    ) -> Poll<()> {
        if self.take(number, parts) {
            return Poll::Ready(());
        }
        self.records[number].waker = Some(context.waker().clone());
        Poll::Pending
    }

    /// The same for a waiter that is no task. Says whether they were back.
    #[inline]
    pub fn take(&mut self, number: usize, parts: &mut Vec<Box<Part>>) -> bool {
        let waiter = &mut self.records[number];
        if waiter.missing == 0 {
            parts.extend(waiter.parts.drain(..).flatten());
            self.vacant.push(number);
        }
        waiter.missing == 0
    }

    /// The stores that have been lent to waiters which still lack others.
    pub fn loans(&mut self) -> impl Iterator<Item = &mut Store> {
        let parts = self.records.iter_mut().flat_map(|waiter| &mut waiter.parts).flatten();
        parts.filter_map(|part| {
            if let Task::Lend(store) = &mut part.task { store.as_deref_mut() } else { None }
        })
    }
}
