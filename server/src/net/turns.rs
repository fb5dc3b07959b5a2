//! Lets a busy task stand back until the runtime has looked for I/O.
//!
//! Waking itself would not do. monoio runs such a task again at once, and while any task can run
//! it neither polls epoll nor reaps io_uring's deferred completions. A byte sent to a read that
//! is already waiting arrives only by those ways.

use monoio::io::{AsyncReadRent, AsyncWriteRent};
use monoio::net::UnixStream;

use crate::shard::{Beat, Signal};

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
            // Both try again after an error. A byte that stayed unread would end every later turn
            // early, and one that stayed unsent would end none.
            let read = async {
                let mut result;
                loop {
                    (result, buffer) = receiver.read(buffer).await;
                    if result.is_ok() {
                        return buffer;
                    }
                }
            };
            let write = async { while sender.write(&[0]).await.0.is_err() {} };
            // The read is polled first, so it has found nothing by the time that the byte is sent.
            (buffer, ()) = monoio::join!(read, write);
            self.turn.strike();
        }
    }
}
