//! memcached's error lines.

use crate::commands::{Error, OUT_OF_MEMORY};
use crate::protocol::Reply;

/// The length of a header in the binary protocol, and the first byte of a request.
pub const BINARY_HEADER: usize = 24;
pub const BINARY_REQUEST: u8 = 0x80;
const BINARY_RESPONSE: u8 = 0x81;
const BINARY_NOT_SUPPORTED: u16 = 0x83;

/// Why some input is no command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unknown,
    Format,
    Exptime,
    Delta,
    DeleteUsage,
    Chunk,
    TooLarge,
    Meta,
    Stranger,
    UnterminatedCredentials,
    /// This and the rest end the connection.
    LongCredentials,
    LongLine,
    Binary,
    Http,
}

impl Fault {
    pub fn line(self) -> &'static str {
        match self {
            Self::Unknown | Self::Http => "ERROR",
            Self::Format => "CLIENT_ERROR bad command line format",
            Self::Exptime => "CLIENT_ERROR invalid exptime argument",
            Self::Delta => "CLIENT_ERROR invalid numeric delta argument",
            Self::DeleteUsage => {
                "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]"
            }
            Self::Chunk => "CLIENT_ERROR bad data chunk",
            Self::TooLarge => "SERVER_ERROR object too large for cache",
            Self::Meta => "CLIENT_ERROR meta commands are not supported",
            Self::Stranger | Self::LongCredentials => "CLIENT_ERROR unauthenticated",
            Self::UnterminatedCredentials => "CLIENT_ERROR bad command line termination",
            Self::LongLine => "CLIENT_ERROR line too long",
            Self::Binary => "CLIENT_ERROR the binary protocol is not supported; use the text one",
        }
    }

    pub fn is_fatal(self) -> bool {
        matches!(self, Self::LongCredentials | Self::LongLine | Self::Binary | Self::Http)
    }

    /// Answers the input, in a way that its sender can read.
    #[cold]
    pub fn write(self, input: &[u8], reply: &mut Reply) {
        match (self, input.first_chunk()) {
            (Self::Http, _) => {}
            (Self::Binary, Some(request)) => write_binary(request, self.line(), reply),
            _ => reply.text(self.line().as_bytes()),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Fixed(fault.line())
    }
}

fn write_binary(request: &[u8; BINARY_HEADER], message: &str, reply: &mut Reply) {
    let (opcode, opaque) = (request[1], &request[12..16]);
    let mut header = [0; BINARY_HEADER];
    header[..2].copy_from_slice(&[BINARY_RESPONSE, opcode]);
    header[6..8].copy_from_slice(&BINARY_NOT_SUPPORTED.to_be_bytes());
    header[8..12].copy_from_slice(&(message.len() as u32).to_be_bytes());
    header[12..16].copy_from_slice(opaque);
    reply.raw(&header);
    reply.raw(message.as_bytes());
}

/// Writes an error whose first word is its code, be that memcached's or Redis's.
#[cold]
pub fn write_error(message: &[u8], reply: &mut Reply) {
    let line = match message.split(|&byte| byte == b' ').next().unwrap_or_default() {
        b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR" => message.into(),
        b"NOAUTH" => Fault::Stranger.line().into(),
        b"NOPERM" | b"WRONGTYPE" => [b"CLIENT_ERROR ", message].concat(),
        _ if message == OUT_OF_MEMORY.message("") => {
            "SERVER_ERROR out of memory storing object".into()
        }
        _ => [b"SERVER_ERROR ", message].concat(),
    };
    reply.text(&line);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::LOADING;

    #[test]
    fn any_other_error_of_redis_is_one_line_about_the_server() {
        let mut reply = Reply::default();
        LOADING.write("memcached|get", &mut reply);
        Error::quoting("ERR ", b"two\r\nlines", "").write("memcached|set", &mut reply);
        assert_eq!(
            reply.contiguous().unwrap(),
            b"SERVER_ERROR LOADING Redis is loading the dataset in memory\r\n\
              SERVER_ERROR ERR two  lines\r\n"
        );
    }
}
