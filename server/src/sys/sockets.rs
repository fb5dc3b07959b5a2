//! Calls on sockets that the runtime holds.

use std::net::Shutdown;
use std::os::fd::RawFd;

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
