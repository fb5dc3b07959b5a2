//! A blocking client that keeps every distinction that the wire makes.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// A reply of one line, with its type byte: `+OK`, `:1`, `$-1`, `_`.
    Line(Vec<u8>),
    Bulk(u8, Vec<u8>),
    /// A map has its keys and values in turn.
    List(u8, Vec<Value>),
}

impl Value {
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bulk(_, bytes) => bytes,
            other => panic!("{other} is not a bulk string"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        match self {
            Self::List(_, items) => items,
            other => panic!("{other} is not a list"),
        }
    }

    pub fn integer(&self) -> Option<i64> {
        let Self::Line(line) = self else { return None };
        std::str::from_utf8(line.strip_prefix(b":")?).ok()?.parse().ok()
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Line(line) if matches!(&line[..], b"$-1" | b"*-1" | b"_"))
    }
}

/// Lines as they were sent, bulk strings bare, and lists as `*[a, b]`.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(bytes) | Self::Bulk(_, bytes) => {
                f.write_str(&String::from_utf8_lossy(bytes))
            }
            Self::List(kind, items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "{}[{}]", char::from(*kind), items.join(", "))
            }
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.to_string().chars().take(2000).collect::<String>())
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        self.to_string().as_str() == *text
    }
}

pub fn encode<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W>) -> Vec<u8> {
    let words: Vec<_> = words.into_iter().collect();
    let mut request = format!("*{}\r\n", words.len()).into_bytes();
    for word in &words {
        request.extend_from_slice(format!("${}\r\n", word.as_ref().len()).as_bytes());
        request.extend_from_slice(word.as_ref());
        request.extend_from_slice(b"\r\n");
    }
    request
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(crate::PATIENCE))?;
        socket.set_write_timeout(Some(crate::PATIENCE))?;
        Ok(Self(BufReader::with_capacity(1 << 16, socket)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).expect("the server takes the request");
    }

    /// Runs a command whose words are separated by spaces.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> Value {
        self.call(command.split(' '))
    }

    #[track_caller]
    pub fn call<W: AsRef<[u8]>>(&mut self, words: impl IntoIterator<Item = W>) -> Value {
        self.send(encode(words));
        self.reply()
    }

    /// Sends all the commands before it reads any reply.
    #[track_caller]
    pub fn pipeline<C: AsRef<str>>(&mut self, commands: impl IntoIterator<Item = C>) -> Vec<Value> {
        let requests: Vec<_> =
            commands.into_iter().map(|it| encode(it.as_ref().split(' '))).collect();
        self.send(requests.concat());
        requests.iter().map(|_| self.reply()).collect()
    }

    /// A number from INFO.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> usize {
        let text = self.run("INFO").to_string();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.expect(field).parse().expect(field)
    }

    #[track_caller]
    pub fn reply(&mut self) -> Value {
        self.try_reply().expect("the server replies")
    }

    /// Whether any of a reply has arrived.
    pub fn has_reply(&mut self) -> bool {
        self.socket().set_nonblocking(true).unwrap();
        let has_bytes = self.0.fill_buf().is_ok();
        self.socket().set_nonblocking(false).unwrap();
        has_bytes
    }

    /// The replies until the server closes the connection.
    #[track_caller]
    pub fn remaining_replies(&mut self) -> Vec<Value> {
        let mut replies = Vec::new();
        loop {
            match self.try_reply() {
                Ok(reply) => replies.push(reply),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => panic!("it stayed open"),
                Err(_) => return replies,
            }
        }
    }

    pub fn try_reply(&mut self) -> io::Result<Value> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let len = String::from_utf8_lossy(&line[1..]).parse::<usize>();
        match (line[0], len) {
            (kind @ (b'$' | b'='), Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(len), b"\r\n");
                Ok(Value::Bulk(kind, bytes))
            }
            (kind @ (b'*' | b'~' | b'%' | b'>'), Ok(len)) => {
                let items = (0..if kind == b'%' { len * 2 } else { len }).map(|_| self.try_reply());
                Ok(Value::List(kind, items.collect::<io::Result<_>>()?))
            }
            _ => Ok(Value::Line(line.to_vec())),
        }
    }
}
