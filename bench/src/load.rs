//! A closed-loop load generator: each connection sends a pipeline when the last is answered.

use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::workload::{Protocol, Script};

pub const STALL_LIMIT: Duration = Duration::from_secs(20);
pub const READ_BUFFER: usize = 256 << 10;

pub struct Load<'a> {
    pub port: u16,
    pub connections: usize,
    pub script: &'a Script,
    /// Without one, the script is sent once.
    pub duration: Option<Duration>,
}

#[derive(Default)]
pub struct Outcome {
    pub requests: usize,
    pub elapsed: Duration,
    /// Of a whole pipeline's round trip.
    pub p99: Duration,
    pub longest: Duration,
}

impl Outcome {
    /// There must be a round trip.
    pub fn new(requests: usize, elapsed: Duration, mut round_trips: Vec<Duration>) -> Self {
        let rank = round_trips.len() * 99 / 100;
        let longest = round_trips.iter().max().copied().unwrap_or_default();
        Self { requests, elapsed, p99: *round_trips.select_nth_unstable(rank).1, longest }
    }
}

pub fn connect(port: u16) -> io::Result<TcpStream> {
    let socket = std::net::TcpStream::connect(("127.0.0.1", port))?;
    socket.set_nodelay(true)?;
    socket.set_nonblocking(true)?;
    Ok(TcpStream::from_std(socket))
}

struct Connection<'a> {
    socket: TcpStream,
    unsent: &'a [u8],
    replies: Replies,
    sent_at: Instant,
}

impl Load<'_> {
    pub fn run(&self) -> io::Result<Outcome> {
        let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(self.connections));
        let connections =
            (0..self.connections).map(|token| Connection::open(self.port, &poll, token));
        let mut connections = connections.collect::<io::Result<Vec<_>>>()?;
        let Script { protocol, expects_misses, .. } = *self.script;
        for connection in &mut connections {
            connection.replies = Replies { protocol, expects_misses, ..Replies::default() };
        }
        let limit =
            if self.duration.is_some() { usize::MAX } else { self.script.pipelines().count() };
        let mut pipelines = self.script.pipelines().cycle().take(limit);
        let (mut buffer, mut round_trips) = (vec![0; READ_BUFFER], Vec::new());
        let (start, mut requests, mut in_flight) = (Instant::now(), 0, 0);
        let mut ready: Vec<_> = (0..self.connections).collect();
        loop {
            for &token in &ready {
                let connection = &mut connections[token];
                let was_waiting = connection.replies.are_awaited();
                if was_waiting && !connection.advance(&mut buffer)? {
                    continue;
                }
                let now = Instant::now();
                if was_waiting {
                    round_trips.push(now - connection.sent_at);
                    in_flight -= 1;
                }
                let has_time = self.duration.is_none_or(|duration| now - start < duration);
                if let Some((bytes, count)) = pipelines.next().filter(|_| has_time) {
                    (connection.unsent, connection.replies.awaited, connection.sent_at) =
                        (bytes, count, now);
                    connection.write()?;
                    (requests, in_flight) = (requests + count, in_flight + 1);
                }
            }
            if in_flight == 0 {
                return Ok(Outcome::new(requests, start.elapsed(), round_trips));
            }
            poll.poll(&mut events, Some(STALL_LIMIT))?;
            if events.is_empty() {
                return Err(io::Error::other("the server stopped answering"));
            }
            ready.clear();
            ready.extend(events.iter().map(|event| event.token().0));
        }
    }
}

impl Connection<'_> {
    fn open(port: u16, poll: &Poll, token: usize) -> io::Result<Self> {
        let mut socket = connect(port)?;
        poll.registry().register(
            &mut socket,
            Token(token),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        Ok(Self { socket, unsent: &[], replies: Replies::default(), sent_at: Instant::now() })
    }

    fn write(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            match self.socket.write(self.unsent) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                written => self.unsent = &self.unsent[written?..],
            }
        }
        Ok(())
    }

    /// Writes and reads what the socket allows, and says whether the pipeline is answered.
    fn advance(&mut self, buffer: &mut [u8]) -> io::Result<bool> {
        self.write()?;
        while self.replies.are_awaited() {
            match self.socket.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Ok(0) => return Err(io::Error::other("the server closed a connection")),
                len => self.replies.consume(&buffer[..len?])?,
            }
        }
        Ok(true)
    }
}

