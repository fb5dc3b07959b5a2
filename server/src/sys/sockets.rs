//! Calls on sockets that others hold.

use std::net::Shutdown;
use std::os::fd::RawFd;
use std::time::Duration;

/// Shuts down a socket that the runtime holds, which ends the read or write in flight.
pub fn shut_down(socket: RawFd, how: Shutdown) {
    let how = match how {
        Shutdown::Read => libc::SHUT_RD,
        Shutdown::Write => libc::SHUT_WR,
        Shutdown::Both => libc::SHUT_RDWR,
    };
    // SAFETY: takes no pointers and closes no descriptor.
    unsafe { libc::shutdown(socket, how) };
}

/// Whether the other end of a socket has stopped sending, even if its last bytes are still unread.
pub fn has_hung_up(socket: RawFd) -> bool {
    let mut entry = libc::pollfd { fd: socket, events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: `entry` is one valid `pollfd`, and the call returns at once.
    unsafe { libc::poll(&mut entry, 1, 0) == 1 }
}

/// The bytes that have arrived at a socket and have not been read.
pub fn unread_bytes(socket: RawFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one integer, or nothing if it fails.
    unsafe { libc::ioctl(socket, libc::FIONREAD, &mut bytes) };
    bytes as usize
}

/// The bytes that were written to a TCP socket, and that its peer has not acknowledged.
pub fn undelivered_bytes(socket: RawFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request, which is SIOCOUTQ, writes one integer, or nothing if it fails.
    unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &mut bytes) };
    bytes as usize
}

/// Waits for clients on several listeners at once.
pub struct ListenerWatch(Vec<libc::pollfd>);

impl ListenerWatch {
    pub fn new(listeners: impl Iterator<Item = RawFd>) -> Self {
        Self(listeners.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect())
    }

    /// The positions of those that may have a client, or `None` once one has been shut down.
    pub fn wait(&mut self, limit: Option<Duration>) -> Option<impl Iterator<Item = usize>> {
        let millis = limit.map_or(-1, |limit| limit.as_millis() as libc::c_int);
        // SAFETY: the pointer and the length are those of the vector.
        let has_failed = unsafe { libc::poll(self.0.as_mut_ptr(), self.0.len() as _, millis) } < 0;
        let is_over = self.0.iter().any(|it| it.revents & (libc::POLLHUP | libc::POLLNVAL) != 0);
        let ready = self.0.iter().enumerate().filter(move |(_, it)| has_failed || it.revents != 0);
        (!is_over).then_some(ready.map(|(position, _)| position))
    }
}
