//! One client: read, run, queue the replies. A second task sends them, so a client may write as
//! much as it likes before it reads.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use monoio::io::{AsyncReadRent, CancelableAsyncReadRent, Canceller, OwnedReadHalf, Splitable};
use monoio::net::TcpStream;

use super::input::{Input, MAX_BATCH};
use super::output::Output;
use super::worker::Worker;
use crate::protocol::ProtocolError;
use crate::shard::Session;
use crate::sys;

/// With this many bytes of replies unsent, a client's requests wait.
const OUTPUT_LIMIT: usize = 256 << 20;
/// A client at the limit that takes nothing for this long is closed.
const STALL_LIMIT: Duration = Duration::from_secs(5);

/// How much a connection may do before others get a turn, in commands: about 0.2 ms.
const WORK_PER_TURN: usize = 2048;
const WORK_PER_READ: usize = 8;
const BYTES_PER_WORK: usize = 512;

/// Why a connection ends.
enum End {
    /// It gets the replies that it has not yet taken.
    Orderly,
    Abrupt,
}

struct Connection<'a> {
    worker: &'a Worker,
    socket: OwnedReadHalf<TcpStream>,
    session: Session,
    input: Input,
    output: &'a Output,
    work: usize,
}

pub async fn serve(worker: &Rc<Worker>, stream: TcpStream, id: u64) {
    let descriptor = stream.as_raw_fd();
    let registration = worker.sockets.borrow_mut().insert(descriptor);
    if worker.is_draining.get() {
        sys::shut_down(descriptor, Shutdown::Read);
    }
    let (socket, sender) = stream.into_split();
    let output = Rc::new(Output::default());
    let writer = monoio::spawn({
        let (output, worker) = (output.clone(), worker.clone());
        async move { output.send_to(sender, &worker).await }
    });
    let (session, input) = (Session::new(&worker.core, id), Input::default());
    let mut connection = Connection { worker, socket, session, input, output: &output, work: 0 };
    if let Err(End::Abrupt) = connection.run().await {
        sys::shut_down(descriptor, Shutdown::Both);
    }
    connection.input = Input::default();
    output.finish();
    writer.await;
    worker.sockets.borrow_mut().remove(registration);
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<(), End> {
        loop {
            let read = self.socket.read(self.input.lend()).await;
            let read = self.input.restore(read);
            if !self.note_read(read)? {
                return Ok(());
            }
            while self.run_batch().await? {}
        }
    }

    /// Says whether more may come.
    #[inline]
    fn note_read(&mut self, read: io::Result<usize>) -> Result<bool, End> {
        let len = match read {
            Ok(len) => len,
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINTR | libc::ECANCELED)) => {
                return Ok(true);
            }
            Err(_) => return Err(End::Abrupt),
        };
        self.worker.stats().bytes_in.add(len);
        self.work += WORK_PER_READ + len / BYTES_PER_WORK;
        if self.input.is_over_limit() {
            self.worker.stats().closed_at_input_limit.add(1);
            return Err(
                self.reject(ProtocolError::Invalid("input exceeds client-query-buffer-limit"))
            );
        }
        Ok(len > 0)
    }

    /// Runs the next requests in the input, and says whether there may be more.
    async fn run_batch(&mut self) -> Result<bool, End> {
        let scanned = self.input.scan();
        let mut count = self.input.requests().len();
        if count > 0 {
            let mut reply = self.worker.buffers.take();
            self.session.run(&self.worker.core, self.input.requests(), &mut reply).await;
            if reply.has_overflowed() {
                return Err(self.close_at_output_limit());
            }
            self.work += count + reply.len() / BYTES_PER_WORK;
            self.output.push(reply, &self.worker.buffers);
        }
        if self.session.is_closing {
            return Err(End::Orderly);
        }
        scanned.map_err(|error| self.reject(error))?;
        if self.output.backlog() >= OUTPUT_LIMIT {
            Box::pin(self.wait_for_client()).await?;
            count = MAX_BATCH;
        }
        if self.output.is_broken() {
            return Err(End::Abrupt);
        }
        self.share_the_core().await;
        Ok(count == MAX_BATCH)
    }

    async fn share_the_core(&mut self) {
        if self.work >= WORK_PER_TURN {
            self.work = 0;
            self.worker.turns.next().await;
        }
    }

    /// Waits until the client has taken some replies. Reading goes on meanwhile, because a client
    /// that is blocked in a write would never get to its own read.
    async fn wait_for_client(&mut self) -> Result<(), End> {
        let mut relief = pin!(relief(self.output, self.worker));
        let is_relieved = loop {
            let (canceller, mut outcome) = (Canceller::new(), None);
            let read = {
                let mut read =
                    pin!(self.socket.cancelable_read(self.input.lend(), canceller.handle()));
                monoio::select! {
                    read = &mut read => read,
                    is_relieved = &mut relief => {
                        outcome = Some(is_relieved);
                        canceller.cancel();
                        // It may have succeeded all the same, and its bytes must not be lost.
                        read.await
                    }
                }
            };
            let read = self.input.restore(read);
            match (self.note_read(read)?, outcome) {
                (_, Some(is_relieved)) => break is_relieved,
                (false, None) => break relief.await,
                (true, None) => self.share_the_core().await,
            }
        };
        if is_relieved { Ok(()) } else { Err(self.close_at_output_limit()) }
    }

    fn reject(&self, error: ProtocolError) -> End {
        tracing::debug!("client {}: {}", self.session.id, error.message().escape_ascii());
        let mut reply = self.worker.buffers.take();
        reply.error(&error.message());
        self.output.push(reply, &self.worker.buffers);
        End::Orderly
    }

    fn close_at_output_limit(&self) -> End {
        tracing::warn!("closed client {}, which reached the output limit", self.session.id);
        self.worker.stats().closed_at_output_limit.add(1);
        End::Abrupt
    }
}

/// Ends with true when the backlog is below the limit or no longer matters, or with false when the
/// client has stalled.
async fn relief(output: &Output, worker: &Worker) -> bool {
    let mut last_progress = Instant::now();
    while output.backlog() >= OUTPUT_LIMIT && !output.is_broken() {
        monoio::select! {
            () = output.progress.wait() => last_progress = Instant::now(),
            () = worker.ticks.next() => {}
        }
        if last_progress.elapsed() > STALL_LIMIT {
            return false;
        }
    }
    true
}
