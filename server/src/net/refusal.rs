//! Tells a newcomer, in its own protocol, why it may not stay.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rustls::{ServerConnection, StreamOwned};
use socket2::Socket;

use super::linger::{DISCARD_BUFFER, Linger};
use crate::clients::{Door, Peer};
use crate::server::Server;

/// How many TLS clients may be in a handshake only to hear their error, and for how long.
const MAX_HANDSHAKES: usize = 8;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(2);
/// What further ones get: a record with the fatal alert `internal_error`.
const TLS_ALERT: &[u8] = &[21, 3, 3, 0, 2, 2, 80];
/// How many sockets linger after their refusal, and how often they are looked at.
const MAX_LINGERING: usize = 8;
const TEND_INTERVAL: Duration = Duration::from_millis(5);
/// The most reads from one of those at a time.
const MAX_DISCARDS: usize = 16;

const DENIED: &str = "DENIED Redis is running in protected mode because protected mode is enabled \
    and no password is set for the default user. In this mode connections are only accepted from \
    the loopback interface. If you want to connect from external computers to Redis you may adopt \
    one of the following solutions: 1) Just disable protected mode sending the command 'CONFIG SET \
    protected-mode no' from the loopback interface by connecting to Redis from the same host the \
    server is running, however MAKE SURE Redis is not publicly accessible from internet if you do \
    so. Use CONFIG REWRITE to make this change permanent. 2) Alternatively you can just disable the \
    protected mode by editing the Redis configuration file, and setting the protected mode option \
    to 'no', and then restarting the server. 3) If you started the server manually just for \
    testing, restart it with the '--protected-mode no' option. 4) Set up an authentication password \
    for the default user. NOTE: You only need to do one of the above things in order for the server \
    to start accepting connections from the outside.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Full,
    Protected,
}

impl Refusal {
    pub fn of(peer: &Peer, is_full: bool, is_protected: bool) -> Option<Self> {
        match (is_full, is_protected && !peer.is_local()) {
            (true, _) => Some(Self::Full),
            (_, true) => Some(Self::Protected),
            _ => None,
        }
    }

    fn line(self, door: Door) -> String {
        match (self, door) {
            (Self::Full, Door::Memcached) => "ERROR Too many open connections\r\n".into(),
            (Self::Full, Door::Redis) => "-ERR max number of clients reached\r\n".into(),
            (Self::Full, Door::Node(_)) => {
                "-ERR max number of clients + cluster connections reached\r\n".into()
            }
            (Self::Protected, Door::Memcached) => format!("SERVER_ERROR {DENIED}\r\n"),
            (Self::Protected, _) => format!("-{DENIED}\r\n"),
        }
    }
}

#[derive(Default)]
pub struct Refuser {
    /// Each handshake holds a reference.
    handshakes: Arc<()>,
    /// Oldest first.
    lingering: VecDeque<(TcpStream, Linger)>,
}

impl Refuser {
    /// Does not wait: a new socket has room for a line. The client is dropped whatever fails.
    pub fn turn_away(&mut self, server: &Server, socket: Socket, peer: &Peer, refusal: Refusal) {
        let (socket, line) = (TcpStream::from(socket), refusal.line(peer.door));
        if !peer.uses_tls {
            return self.say(socket, peer, line.as_bytes());
        }
        let has_place = Arc::strong_count(&self.handshakes) <= MAX_HANDSHAKES;
        let Some(tls) = has_place.then(|| server.tls.accept().ok()).flatten() else {
            return self.say(socket, peer, TLS_ALERT);
        };
        let place = self.handshakes.clone();
        let _ = thread::Builder::new().name("refusal".into()).spawn(move || {
            let _ = say_over_tls(tls, socket, &line);
            drop(place);
        });
    }

    fn say(&mut self, mut socket: TcpStream, peer: &Peer, words: &[u8]) {
        let said = socket.write_all(words).and_then(|()| socket.shutdown(Shutdown::Write));
        if said.and_then(|()| socket.set_nonblocking(true)).is_ok() {
            if self.lingering.len() == MAX_LINGERING {
                self.lingering.pop_front();
            }
            self.lingering.push_back((socket, Linger::new(peer)));
        }
    }

    /// Closes the sockets that have lingered for long enough. Says when to call it again.
    pub fn tend(&mut self) -> Option<Duration> {
        self.lingering.retain(|(socket, linger)| discard(socket, linger) && !linger.is_over());
        (!self.lingering.is_empty()).then_some(TEND_INTERVAL)
    }

    /// Frees the descriptors of lingering sockets, and says whether there were any.
    pub fn close_all(&mut self) -> bool {
        !std::mem::take(&mut self.lingering).is_empty()
    }
}

/// Throws away some of what has arrived, and says whether more may come.
fn discard(mut socket: &TcpStream, linger: &Linger) -> bool {
    let mut buffer = [0; DISCARD_BUFFER];
    for _ in 0..MAX_DISCARDS {
        match socket.read(&mut buffer) {
            Ok(0) => return false,
            Ok(_) => linger.note_input(),
            Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
        }
    }
    true
}

fn say_over_tls(tls: ServerConnection, socket: TcpStream, line: &str) -> io::Result<()> {
    let deadline = Instant::now() + HANDSHAKE_LIMIT;
    let mut stream = StreamOwned::new(tls, Hurried { socket, deadline });
    stream.write_all(line.as_bytes())?;
    stream.conn.send_close_notify();
    stream.flush()?;
    stream.sock.socket.shutdown(Shutdown::Write)?;
    // Closing sooner could fail the client's writes, and then it would not read.
    io::copy(&mut stream.sock, &mut io::sink()).map(drop)
}

/// A socket on which everything fails after a deadline.
struct Hurried {
    socket: TcpStream,
    deadline: Instant,
}

impl Hurried {
    /// Zero is an error as a timeout.
    fn time_left(&self) -> Option<Duration> {
        Some(self.deadline.saturating_duration_since(Instant::now()))
    }
}

impl Read for Hurried {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.time_left())?;
        self.socket.read(buffer)
    }
}

impl Write for Hurried {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.time_left())?;
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(door: Door, address: &str) -> Peer {
        Peer { door, address: address.parse().ok(), ..Peer::default() }
    }

    #[test]
    fn protected_mode_turns_away_other_machines_at_every_door() {
        for door in [Door::Redis, Door::Memcached, Door::Node(1)] {
            for address in ["192.0.2.1:9", "[2001:db8::1]:9", "[::ffff:192.0.2.1]:9", "128.0.0.1:9"]
            {
                let peer = peer(door, address);
                assert_eq!(Refusal::of(&peer, false, true), Some(Refusal::Protected), "{address}");
                assert_eq!(Refusal::of(&peer, false, false), None, "{address}");
            }
            for address in ["127.0.0.1:9", "127.8.9.2:9", "[::1]:9", "the Unix socket"] {
                assert_eq!(Refusal::of(&peer(door, address), false, true), None, "{address}");
            }
        }
    }

    #[test]
    fn the_denial_is_one_line_in_the_protocol_of_the_door() {
        for (door, start) in [(Door::Redis, "-DENIED "), (Door::Memcached, "SERVER_ERROR DENIED ")]
        {
            let line = Refusal::Protected.line(door);
            assert!(line.starts_with(start) && line.ends_with("\r\n"), "{line}");
            assert_eq!(line.lines().count(), 1);
        }
    }
}