/// Counts replies without keeping them. An error or an unexpected miss ends the run, since it
/// would make a server look faster than it is.
#[derive(Default)]
struct Replies {
    /// An array adds its elements.
    awaited: usize,
    /// The bytes left of a bulk string.
    skip: usize,
    /// The start of a line that was cut off.
    partial: Vec<u8>,
    protocol: Protocol,
    expects_misses: bool,
    /// Whether memcached's current reply has had a value.
    has_value: bool,
}

impl Replies {
    fn are_awaited(&self) -> bool {
        self.awaited > 0 || self.skip > 0
    }

    fn consume(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        loop {
            let skipped = self.skip.min(bytes.len());
            (self.skip, bytes) = (self.skip - skipped, &bytes[skipped..]);
            let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else {
                self.partial.extend_from_slice(bytes);
                return Ok(());
            };
            if self.partial.is_empty() {
                self.note(&bytes[..end])?;
            } else {
                let line = [&std::mem::take(&mut self.partial), &bytes[..end]].concat();
                self.note(&line)?;
            }
            bytes = &bytes[end + 1..];
        }
    }

    #[inline]
    fn note(&mut self, line: &[u8]) -> io::Result<()> {
        let noted = match self.protocol {
            Protocol::Resp => self.note_resp(line),
            Protocol::Memcached => self.note_memcached(line),
        };
        noted
            .ok_or_else(|| io::Error::other(format!("an error or a miss: {}", line.escape_ascii())))
    }

    #[inline]
    fn note_resp(&mut self, line: &[u8]) -> Option<()> {
        match line {
            [b'+' | b':', ..] if self.awaited > 0 => {}
            b"$-1\r" if self.awaited > 0 && self.expects_misses => {}
            [b'$', digits @ .., b'\r'] if self.awaited > 0 && digits != b"-1" => {
                self.skip = number(digits) + 2
            }
            [b'*', digits @ .., b'\r'] if digits != b"-1" && digits != b"0" => {
                self.awaited += number(digits)
            }
            _ => return None,
        }
        self.awaited -= 1;
        Some(())
    }

    #[inline]
    fn note_memcached(&mut self, line: &[u8]) -> Option<()> {
        match line {
            [b'V', words @ .., b'\r'] => {
                self.skip = number(words.rsplit(|&byte| byte == b' ').next()?) + 2;
                self.has_value = true;
                return Some(());
            }
            b"END\r" if std::mem::take(&mut self.has_value) => {}
            b"STORED\r" => {}
            _ => return None,
        }
        self.awaited = self.awaited.checked_sub(1)?;
        Some(())
    }
}

#[inline]
fn number(digits: &[u8]) -> usize {
    digits.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit & 15))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_counted_at_any_split_and_misses_and_errors_are_not() {
        let bytes = b"+OK\r\n*2\r\n$12\r\n+\r\n-\r\n:\r\nabc\r\n:1\r\n$0\r\n\r\n";
        for piece in 1..=bytes.len() {
            let mut replies = Replies { awaited: 3, ..Replies::default() };
            for piece in bytes.chunks(piece) {
                assert!(replies.are_awaited());
                replies.consume(piece).unwrap();
            }
            assert!(!replies.are_awaited());
        }
        for bad in ["$-1\r\n", "*0\r\n", "-ERR\r\n"] {
            assert!(Replies { awaited: 1, ..Replies::default() }.consume(bad.as_bytes()).is_err());
        }
    }

    #[test]
    fn memcacheds_replies_are_counted_in_the_same_way() {
        let awaiting =
            |awaited| Replies { awaited, protocol: Protocol::Memcached, ..Replies::default() };
        let bytes = b"STORED\r\nVALUE a 0 5\r\nEND\r\n\r\nVALUE b 0 0\r\n\r\nEND\r\n";
        for piece in 1..=bytes.len() {
            let mut replies = awaiting(2);
            for piece in bytes.chunks(piece) {
                assert!(replies.are_awaited());
                replies.consume(piece).unwrap();
            }
            assert!(!replies.are_awaited());
        }
        for bad in ["END\r\n", "NOT_STORED\r\n", "SERVER_ERROR out of memory\r\n"] {
            assert!(awaiting(1).consume(bad.as_bytes()).is_err());
        }
    }
}
