//! A server under caps, and ways to talk to it that take requests and replies of any size.

use std::cell::Cell;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::ops::Deref;
use std::process::Command;

use shale_tests::{Client, Program, Server, encode, eventually, free_port, free_ports, run, shale};

use super::{GIB, KIB};

/// What ends an outcome if the server has closed the connection.
pub const CLOSED: &str = "(closed)";
pub const READY: &str = "ready to accept connections";
/// How much is kept from each end of a long outcome.
const KEPT: usize = KIB;

fn prlimit(address_space: usize) -> Command {
    let mut command = Command::new("prlimit");
    command.args([&format!("--as={address_space}"), "--cpu=180", "--core=0"]);
    command
}

pub struct Subject {
    server: Server,
    pub memcached_port: u16,
    pub admin_port: u16,
}

impl Deref for Subject {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Subject {
    pub fn small(flags: &str) -> Self {
        Self::start(GIB, &format!("--maxmemory 32mb {flags}"))
    }

    pub fn large(flags: &str) -> Self {
        Self::start(7 * GIB, &format!("--maxmemory 512mb {flags}"))
    }

    /// It may map `room` more bytes. The cap comes after the start, or
    /// the shards would reserve half of it and never use that.
    pub fn start(room: usize, flags: &str) -> Self {
        let port = Cell::new(0);
        let server = Server::spawn(|| {
            port.set(free_ports(2));
            let ports = format!("--memcached-port {} --admin-port {}", port.get(), port.get() + 1);
            shale(&format!("--shards 2 {ports} {flags}"))
        });
        run(prlimit(server.memory("VmSize") + room).arg(format!("--pid={}", server.pid())));
        Self { server, memcached_port: port.get(), admin_port: port.get() + 1 }
    }

    /// Starts another in the same folder, and gives its log in lower case.
    pub fn sibling(&self, flags: &str) -> (Program, String) {
        self.sibling_within(2 * GIB, flags)
    }

    pub fn sibling_within(&self, address_space: usize, flags: &str) -> (Program, String) {
        let inner = shale(&format!("--shards 2 --maxmemory 32mb {flags}"));
        let mut command = prlimit(address_space);
        command.arg(inner.get_program()).args(inner.get_args());
        command.args(["--port", &free_port().to_string()]).current_dir(self.folder());
        let mut program = Program::start(&mut command);
        let log = |program: &Program| program.output().concat().to_lowercase();
        eventually("it starts or exits", || program.has_exited() || log(&program).contains(READY));
        let log = log(&program);
        (program, log)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder().join(name), content).unwrap();
    }

    /// The replies to some requests on a new connection.
    pub fn send(&self, mut input: Vec<u8>) -> String {
        input.extend(b"PING open\r\n");
        let output = exchange(self.port, &input);
        if output.ends_with("open\r\n") { output } else { output + CLOSED }
    }

    pub fn call<W: AsRef<[u8]>>(&self, words: impl IntoIterator<Item = W>) -> String {
        self.send(encode(words))
    }

    /// Runs a command whose words are separated by spaces.
    pub fn run(&self, command: &str) -> String {
        self.call(command.split(' '))
    }

    /// Uses both shards, and leaves them empty.
    pub fn assert_serves(&self) {
        let commands = ["AUTH default secret", "MSET a 1 b 2", "MGET a b", "FLUSHALL"];
        assert_eq!(self.client().pipeline(commands), ["+OK", "+OK", "*[1, 2]", "+OK"]);
    }
}

pub fn text(len: usize) -> String {
    "x".repeat(len)
}

/// Sends all the input, and gives both ends of all that comes back.
pub fn exchange(port: u16, input: &[u8]) -> String {
    let client = Client::connect(("127.0.0.1", port)).unwrap();
    // The server may close it halfway.
    let _ = client.socket().write_all(input);
    let _ = client.socket().shutdown(Shutdown::Write);
    last_words(&client)
}

/// Both ends of all that comes until the server closes the connection.
pub fn last_words(client: &Client) -> String {
    let (mut output, mut buffer) = (Vec::new(), vec![0; 256 * KIB]);
    loop {
        match client.socket().read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("it stayed open"),
            Ok(0) | Err(_) => return String::from_utf8_lossy(&output).into(),
            Ok(len) => output.extend_from_slice(&buffer[..len]),
        }
        if output.len() > 2 * KEPT {
            output = [&output[..KEPT], &output[output.len() - KEPT..]].concat();
        }
    }
}

/// For a limit on time: stays silent for so many milliseconds, or until the server has something to
/// say, and tells whether it had.
pub fn wait_for(client: &Client, millis: usize) -> bool {
    let socket = client.socket();
    let patience = socket.read_timeout().unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_millis(millis as u64))).unwrap();
    let is_silent = socket.peek(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
    socket.set_read_timeout(patience).unwrap();
    !is_silent
}

/// For text that may be cut short: whether `shown` has a run of `len` filler bytes.
pub fn whole_or_cut(shown: &str, len: usize) -> String {
    let longest = shown.split(|letter| letter != 'x').map(str::len).max().unwrap_or(0);
    if longest == len { "whole".into() } else { format!("cut to {longest}") }
}
