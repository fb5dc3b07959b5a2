//! One client: read, run, queue the replies. A second task sends them, so a client may write as
//! much as it likes before it reads.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::time::{Duration, Instant};

use monoio::io::{AsyncReadRent, CancelableAsyncReadRent, Canceller, OwnedReadHalf, Splitable};
use monoio::net::TcpStream;

use super::input::Input;
use super::outlet::Outlet;
use super::output::{OUTPUT_LIMIT, Output};
use super::worker::Worker;
use crate::clients::{Door, Peer};
use crate::protocol::ProtocolError;
use crate::shard::Session;
use crate::sys;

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
    outlet: &'a Outlet,
    output: &'a Output,
    work: usize,
}

pub async fn serve(worker: &Rc<Worker>, stream: TcpStream, id: u64, door: Door) {
    let descriptor = stream.as_raw_fd();
    let peer = Peer {
        door,
        address: stream.peer_addr().ok(),
        local_address: stream.local_addr().ok(),
        has_hung_up: Box::new(move || sys::has_hung_up(descriptor)),
    };
    let (session, input) =
        (Session::new(&worker.core, id, peer), Input::new(door, &worker.core.server.config));
    let outlet = Rc::new(Outlet::new(session.client.clone(), descriptor));
    worker.outlets.borrow_mut().insert(id, outlet.clone());
    if worker.is_draining.get() {
        outlet.shut_down(Shutdown::Read);
    }
    let (socket, sender) = stream.into_split();
    let writer = monoio::spawn({
        let (outlet, worker) = (outlet.clone(), worker.clone());
        async move { outlet.output.send_to(sender, &worker).await }
    });
    let mut connection = Connection {
        worker,
        socket,
        session,
        input,
        outlet: &outlet,
        output: &outlet.output,
        work: 0,
    };
    if let Err(End::Abrupt) = connection.run().await {
        outlet.shut_down(Shutdown::Both);
    }
    // A reply that ended a wait just now still goes out, but nothing follows that of QUIT.
    connection.session.stop_waiting(&worker.core);
    outlet.is_held.set(connection.session.is_closing);
    outlet.forward_mail(worker);
    outlet.is_held.set(true);
    connection.session.close();
    connection.input = Input::default();
    outlet.output.finish();
    writer.await;
    worker.outlets.borrow_mut().remove(&id);
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<(), End> {
        loop {
            self.input.compact();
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
        self.worker.crowd.note(&self.outlet.last_tick);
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
        let scanned = self.input.scan(self.session.is_stranger());
        let (count, mut next) = (self.input.requests().len(), 0);
        let mut has_read = false;
        while next < count {
            if self.session.is_blocked(&self.worker.core) {
                Box::pin(self.wait_while_blocked()).await?;
                has_read = true;
            }
            self.outlet.forward_mail(self.worker);
            if self.outlet.is_cut_off.get() {
                return Err(End::Orderly);
            }
            let mut reply = self.worker.buffers.take();
            self.outlet.is_held.set(true);
            next =
                self.session.run(&self.worker.core, self.input.requests(), next, &mut reply).await;
            self.outlet.is_held.set(false);
            if reply.has_overflowed() {
                return Err(self.close_at_output_limit());
            }
            self.work += reply.len() / BYTES_PER_WORK;
            self.output.push(reply, &self.worker.buffers);
            if self.session.is_closing {
                return Err(End::Orderly);
            }
            // The alert for mail that came meanwhile has been used up.
            self.outlet.forward_mail(self.worker);
        }
        scanned.map_err(|error| self.reject(error))?;
        if has_read || self.output.backlog() >= OUTPUT_LIMIT {
            self.input.compact();
            Box::pin(self.wait_for_client()).await?;
            has_read = true;
        }
        if self.output.is_broken() {
            return Err(End::Abrupt);
        }
        self.work += count;
        self.share_the_core().await;
        Ok(has_read || self.input.may_hold_more())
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
        if self.output.backlog() < OUTPUT_LIMIT {
            return Ok(());
        }
        let mut relief = pin!(relief(self.output, self.worker));
        let is_relieved = match self.read_until(relief.as_mut()).await? {
            Some(is_relieved) => is_relieved,
            None => relief.await,
        };
        if is_relieved { Ok(()) } else { Err(self.close_at_output_limit()) }
    }

    /// For a client that has sent more behind a command that blocks. Only a read shows its leaving.
    async fn wait_while_blocked(&mut self) -> Result<(), End> {
        while self.session.is_blocked(&self.worker.core) && !self.outlet.is_cut_off.get() {
            self.read_until(pin!(self.output.progress.wait())).await?.ok_or(End::Orderly)?;
        }
        Ok(())
    }

    /// Reads on until `event` ends, or with `None` until the input does.
    async fn read_until<T>(
        &mut self,
        mut event: Pin<&mut impl Future<Output = T>>,
    ) -> Result<Option<T>, End> {
        loop {
            let (canceller, mut outcome) = (Canceller::new(), None);
            let read = {
                let mut read =
                    pin!(self.socket.cancelable_read(self.input.lend(), canceller.handle()));
                monoio::select! {
                    read = &mut read => read,
                    value = &mut event => {
                        outcome = Some(value);
                        canceller.cancel();
                        // It may have succeeded all the same, and its bytes must not be lost.
                        read.await
                    }
                }
            };
            let read = self.input.restore(read);
            if !self.note_read(read)? || outcome.is_some() {
                return Ok(outcome);
            }
            self.share_the_core().await;
        }
    }

    fn reject(&self, error: ProtocolError) -> End {
        tracing::debug!("client {}: {}", self.session.id, error.message().escape_ascii());
        let mut reply = self.worker.buffers.take();
        self.worker.stats().note_error(&error.message());
        self.session.write_protocol_error(error, &mut reply);
        self.output.push(reply, &self.worker.buffers);
        End::Orderly
    }

    fn close_at_output_limit(&self) -> End {
        self.outlet.close_at_limit(self.worker);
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
