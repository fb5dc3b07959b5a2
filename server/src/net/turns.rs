//! Lets a busy task stand back until the runtime has looked for I/O.
//!
//! Waking itself would not do. monoio runs such a task again at once, and while any task can run
//! it neither polls epoll nor reaps io_uring's deferred completions. A byte sent to a read that
//! is already waiting arrives only by those ways.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

use monoio::io::{AsyncReadRent, AsyncWriteRent};
use monoio::net::UnixStream;

use crate::shard::Signal;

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

#[derive(Default)]
pub struct Turns {
    is_wanted: Signal,
    turn: Beat,
}

impl Turns {
    pub async fn next(&self) {
        self.is_wanted.notify();
        self.turn.next().await;
    }

    /// Runs for the life of the worker.
    pub async fn drive(&self, (mut sender, mut receiver): (UnixStream, UnixStream)) {
        let mut buffer = Vec::with_capacity(8);
        loop {
            self.is_wanted.wait().await;
            // The read is polled first, so it has found nothing by the time that the byte is sent.
            let (read, write) =
                (async { receiver.read(buffer).await }, async { sender.write(&[0]).await });
            ((_, buffer), _) = monoio::join!(read, write);
            self.turn.strike();
        }
    }
}
