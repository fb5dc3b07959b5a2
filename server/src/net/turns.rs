//! Lets a busy task stand back until the runtime has looked for I/O.
//!
//! Waking itself would not do. monoio runs such a task again at once, and while any task can run
//! it neither polls epoll nor reaps io_uring's deferred completions. A byte sent to a read that
//! is already waiting arrives only by those ways.

use std::io;

use monoio::io::{AsyncReadRent, AsyncWriteRent};
use monoio::net::UnixStream;

use super::retry::Retries;
use super::throttle::Throttle;
use crate::shard::{Beat, Signal};

static TROUBLE: Throttle = Throttle::new();

#[derive(Default)]
pub struct Turns {
    is_wanted: Signal,
    turn: Beat,
    /// Stands in for the byte while that cannot be sent or read.
    ticks: Beat,
}

impl Turns {
    pub async fn next(&self) {
        self.is_wanted.notify();
        self.turn.next().await;
    }

    pub fn tick(&self) {
        self.ticks.strike();
    }

    /// Runs for the life of the worker.
    pub async fn drive(&self, (mut sender, mut receiver): (UnixStream, UnixStream)) {
        let mut buffer = Vec::with_capacity(8);
        loop {
            self.is_wanted.wait().await;
            // Both try again after an error. A byte that stayed unread would end every later turn
            // early, and one that stayed unsent would end none.
            let read = async {
                let mut retries = Retries::default();
                loop {
                    let result;
                    (result, buffer) = receiver.read(buffer).await;
                    match result {
                        Ok(_) => return buffer,
                        Err(error) => self.recover(error, &mut retries).await,
                    }
                }
            };
            let write = async {
                let mut retries = Retries::default();
                while let Err(error) = sender.write(&[0]).await.0 {
                    self.recover(error, &mut retries).await;
                }
            };
            // The read is polled first, so it has found nothing by the time that the byte is sent.
            (buffer, ()) = monoio::join!(read, write);
            self.turn.strike();
        }
    }

    async fn recover(&self, error: io::Error, retries: &mut Retries) {
        if retries.must_sleep() {
            TROUBLE.warn(format_args!("a worker's tasks take turns only at ticks: {error}"));
            self.ticks.next().await;
            self.turn.strike();
        }
    }
}
