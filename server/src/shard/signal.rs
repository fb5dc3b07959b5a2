//! Wakes tasks of the same thread.

use std::cell::{Cell, RefCell};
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

/// Something that happens again and again, and that many tasks may wait for.
#[derive(Default)]
pub struct Beat {
    count: Cell<u64>,
    waiters: RefCell<Vec<Waker>>,
}

impl Beat {
    pub fn strike(&self) {
        self.count.set(self.count.get() + 1);
        self.waiters.borrow_mut().drain(..).for_each(Waker::wake);
    }

    pub async fn next(&self) {
        let start = self.count.get();
        poll_fn(|context| {
            if self.count.get() != start {
                return Poll::Ready(());
            }
            let mut waiters = self.waiters.borrow_mut();
            if !waiters.last().is_some_and(|last| last.will_wake(context.waker())) {
                waiters.push(context.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }
}
