//! One client: read, run, queue the replies. A second task sends them, so a client may write as
//! much as it likes before it reads.

mod waits;

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Release;
use std::task::Poll;

use monoio::io::{AsyncReadRent, CancelableAsyncReadRent, OwnedReadHalf, Splitable};
use monoio::net::TcpStream;

use super::input::Input;
use super::linger::Leaver;
use super::outlet::Outlet;
use super::output::{OUTPUT_LIMIT, Output};
use super::retry::Retries;
use super::throttle::Throttle;
use super::tls::Channel;
use super::worker::Worker;
use super::writer::Writer;
use crate::clients::{Peer, SMALL_OUTPUT};
use crate::config::Tunable;
use crate::protocol::ProtocolError;
use crate::shard::Session;

/// A client that has yet to authenticate is closed if it leaves more replies unread.
const MAX_TO_STRANGER: usize = 1 << 20;

/// An input buffer up to this size meets no limit, and is charged with the next batch or patrol.
const SMALL_INPUT: usize = 64 << 10;

/// How much a connection may do before others get a turn, in commands: about 0.2 ms.
const WORK_PER_TURN: usize = 2048;
const WORK_PER_READ: usize = 8;
const BYTES_PER_WORK: usize = 512;

static TLS_FAILURES: Throttle = Throttle::new();

/// Why a connection ends.
enum End {
    /// The client has sent all that it will. It gets the replies that it has not yet taken.
    OfInput,
    /// It gets those too, and what it still sends is thrown away.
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
    retries: Retries,
}

