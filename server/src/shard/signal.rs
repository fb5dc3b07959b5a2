//! Wakes one task of the same thread.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// Remembers a notification until it is awaited.
#[derive(Default)]
pub struct Signal {
    is_set: Cell<bool>,
    waiter: Cell<Option<Waker>>,
}

impl Signal {
    #[inline]
    pub fn notify(&self) {
        self.is_set.set(true);
        if let Some(waker) = self.waiter.take() {
            waker.wake();
        }
    }

    #[inline]
    pub fn wait(&self) -> impl Future<Output = ()> {
        poll_fn(|context| {
            if self.is_set.take() {
                return Poll::Ready(());
            }
            self.waiter.set(Some(context.waker().clone()));
            Poll::Pending
        })
    }
}
