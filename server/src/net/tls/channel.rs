//! One connection's TLS. It does no I/O: the reader passes on what it has read, and the writer
//! sends what is sealed, so the handshake needs no code of its own.

use std::cell::RefCell;
use std::io::{self, BufRead, Read, Write};

use rustls::ServerConnection;

pub struct Channel(RefCell<ServerConnection>);

impl Channel {
    pub fn new(mut connection: ServerConnection) -> Self {
        // The writer sends each piece before it seals the next.
        connection.set_buffer_limit(None);
        Self(RefCell::new(connection))
    }

    pub fn is_handshaking(&self) -> bool {
        self.0.borrow().is_handshaking()
    }

    /// Appends what `sealed` says to `plain`, and says whether the client may send more.
    pub fn unseal(&self, mut sealed: &[u8], plain: &mut Vec<u8>) -> io::Result<bool> {
        let mut tls = self.0.borrow_mut();
        while !sealed.is_empty() {
            tls.read_tls(&mut sealed)?;
            let state = tls.process_new_packets().map_err(io::Error::other)?;
            let mut reader = tls.reader();
            while let Ok(chunk @ [_, ..]) = reader.fill_buf() {
                let len = chunk.len();
                plain.extend_from_slice(chunk);
                reader.consume(len);
            }
            if state.peer_has_closed() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn seal(&self, plain: &[u8]) -> io::Result<()> {
        self.0.borrow_mut().writer().write_all(plain)
    }

    pub fn seal_farewell(&self) {
        self.0.borrow_mut().send_close_notify();
    }

    pub fn has_sealed(&self) -> bool {
        self.0.borrow().wants_write()
    }

    pub fn take_sealed(&self, sealed: &mut Vec<u8>) -> io::Result<()> {
        while self.0.borrow_mut().write_tls(sealed)? > 0 {}
        Ok(())
    }

    /// Frees the room for a large record, which rustls does only before a read.
    pub fn trim(&self) {
        struct Nothing;
        impl Read for Nothing {
            fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
                Err(io::ErrorKind::WouldBlock.into())
            }
        }
        let _ = self.0.borrow_mut().read_tls(&mut Nothing);
    }
}
