//! A connection's unsent replies, and the task that sends them.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;

use monoio::buf::IoBuf;
use monoio::io::{AsyncWriteRent, OwnedWriteHalf};
use monoio::net::TcpStream;

use super::vectored::Vectored;
use super::worker::Worker;
use crate::protocol::{Mark, Reply};
use crate::shard::Signal;

/// With this many bytes of replies unsent, a client's requests wait.
pub const OUTPUT_LIMIT: usize = 256 << 20;
/// While a client is slow, replies smaller than this are copied together.
const MERGE_BELOW: usize = 32 << 10;
const MAX_SPARE_BUFFERS: usize = 128;
const MAX_SPARE_BYTES: usize = 256 << 10;
/// After sending this much without a pause, the writer lets other tasks run.
const BYTES_PER_TURN: usize = 1 << 20;

/// A worker's empty reply buffers. An idle connection holds none.
#[derive(Default)]
pub struct Buffers(RefCell<Vec<Reply>>);

impl Buffers {
    #[inline]
    pub fn take(&self) -> Reply {
        self.0.borrow_mut().pop().unwrap_or_default()
    }

    #[inline]
    fn put(&self, mut reply: Reply) {
        let mut spare = self.0.borrow_mut();
        if spare.len() < MAX_SPARE_BUFFERS && reply.capacity() <= MAX_SPARE_BYTES {
            reply.clear();
            spare.push(reply);
        }
    }

    pub fn release_one(&self) {
        self.0.borrow_mut().pop();
    }
}

#[derive(Default)]
pub struct Output {
    queue: RefCell<VecDeque<Reply>>,
    /// The bytes that are queued or being sent.
    backlog: Cell<usize>,
    is_finished: Cell<bool>,
    is_broken: Cell<bool>,
    has_news: Signal,
    /// Notified when bytes have been sent, or none can be.
    pub progress: Signal,
}

impl Output {
    pub fn backlog(&self) -> usize {
        self.backlog.get()
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.get()
    }

    #[inline]
    pub fn push(&self, reply: Reply, buffers: &Buffers) {
        let (mut queue, len) = (self.queue.borrow_mut(), reply.len());
        self.backlog.set(self.backlog() + len);
        match queue.back_mut() {
            _ if len == 0 => buffers.put(reply),
            Some(last) if len < MERGE_BELOW && last.len() < MERGE_BELOW => {
                last.append(&reply, Mark::default(), reply.mark());
                buffers.put(reply);
            }
            _ => queue.push_back(reply),
        }
        self.has_news.notify();
    }

    /// Lets the writer end once it has sent what there is.
    pub fn finish(&self) {
        self.is_finished.set(true);
        self.has_news.notify();
    }

    /// Sends replies as they come, until the output is finished or the socket fails.
    pub async fn send_to(&self, socket: OwnedWriteHalf<TcpStream>, worker: &Worker) {
        let mut writer = Writer { output: self, socket, worker, sent_this_turn: 0 };
        loop {
            let next = self.queue.borrow_mut().pop_front();
            match next {
                Some(reply) => {
                    if writer.send(reply).await.is_err() {
                        break;
                    }
                }
                None if self.is_finished.get() => return,
                None => {
                    self.has_news.wait().await;
                    writer.sent_this_turn = 0;
                }
            }
        }
        self.is_broken.set(true);
        self.progress.notify();
    }
}

struct Writer<'a> {
    output: &'a Output,
    socket: OwnedWriteHalf<TcpStream>,
    worker: &'a Worker,
    sent_this_turn: usize,
}

impl Writer<'_> {
    async fn send(&mut self, mut reply: Reply) -> io::Result<()> {
        if let Some(bytes) = reply.contiguous() {
            let mut sent = 0;
            while sent < bytes.len() {
                let end = bytes.len().min(sent + BYTES_PER_TURN);
                let (result, slice) =
                    self.socket.write(std::mem::take(bytes).slice(sent..end)).await;
                *bytes = slice.into_inner();
                sent += self.account(result).await?;
            }
        } else {
            let mut pieces = Vectored::new(reply);
            while !pieces.is_sent() {
                let result;
                (result, pieces) = self.socket.writev(pieces).await;
                pieces.advance(self.account(result).await?);
            }
            reply = pieces.into_reply();
        }
        self.worker.buffers.put(reply);
        Ok(())
    }

    async fn account(&mut self, result: io::Result<usize>) -> io::Result<usize> {
        let sent = match result {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            result => result?,
        };
        self.output.backlog.set(self.output.backlog() - sent);
        self.output.progress.notify();
        self.worker.stats().bytes_out.add(sent);
        self.sent_this_turn += sent;
        if self.sent_this_turn >= BYTES_PER_TURN {
            self.sent_this_turn = 0;
            self.worker.turns.next().await;
        }
        Ok(sent)
    }
}
