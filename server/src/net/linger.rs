//! Keeps a socket open until its last replies have arrived.
//!
//! The kernel resets a closed socket that has input or gets more, and drops what it had yet to
//! deliver. So the input of a connection that has ended is read and thrown away for a while.

use std::cell::Cell;
use std::io;
use std::os::fd::RawFd;
use std::pin::pin;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use monoio::io::{AsyncReadRent, OwnedReadHalf};
use monoio::net::TcpStream;

use super::retry::Retries;
use super::worker::Worker;
use crate::clients::Peer;
use crate::sys;

/// How long a client that takes none of its last replies, or does not stop sending, is waited for.
const LINGER_LIMIT: Duration = Duration::from_secs(5);
/// The silence after which no more input is expected: of any client, and of one that has sent some.
const SILENCE: Duration = Duration::from_millis(100);
const SILENCE_AFTER_INPUT: Duration = Duration::from_secs(1);
/// Most clients send nothing more, so only the later reads have a large buffer.
const FIRST_READ: usize = 64;
pub const DISCARD_BUFFER: usize = 64 << 10;

/// Decides when a socket may be closed, once all its replies are with the kernel.
pub struct Linger {
    descriptor: RawFd,
    /// What is written to a Unix socket is with the peer at once.
    is_tcp: bool,
    last_input: Cell<Option<Instant>>,
    /// The bytes that the peer has yet to acknowledge, and when they last became fewer.
    undelivered: Cell<(usize, Option<Instant>)>,
}

impl Linger {
    pub fn new(peer: &Peer) -> Self {
        let (last_input, undelivered) = Default::default();
        Self { descriptor: peer.descriptor, is_tcp: peer.path.is_none(), last_input, undelivered }
    }

    pub fn note_input(&self) {
        self.last_input.set(Some(Instant::now()));
    }

    pub fn is_over(&self) -> bool {
        let left = if self.is_tcp { sys::undelivered_bytes(self.descriptor) } else { 0 };
        let since = match self.undelivered.get() {
            (before, Some(since)) if before <= left => since,
            _ => Instant::now(),
        };
        self.undelivered.set((left, Some(since)));
        let is_silent = match self.last_input.get() {
            Some(last) => last.elapsed() >= SILENCE_AFTER_INPUT,
            None => since.elapsed() >= SILENCE,
        };
        since.elapsed() >= LINGER_LIMIT
            || left == 0 && is_silent && sys::unread_bytes(self.descriptor) == 0
    }
}

/// The reading side of a connection that runs no more requests.
pub struct Leaver {
    socket: OwnedReadHalf<TcpStream>,
    linger: Linger,
}

impl Leaver {
    pub fn new(socket: OwnedReadHalf<TcpStream>, peer: &Peer) -> Self {
        Self { socket, linger: Linger::new(peer) }
    }

    /// Waits for the writer. A client that is blocked in a write would never get to its own read.
    /// Says whether the client may still send.
    pub async fn await_writer(&mut self, worker: &Worker, writer: impl Future) -> bool {
        let mut writer = pin!(writer);
        monoio::select! {
            biased;
            _ = &mut writer => return true,
            () = discard(&mut self.socket, &self.linger, worker) => {}
        }
        writer.await;
        false
    }

    /// Follows the writer's end. The socket has been counted in `lingering`, and gives way to
    /// clients that need its descriptor.
    pub async fn linger(mut self, worker: &Worker) {
        let (server, lingering) = (worker.server(), &worker.server().clients.lingering);
        let is_in_the_way =
            || server.connected_clients() + lingering.load(Relaxed) > server.maxclients();
        let end = async {
            while !self.linger.is_over() && !is_in_the_way() {
                worker.ticks.next().await;
            }
        };
        monoio::select! {
            () = end => {}
            () = discard(&mut self.socket, &self.linger, worker) => {}
        }
        lingering.fetch_sub(1, Release);
    }
}

/// Ends with the input.
async fn discard(socket: &mut OwnedReadHalf<TcpStream>, linger: &Linger, worker: &Worker) {
    let (mut buffer, mut retries) = (Vec::with_capacity(FIRST_READ), Retries::default());
    loop {
        let read: io::Result<usize>;
        (read, buffer) = socket.read(buffer).await;
        match read {
            Ok(1..) => {
                linger.note_input();
                buffer.clear();
                buffer.reserve_exact(DISCARD_BUFFER);
                worker.turns.next().await;
            }
            Err(error) if Retries::suit(&error) => retries.pace(&worker.ticks).await,
            _ => return,
        }
    }
}
