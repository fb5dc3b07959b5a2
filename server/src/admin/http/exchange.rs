//! One HTTP request and its response, within limits on size and time.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use super::routes::{self, Request, Response};
use crate::server::Server;

/// The request line and the headers.
const MAX_HEAD: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// How much more a client may send, and still be sure to get the response.
const MAX_EXCESS: u64 = 64 << 10;
/// For sending the whole request, and again for taking the whole response.
const TIME_LIMIT: Duration = Duration::from_secs(5);

pub fn run(socket: &TcpStream, server: &Server) -> io::Result<()> {
    let is_local = socket.peer_addr()?.ip().to_canonical().is_loopback();
    let response = respond(Timed::start(socket), server, is_local)?;
    let mut timed = Timed::start(socket);
    timed.write_all(response.as_bytes())?;
    // Closing with bytes unread would reset the connection, and the response could be lost.
    socket.shutdown(Shutdown::Write)?;
    io::copy(&mut timed.take(MAX_EXCESS), &mut io::sink()).map(drop)
}

fn respond(mut socket: Timed<'_>, server: &Server, is_local: bool) -> io::Result<String> {
    let (mut head, mut len) = ([0; MAX_HEAD], 0);
    let refusal = loop {
        len += match socket.read(&mut head[len..]) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(more) => more,
            Err(error) => match error.kind() {
                io::ErrorKind::Interrupted => continue,
                io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => break "408 Request Timeout",
                _ => return Err(error),
            },
        };
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        match parsed.parse(&head[..len]) {
            Ok(httparse::Status::Complete(_)) => {
                let request = request(&parsed, is_local);
                return Ok(encode(routes::answer(server, &request), request.method != "HEAD"));
            }
            Ok(httparse::Status::Partial) if len < MAX_HEAD => {}
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                break "431 Request Header Fields Too Large";
            }
            Err(_) => break "400 Bad Request",
        }
    };
    Ok(encode(Response::text(refusal, refusal), true))
}

fn request<'a>(parsed: &httparse::Request<'_, 'a>, is_local: bool) -> Request<'a> {
    let target = parsed.path.unwrap_or_default();
    let header = parsed.headers.iter().find(|it| it.name.eq_ignore_ascii_case("authorization"));
    Request {
        method: parsed.method.unwrap_or_default(),
        path: target.split_once('?').map_or(target, |(path, _)| path),
        authorization: header.map(|it| it.value),
        is_local,
    }
}

fn encode(Response { status, media_type, header, body }: Response, with_body: bool) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {media_type}; charset=utf-8\r\nContent-Length: {}\r\n\
        Cache-Control: no-store\r\nConnection: close\r\n{}\r\n{}",
        body.len(),
        header.map(|header| format!("{header}\r\n")).unwrap_or_default(),
        if with_body { &body } else { "" },
    )
}

/// A socket with one deadline for all its calls, which a trickle of bytes cannot put off.
struct Timed<'a> {
    socket: &'a TcpStream,
    deadline: Instant,
}

impl<'a> Timed<'a> {
    fn start(socket: &'a TcpStream) -> Self {
        Self { socket, deadline: Instant::now() + TIME_LIMIT }
    }

    fn time_left(&self) -> io::Result<Duration> {
        match self.deadline.saturating_duration_since(Instant::now()) {
            Duration::ZERO => Err(io::ErrorKind::TimedOut.into()),
            left => Ok(left),
        }
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(Some(self.time_left()?))?;
        self.socket.read(buffer)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(Some(self.time_left()?))?;
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
