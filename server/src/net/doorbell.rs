//! Wakes a worker that sleeps in its runtime. A socket pair works the same on both backends.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use monoio::io::AsyncReadRent;

use crate::shard::{Inbox, Signal};

pub struct Doorbell(UnixStream);

impl Doorbell {
    /// A bell, and the inbox that rings it.
    pub fn with_inbox() -> io::Result<(Self, Inbox)> {
        let (bell, button) = UnixStream::pair()?;
        button.set_nonblocking(true)?;
        // If the socket is full, the worker is going to wake anyway.
        Ok((Self(bell), Inbox::new(move || drop((&button).write(&[0])))))
    }

    pub(super) fn attach(self, nonblocking: bool) -> io::Result<monoio::net::UnixStream> {
        self.0.set_nonblocking(nonblocking)?;
        monoio::net::UnixStream::from_std(self.0)
    }
}

/// Passes each ring on to `signal`.
pub(super) async fn listen(mut bell: monoio::net::UnixStream, signal: &Signal) {
    let mut buffer = Vec::with_capacity(64);
    loop {
        (_, buffer) = bell.read(buffer).await;
        signal.notify();
    }
}