/// Returns the socket if the client may still be sending.
pub async fn serve(
    worker: &Rc<Worker>,
    stream: TcpStream,
    tls: Option<Box<Channel>>,
    id: u64,
    peer: Box<Peer>,
) -> Option<Leaver> {
    let input = Input::new(peer.door, &worker.server().config);
    let session = Session::new(&worker.core, id, *peer);
    let reader = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let outlet = Rc::new(Outlet::new(session.client.clone(), tls, reader));
    worker.outlets.borrow_mut().insert(id, outlet.clone());
    outlet.is_ending.set(worker.is_draining());
    let (socket, sender) = stream.into_split();
    let writer = monoio::spawn({
        let (outlet, worker) = (outlet.clone(), worker.clone());
        async move { Writer::new(&outlet.output, sender, &worker).run(outlet.tls.as_deref()).await }
    });
    let mut connection = Connection {
        worker,
        socket,
        session,
        input,
        outlet: &outlet,
        output: &outlet.output,
        work: 0,
        retries: Retries::default(),
    };
    let Err(end) = connection.run().await;
    if let End::Abrupt = end {
        outlet.shut_down();
    }
    connection.close();
    worker.server().clients.running.fetch_sub(1, Release);
    let mut leaver = Leaver::new(connection.socket, &connection.session.client.peer);
    let may_send = match end {
        End::Orderly => Box::pin(leaver.await_writer(worker, writer)).await,
        End::OfInput | End::Abrupt => {
            writer.await;
            false
        }
    };
    connection.session.close();
    worker.outlets.borrow_mut().remove(&id);
    (may_send && !outlet.output.is_broken()).then_some(leaver)
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<Infallible, End> {
        let mut last_input = None;
        loop {
            self.input.compact();
            self.input
                .detach_long_argument(|| self.outlet.tls.is_none() && !self.session.is_stranger());
            self.input.make_room();
            let (len, capacity) = self.input.size();
            self.session.client.activity.note_input((len, capacity));
            let buffer = self.input.lend();
            let read = match self.worker.allowance.take(capacity) {
                Some(charge) => {
                    let read = self.outlet.unless_ended(pin!(self.socket.read(buffer))).await;
                    self.worker.allowance.give_back(charge);
                    read
                }
                None => {
                    let read = self.socket.cancelable_read(buffer, self.outlet.until_idle());
                    self.outlet.unless_ended(pin!(read)).await
                }
            };
            let len = match self.input.restore(read.ok_or(End::Orderly)?) {
                Ok(len) => self.note_read(len).map(|()| len)?,
                Err(error) => {
                    // An idle connection has had its read cancelled for this.
                    self.input.shrink();
                    Box::pin(self.recover(error)).await?;
                    continue;
                }
            };
            while self.run_batch().await? {}
            if self.outlet.is_ending.get() {
                self.count_last_input(&mut last_input, len)?;
            }
        }
    }

    /// Ends the connection once it has run what had arrived when it first came here. A client
    /// that keeps sending would otherwise never be done.
    #[cold]
    fn count_last_input(&self, left: &mut Option<usize>, read: usize) -> Result<(), End> {
        let bytes = left.map_or_else(|| self.outlet.unread_bytes(), |it| it.saturating_sub(read));
        *left = Some(bytes);
        if bytes == 0 || self.outlet.is_cut_off.get() { Err(End::Orderly) } else { Ok(()) }
    }

    /// Follows a read that failed. It succeeds if another is worth trying.
    async fn recover(&mut self, error: io::Error) -> Result<(), End> {
        if !Retries::suit(&error) {
            return Err(End::Abrupt);
        }
        self.retries.pace(&self.worker.ticks).await;
        if self.outlet.is_cut_off.get() { Err(End::Orderly) } else { Ok(()) }
    }

    /// Leaves only the writer at work.
    fn close(&mut self) {
        // A reply that ended a wait just now still goes out, but nothing follows that of QUIT.
        self.session.stop_waiting(&self.worker.core);
        self.outlet.is_held.set(self.session.is_closing && !self.session.client.is_killed());
        self.outlet.forward_mail(self.worker);
        self.outlet.awaited_by.take();
        // With much left to take, it stays where CLIENT LIST and CLIENT KILL find it.
        match self.output.backlog() > SMALL_OUTPUT {
            true => self.session.detach(),
            false => self.session.close(),
        }
        self.outlet.is_held.set(false);
        self.input = Input::default();
        self.session.client.activity.note_input(self.input.size());
        self.output.finish();
    }

    #[inline]
    fn note_read(&mut self, mut len: usize) -> Result<(), End> {
        if len == 0 {
            return Err(End::OfInput);
        }
        self.work += WORK_PER_READ + len / BYTES_PER_WORK;
        if let Some(tls) = &self.outlet.tls {
            len = self.unseal(tls, len)?;
        }
        self.worker.stats().bytes_in.add(len);
        self.worker.crowd.note(&self.outlet.last_tick);
        let size @ (_, capacity) = self.input.size();
        self.session.client.activity.note_input(size);
        self.session.client.activity.touch();
        if capacity > SMALL_INPUT { self.check_large_input() } else { Ok(()) }
    }

    #[inline(never)]
    fn check_large_input(&self) -> Result<(), End> {
        let limit = self.worker.server().tunables.get(Tunable::ClientQueryBufferLimit);
        if self.input.is_over_limit(limit as usize, || self.session.is_stranger()) {
            self.worker.stats().closed_at_input_limit.add(1);
            return Err(
                self.reject(ProtocolError::Invalid("input exceeds client-query-buffer-limit"))
            );
        }
        self.charge_memory()
    }

    /// Keeps to `maxmemory-clients`, which may end this connection or others.
    #[inline]
    fn charge_memory(&self) -> Result<(), End> {
        match self.worker.server().limits_client_memory() {
            true if !self.outlet.charge_memory(self.worker) => Err(End::Abrupt),
            _ => Ok(()),
        }
    }

    /// Decrypts what was just read, and gives its new length.
    #[inline(never)]
    fn unseal(&mut self, tls: &Channel, len: usize) -> Result<usize, End> {
        if tls.is_handshaking() {
            self.work += WORK_PER_TURN;
        }
        let result = self.input.unseal(len, tls, &mut self.worker.scratch.borrow_mut());
        if tls.has_sealed() {
            self.output.has_news.notify();
        }
        let (len, is_open) = result.map_err(|cause| {
            let address = self.session.client.peer.describe();
            TLS_FAILURES.warn(format_args!("TLS with {address} failed: {cause}"));
            End::Orderly
        })?;
        if !is_open {
            self.outlet.end_input();
        }
        Ok(len)
    }

    /// Runs the next requests in the input, and says whether there may be more.
    async fn run_batch(&mut self) -> Result<bool, End> {
        let scanned =
            self.input.scan(self.session.is_stranger(), self.worker.server().max_string_len());
        let (count, mut next) = (self.input.requests().len(), 0);
        let mut has_read = false;
        while next < count {
            if self.session.is_blocked(&self.worker.core) || self.session.is_paused {
                Box::pin(self.wait_while_parked()).await?;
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
            self.session.show_progress();
            if self.worker.server().clients.pause.is_on() {
                Box::pin(self.settle_pause()).await;
            }
            self.outlet.is_held.set(false);
            let len = reply.len();
            if reply.has_overflowed() || self.is_over_limit(self.output.backlog() + len) {
                if reply.has_hit_ceiling() {
                    self.worker.server().clients.memory.condemn(&self.session.client);
                }
                return Err(self.close_at_output_limit());
            }
            self.work += len / BYTES_PER_WORK;
            self.output.push(reply, &self.worker.buffers);
            self.charge_memory()?;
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

    #[inline]
    fn is_over_limit(&self, backlog: usize) -> bool {
        self.outlet.is_over_limit(self.worker, backlog)
            || backlog > MAX_TO_STRANGER && self.session.is_stranger()
    }

    async fn share_the_core(&mut self) {
        if self.work >= WORK_PER_TURN {
            self.work = 0;
            self.worker.turns.next().await;
        }
    }

    fn reject(&self, error: ProtocolError) -> End {
        tracing::debug!("client {}: {}", self.session.client.id, error.message().escape_ascii());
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
