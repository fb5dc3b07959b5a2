//! The task that sends a connection's output.

use std::io;

use monoio::buf::IoBuf;
use monoio::io::{AsyncWriteRent, OwnedWriteHalf};
use monoio::net::TcpStream;

use super::output::Output;
use super::retry::Retries;
use super::tls::Channel;
use super::vectored::Vectored;
use super::worker::Worker;
use crate::clients::SMALL_OUTPUT;
use crate::protocol::Reply;

/// After sending this much without a pause, the writer lets other tasks run.
const BYTES_PER_TURN: usize = 1 << 20;
/// The most that is encrypted ahead of the socket.
const MAX_SEALED: usize = 64 << 10;

pub struct Writer<'a> {
    output: &'a Output,
    socket: OwnedWriteHalf<TcpStream>,
    worker: &'a Worker,
    sent_this_turn: usize,
    sent_of_reply: usize,
    retries: Retries,
}

impl<'a> Writer<'a> {
    pub fn new(output: &'a Output, socket: OwnedWriteHalf<TcpStream>, worker: &'a Worker) -> Self {
        Self {
            output,
            socket,
            worker,
            sent_this_turn: 0,
            sent_of_reply: 0,
            retries: Retries::default(),
        }
    }

    /// Sends replies as they come, until the output is finished or the socket fails.
    pub async fn run(&mut self, tls: Option<&Channel>) {
        let result = match tls {
            None => self.run_plain().await,
            Some(tls) => Box::pin(self.run_sealed(tls)).await,
        };
        if result.is_err() {
            self.output.note_broken();
        }
    }

    async fn run_plain(&mut self) -> io::Result<()> {
        loop {
            match self.output.pop() {
                Some(reply) => self.send(reply).await?,
                None if self.output.is_finished() => return Ok(()),
                None => self.wait_for_news().await,
            }
        }
    }

    async fn wait_for_news(&mut self) {
        self.output.has_news.wait().await;
        self.sent_this_turn = 0;
    }

    async fn send(&mut self, mut reply: Reply) -> io::Result<()> {
        if let Some(bytes) = reply.contiguous() {
            let mut sent = 0;
            while sent < bytes.len() {
                let len = self.write(bytes, sent).await?;
                self.account(len).await;
                sent += len;
            }
        } else {
            let mut pieces = Vectored::new(reply);
            while !pieces.is_sent() {
                let result;
                (result, pieces) = self.socket.writev(pieces).await;
                let len = match result {
                    Ok(len @ 1..) => len,
                    failure => Box::pin(self.recover(failure)).await?,
                };
                self.account(len).await;
                pieces.advance(len);
            }
            reply = pieces.into_reply();
        }
        self.release(reply);
        Ok(())
    }

    /// Follows the last write of a reply.
    #[inline]
    fn release(&mut self, reply: Reply) {
        self.worker.buffers.put(reply);
        if std::mem::take(&mut self.sent_of_reply) > SMALL_OUTPUT {
            self.output.note_sent_part(0);
            if self.worker.server().limits_client_memory() {
                self.worker.server().clients.memory.charge(self.output.client());
            }
        }
    }

    /// Sends some of the bytes from `start` on.
    #[inline]
    async fn write(&mut self, bytes: &mut Vec<u8>, start: usize) -> io::Result<usize> {
        let end = bytes.len().min(start + BYTES_PER_TURN);
        let (result, slice) = self.socket.write(std::mem::take(bytes).slice(start..end)).await;
        *bytes = slice.into_inner();
        match result {
            Ok(len @ 1..) => Ok(len),
            failure => Box::pin(self.recover(failure)).await,
        }
    }

    /// Follows a write that sent nothing. It succeeds if another is worth trying.
    async fn recover(&mut self, failure: io::Result<usize>) -> io::Result<usize> {
        match failure {
            Err(error) if Retries::suit(&error) => self.retries.pace(&self.worker.ticks).await,
            Err(error) => return Err(error),
            Ok(_) => return Err(io::ErrorKind::WriteZero.into()),
        }
        Ok(0)
    }

    async fn account(&mut self, sent: usize) {
        self.output.note_sent(sent);
        self.worker.stats().bytes_out.add(sent);
        self.sent_of_reply += sent;
        if self.sent_of_reply > SMALL_OUTPUT {
            self.output.note_sent_part(self.sent_of_reply);
        }
        self.sent_this_turn += sent;
        if self.sent_this_turn >= BYTES_PER_TURN {
            self.sent_this_turn = 0;
            self.worker.turns.next().await;
        }
    }

    async fn run_sealed(&mut self, tls: &Channel) -> io::Result<()> {
        loop {
            match self.output.pop() {
                Some(reply) => self.send_sealed(tls, reply).await?,
                // The handshake, or an alert.
                None if tls.has_sealed() => self.flush(tls).await?,
                None if self.output.is_finished() => break,
                None => self.wait_for_news().await,
            }
        }
        tls.seal_farewell();
        self.flush(tls).await
    }

    async fn send_sealed(&mut self, tls: &Channel, reply: Reply) -> io::Result<()> {
        let (mut left, mut unsent) = (reply.len(), 0);
        for chunk in reply.pieces().flat_map(|piece| piece.chunks(MAX_SEALED / 2)) {
            if let Err(error) = tls.seal(chunk) {
                // TLS 1.2 cannot renew its keys, so after 2^24 records of AES-GCM rustls only has
                // its farewell left to send.
                tracing::warn!("closed a client whose TLS keys are used up; TLS 1.3 renews them");
                return self.flush(tls).await.and(Err(error));
            }
            (left, unsent) = (left - chunk.len(), unsent + chunk.len());
            if unsent > MAX_SEALED / 2 || left == 0 {
                self.flush(tls).await?;
                self.account(std::mem::take(&mut unsent)).await;
            }
        }
        self.release(reply);
        Ok(())
    }

    async fn flush(&mut self, tls: &Channel) -> io::Result<()> {
        let (mut buffer, mut sent) = (self.worker.buffers.take(), 0);
        if let Some(sealed) = buffer.contiguous() {
            tls.take_sealed(sealed)?;
            while sent < sealed.len() {
                sent += self.write(sealed, sent).await?;
            }
        }
        self.worker.buffers.put(buffer);
        Ok(())
    }
}
