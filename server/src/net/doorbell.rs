//! Wakes a worker that sleeps in its runtime.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::time::Duration;

use monoio::buf::VecBuf;
use monoio::io::AsyncReadRent;
use monoio::net::UnixStream;

use super::retry::Retries;
use super::throttle::Throttle;
use super::turns::Turns;
use crate::shard::{Inbox, Signal};
use crate::sys;

/// How often a worker looks into its inbox while its bell cannot be read.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

static TROUBLE: Throttle = Throttle::new();

/// An eventfd, which costs half of what a socket pair does.
pub struct Doorbell(OwnedFd);

impl Doorbell {
    /// A bell, and the inbox that rings it.
    pub fn with_inbox() -> io::Result<(Self, Inbox)> {
        let bell = sys::event_counter()?;
        let button = File::from(bell.try_clone()?);
        // Only a full counter makes a write fail, and then the worker is going to wake anyway.
        Ok((Self(bell), Inbox::new(move || drop((&button).write(&1u64.to_ne_bytes())))))
    }

    /// monoio waits on both backends only for sockets. Their `readv` works on any descriptor.
    pub(super) fn attach(self, nonblocking: bool) -> io::Result<UnixStream> {
        let bell = std::os::unix::net::UnixStream::from(self.0);
        bell.set_nonblocking(nonblocking)?;
        UnixStream::from_std(bell)
    }
}

/// Passes each ring on to `signal`.
pub(super) async fn listen(mut bell: UnixStream, signal: &Signal, turns: &Turns) {
    let (mut buffer, mut retries) =
        (VecBuf::from(vec![vec![0; size_of::<u64>()]]), Retries::default());
    loop {
        let result;
        (result, buffer) = bell.readv(buffer).await;
        signal.notify();
        if let Err(error) = result
            && retries.must_sleep()
        {
            TROUBLE.warn(format_args!("a worker cannot wait for its mail: {error}"));
            // Ticks come by this bell too, so there is nothing else to wait for.
            std::thread::sleep(POLL_INTERVAL);
            turns.tick();
            turns.next().await;
        }
    }
}
