//! Connections whose input comes when the server chooses, all served by one thread.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::load::{READ_BUFFER, STALL_LIMIT, connect};

pub struct Sockets {
    sockets: Vec<TcpStream>,
    poll: Poll,
    events: Events,
    buffer: Vec<u8>,
}

impl Sockets {
    pub fn open(port: u16, count: usize) -> io::Result<Self> {
        let poll = Poll::new()?;
        let open = |nth| {
            let mut socket = connect(port)?;
            poll.registry().register(&mut socket, Token(nth), Interest::READABLE)?;
            Ok(socket)
        };
        let sockets = (0..count).map(open).collect::<io::Result<_>>()?;
        Ok(Self {
            sockets,
            poll,
            events: Events::with_capacity(count),
            buffer: vec![0; READ_BUFFER],
        })
    }

    /// Fails unless the socket has room for all the bytes.
    pub fn send(&mut self, nth: usize, bytes: &[u8]) -> io::Result<()> {
        self.sockets[nth].write_all(bytes)
    }

    /// Waits for input, and hands over each piece with the number of its connection.
    pub fn receive(
        &mut self,
        mut take: impl FnMut(usize, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        self.poll.poll(&mut self.events, Some(STALL_LIMIT))?;
        if self.events.is_empty() {
            return Err(io::Error::other("a reply, a job or a message never arrived"));
        }
        for event in &self.events {
            let (Token(nth), mut len) = (event.token(), READ_BUFFER);
            // A short read has emptied the socket, which spares a call to find that out.
            while len == READ_BUFFER {
                len = match self.sockets[nth].read(&mut self.buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Ok(0) => return Err(io::Error::other("the server closed a connection")),
                    len => len?,
                };
                take(nth, &self.buffer[..len])?;
            }
        }
        Ok(())
    }
}
