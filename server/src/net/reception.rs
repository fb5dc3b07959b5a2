//! Accepts connections, and gives each to the worker that has the fewest, or turns it away.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{SockAddr, Socket, TcpKeepalive};

use super::listener::{Listener, Transport};
use super::refusal::{Refusal, Refuser};
use super::retry::Retries;
use super::throttle::Throttle;
use crate::clients::{Arrival, Door, Peer};
use crate::config::Tunable;
use crate::server::Server;
use crate::shard::{Control, Message};
use crate::sys;

/// How long to wait for the system to have descriptors or memory again.
const BACK_OFF: Duration = Duration::from_millis(20);
const KEEPALIVE_PROBES: u32 = 3;
/// The most that Linux takes.
const MAX_KEEPALIVE_SECONDS: i64 = 32_767;

static TROUBLE: Throttle = Throttle::new();

pub struct Reception {
    server: Arc<Server>,
    /// Given up when no other descriptor is left, so that a newcomer can be told.
    spare: Option<OwnedFd>,
    refuser: Refuser,
}

impl Reception {
    pub fn new(server: Arc<Server>) -> Self {
        Self { server, spare: sys::event_counter().ok(), refuser: Refuser::default() }
    }

    /// Returns once the listeners are shut down.
    pub fn run(mut self, listeners: &[Listener]) {
        let mut watch = sys::ListenerWatch::new(listeners.iter().map(|it| it.socket.as_raw_fd()));
        let mut retries = Retries::default();
        while let Some(ready) = watch.wait(self.refuser.tend()) {
            for index in ready {
                let outcome = self.accept(&listeners[index]);
                outcome.unwrap_or_else(|error| recover_from(&error, &mut retries));
            }
        }
    }

    fn accept(&mut self, listener: &Listener) -> io::Result<()> {
        let mut accepted = listener.socket.accept();
        if accepted.as_ref().is_err_and(is_lack_of_files) && self.spare.take().is_some() {
            accepted = listener.socket.accept();
        }
        let outcome = accepted.map(|(socket, address)| self.receive(listener, socket, &address));
        self.keep_a_spare();
        outcome
    }

    /// Says whether there is one.
    fn keep_a_spare(&mut self) -> bool {
        self.spare = self.spare.take().or_else(|| sys::event_counter().ok());
        self.spare.is_some()
    }

    fn receive(&mut self, listener: &Listener, socket: Socket, address: &SockAddr) {
        let peer = describe(listener, &socket, address);
        let has_files = self.keep_a_spare() || self.refuser.close_all() && self.keep_a_spare();
        if !has_files {
            TROUBLE.warn(format_args!("turned a client away, since no more files may be open"));
        }
        let server = &*self.server;
        let is_full = !has_files || server.connected_clients() >= server.maxclients();
        match Refusal::of(&peer, is_full, server.acl.is_protected(server)) {
            None => admit(server, socket, peer),
            Some(refusal) => {
                server.connections_rejected.add_shared(1);
                self.refuser.turn_away(server, socket, &peer, refusal);
                if !has_files {
                    self.refuser.close_all();
                }
            }
        }
    }
}

fn is_lack_of_files(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Follows a failed `accept`, and returns when the next one is worth trying.
pub fn recover_from(error: &io::Error, retries: &mut Retries) {
    use libc::*;
    let is_passing = matches!(
        error.raw_os_error().unwrap_or(0),
        // The client or the listener has gone in the meantime.
        EAGAIN | EINTR | ECONNABORTED | EINVAL
        // Linux passes on the new connection's own error, and the next client should not wait.
        | ENETDOWN | ENETUNREACH | EHOSTDOWN | EHOSTUNREACH | ENONET
        | EPROTO | ENOPROTOOPT | EOPNOTSUPP
    );
    if !is_passing || retries.must_sleep() {
        TROUBLE.warn(format_args!("cannot accept a connection: {error}"));
        std::thread::sleep(BACK_OFF);
    }
}

fn describe(listener: &Listener, socket: &Socket, address: &SockAddr) -> Peer {
    let descriptor = socket.as_raw_fd();
    Peer {
        door: listener.door,
        address: address.as_socket(),
        local_address: socket.local_addr().ok().and_then(|it| it.as_socket()),
        path: if let Transport::Unix(path) = &listener.transport {
            Some(path.clone())
        } else {
            None
        },
        uses_tls: matches!(listener.transport, Transport::Tls),
        descriptor,
        has_hung_up: Box::new(move || sys::has_hung_up(descriptor)),
    }
}

fn admit(server: &Server, socket: Socket, peer: Peer) {
    if let (Some(_), seconds @ 1..) = (peer.address, server.tunables.get(Tunable::TcpKeepalive)) {
        // Only a socket that has been reset refuses, and its first read will say so.
        let _ = socket.set_tcp_keepalive(&keepalive(seconds));
    }
    let shard = match peer.door {
        Door::Node(shard) => shard,
        _ => (0..server.shards())
            .min_by_key(|&shard| server.connections[shard].load(Relaxed))
            .unwrap_or(0),
    };
    server.connections[shard].fetch_add(1, Relaxed);
    server.clients.running.fetch_add(1, Relaxed);
    server.connections_received.add_shared(1);
    let id = server.last_client_id.fetch_add(1, Relaxed) + 1;
    let arrival = Arrival { socket: socket.into(), id, peer: Box::new(peer) };
    server.inboxes[shard].send([Message::Control(Control::Client(arrival))]);
}

/// A dead peer is noticed after twice that time, as in Redis.
fn keepalive(seconds: i64) -> TcpKeepalive {
    let silence = Duration::from_secs(seconds.min(MAX_KEEPALIVE_SECONDS) as u64);
    let interval = (silence / KEEPALIVE_PROBES).max(Duration::from_secs(1));
    TcpKeepalive::new().with_time(silence).with_interval(interval).with_retries(KEEPALIVE_PROBES)
}
