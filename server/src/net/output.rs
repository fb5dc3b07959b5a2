//! A connection's unsent replies.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;

use crate::clients::Client;
use crate::protocol::{Mark, Reply};
use crate::shard::Signal;

/// With this many bytes of replies unsent, a client's requests wait.
pub const OUTPUT_LIMIT: usize = 256 << 20;
/// While a client is slow, replies smaller than this are copied together.
const MERGE_BELOW: usize = 32 << 10;
const MAX_SPARE_BUFFERS: usize = 128;
const MAX_SPARE_BYTES: usize = 256 << 10;

/// A worker's empty reply buffers. An idle connection holds none.
#[derive(Default)]
pub struct Buffers(RefCell<Vec<Reply>>);

impl Buffers {
    #[inline]
    pub fn take(&self) -> Reply {
        self.0.borrow_mut().pop().unwrap_or_default()
    }

    #[inline]
    pub fn put(&self, mut reply: Reply) {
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

pub struct Output {
    /// Whose activity shows the backlog to other cores.
    client: Arc<Client>,
    queue: RefCell<VecDeque<Reply>>,
    /// The bytes that are queued or being sent.
    backlog: Cell<usize>,
    is_finished: Cell<bool>,
    is_broken: Cell<bool>,
    /// Wakes the writer.
    pub has_news: Signal,
    /// Notified when bytes have been sent, or none can be.
    pub progress: Signal,
}

impl Output {
    pub fn new(client: Arc<Client>) -> Self {
        Self {
            client,
            queue: RefCell::default(),
            backlog: Cell::new(0),
            is_finished: Cell::new(false),
            is_broken: Cell::new(false),
            has_news: Signal::default(),
            progress: Signal::default(),
        }
    }

    pub fn backlog(&self) -> usize {
        self.backlog.get()
    }

    #[inline]
    fn set_backlog(&self, backlog: usize, buffers: usize) {
        self.backlog.set(backlog);
        self.client.activity.note_output(backlog, buffers);
    }

    #[inline]
    pub fn push(&self, reply: Reply, buffers: &Buffers) {
        let (mut queue, len) = (self.queue.borrow_mut(), reply.len());
        match queue.back_mut() {
            _ if len == 0 => buffers.put(reply),
            Some(last) if len < MERGE_BELOW && last.len() < MERGE_BELOW => {
                last.append(&reply, Mark::default(), reply.mark());
                buffers.put(reply);
            }
            _ => queue.push_back(reply),
        }
        self.set_backlog(self.backlog() + len, queue.len());
        self.has_news.notify();
    }

    #[inline]
    pub fn pop(&self) -> Option<Reply> {
        self.queue.borrow_mut().pop_front()
    }

    #[inline]
    pub fn note_sent(&self, len: usize) {
        self.set_backlog(self.backlog() - len, self.queue.borrow().len());
        self.progress.notify();
    }

    /// Follows each write of a large reply with how much of it is sent, and its end with 0.
    pub fn note_sent_part(&self, len: usize) {
        self.client.activity.output_sent.set(len);
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Drops the replies, which can no longer be sent.
    pub fn note_broken(&self) {
        self.queue.take();
        self.is_broken.set(true);
        self.progress.notify();
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.get()
    }

    /// Lets the writer end once it has sent what there is.
    pub fn finish(&self) {
        self.is_finished.set(true);
        self.has_news.notify();
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished.get()
    }

    pub fn trim(&self) {
        self.queue.borrow_mut().shrink_to_fit();
    }
}
