//! Performs a shard's SSD transfers: on its ring, or on threads where they would block.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;

use monoio::fs::File;
use shale_engine::internal::{Io, SegmentFile, Transfer};

use super::worker::Worker;
use crate::config::IoBackend;
use crate::shard::{Message, Signal};

/// The most transfers on a ring at once. More would only wait in the kernel, ahead of later ones.
const RING_DEPTH: usize = 128;
const THREADS: usize = 4;

/// Starts the tasks that serve `file`, for the life of the worker.
pub fn start(worker: &Rc<Worker>, file: Arc<SegmentFile>, backend: IoBackend) -> io::Result<()> {
    match file.direct_file().filter(|_| backend == IoBackend::IoUring) {
        Some(direct) => Ring::start(worker, File::from_std(direct.try_clone()?)?, file),
        None => start_threads(worker, &file)?,
    }
    Ok(())
}

struct Ring {
    file: File,
    /// The same file, for a transfer that the ring hands back.
    blocking: Arc<SegmentFile>,
    queue: RefCell<VecDeque<Io>>,
    in_flight: Cell<usize>,
    has_finished: Signal,
}

impl Ring {
    fn start(worker: &Rc<Worker>, file: File, blocking: Arc<SegmentFile>) {
        let (queue, in_flight, has_finished) = Default::default();
        let ring = Rc::new(Self { file, blocking, queue, in_flight, has_finished });
        let watched = ring.clone();
        // As a task, it runs once for all the transfers that ended in one turn.
        worker.spawn(async move |worker| {
            loop {
                watched.has_finished.wait().await;
                worker.core.note_transfers();
            }
        });
        worker.spawn(async move |worker| {
            loop {
                worker.core.wants_io.wait().await;
                worker.core.take_io(&mut *ring.queue.borrow_mut());
                let idle = RING_DEPTH - ring.in_flight.get();
                for _ in 0..idle.min(ring.queue.borrow().len()) {
                    ring.in_flight.set(ring.in_flight.get() + 1);
                    monoio::spawn(ring.clone().work());
                }
            }
        });
    }

    /// Performs one transfer after another, until none is waiting.
    async fn work(self: Rc<Self>) {
        let next = || self.queue.borrow_mut().pop_front();
        while let Some(mut io) = next() {
            let offset = SegmentFile::START + io.offset;
            let result = match &mut io.transfer {
                Transfer::Write(bytes) => self.file.write_all_at(bytes.clone(), offset).await.0,
                Transfer::Read(buffer) => {
                    let result;
                    (result, *buffer) =
                        self.file.read_exact_at(std::mem::take(buffer), offset).await;
                    result
                }
            };
            match result {
                Err(error) if was_not_tried(&error) => io.perform(&*self.blocking),
                result => io.finish(result),
            }
            self.has_finished.notify();
        }
        self.in_flight.set(self.in_flight.get() - 1);
    }
}

/// The ring hands back a transfer that needs a thread when the process may have no more, and some
/// disk drivers one that would have to wait. Neither says anything about the data.
fn was_not_tried(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ECANCELED | libc::EAGAIN))
}

fn start_threads(worker: &Rc<Worker>, file: &Arc<SegmentFile>) -> io::Result<()> {
    // The shard bounds the transfers that it asks for.
    let (sender, receiver) = mpsc::channel::<Io>();
    let (receiver, id) = (Arc::new(Mutex::new(receiver)), worker.core.id);
    for _ in 0..THREADS {
        let (receiver, file, server) = (receiver.clone(), file.clone(), worker.core.server.clone());
        let next = move || receiver.lock().unwrap_or_else(PoisonError::into_inner).recv();
        thread::Builder::new().name(format!("disk-{id}")).spawn(move || {
            while let Ok(io) = next() {
                io.perform(&*file);
                server.inboxes[id].send([Message::Transferred]);
            }
        })?;
    }
    worker.spawn(async move |worker| {
        let mut transfers = Vec::new();
        loop {
            worker.core.wants_io.wait().await;
            worker.core.take_io(&mut transfers);
            // The threads end only with the process.
            transfers.drain(..).for_each(|io| drop(sender.send(io)));
        }
    });
    Ok(())
}
