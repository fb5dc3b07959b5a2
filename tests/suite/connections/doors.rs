//! A server with a listener of each kind, and connections that look alike at all of them.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use shale_tests::{Client, Server, free_port};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Door {
    Tcp,
    Tls,
    Unix,
    Memcached,
}

pub const DOORS: [Door; 4] = [Door::Tcp, Door::Tls, Door::Unix, Door::Memcached];

/// A folder with a certificate, which outlives its servers.
pub struct Home(TempDir);

impl Home {
    pub fn new() -> Self {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=shale \
            -keyout key -out certificate";
        let made = Command::new("openssl").args(request.split(' ')).current_dir(&folder).output();
        assert!(made.unwrap().status.success());
        Self(folder)
    }

    pub fn start(&self, flags: &str) -> Doors {
        let (tls, memcached, sockets) = (free_port(), free_port(), TempDir::new().unwrap());
        let server = Server::start(&format!(
            "--dir {} --unixsocket {}/socket --memcached-port {memcached} --tls-port {tls} \
            --tls-cert-file certificate --tls-key-file key --tls-auth-clients no {flags}",
            self.0.path().display(),
            sockets.path().display(),
        ));
        Doors { server, tls, memcached, sockets }
    }
}

pub struct Doors {
    pub server: Server,
    tls: u16,
    memcached: u16,
    sockets: TempDir,
}

pub struct Link {
    pub requests: Box<dyn Write + Send>,
    pub replies: Replies,
}

pub struct Replies {
    input: BufReader<Box<dyn Read + Send>>,
    /// It speaks TLS for the test.
    proxy: Option<Child>,
}

impl Doors {
    pub fn connect(&self, door: Door) -> Link {
        let link = |requests, input, proxy| Link {
            requests,
            replies: Replies { input: BufReader::new(input), proxy },
        };
        match door {
            Door::Tcp | Door::Memcached => {
                let port = if door == Door::Tcp { self.server.port } else { self.memcached };
                let client = Client::connect(("127.0.0.1", port)).unwrap();
                let half = || Box::new(client.socket().try_clone().unwrap());
                link(half(), half(), None)
            }
            Door::Unix => {
                let socket = UnixStream::connect(self.sockets.path().join("socket")).unwrap();
                let patience = Some(Duration::from_secs(60));
                socket.set_read_timeout(patience).and(socket.set_write_timeout(patience)).unwrap();
                link(Box::new(socket.try_clone().unwrap()), Box::new(socket), None)
            }
            Door::Tls => {
                let mut command = Command::new("openssl");
                command.args([
                    "s_client",
                    "-quiet",
                    "-connect",
                    &format!("127.0.0.1:{}", self.tls),
                ]);
                command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
                let mut proxy = command.spawn().expect("openssl runs");
                let (requests, input) = (proxy.stdin.take().unwrap(), proxy.stdout.take().unwrap());
                link(Box::new(requests), Box::new(input), Some(proxy))
            }
        }
    }
}

impl Link {
    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.requests.write_all(bytes.as_ref()).expect("the server takes the input");
    }
}

impl Replies {
    /// The whole lines until the connection ends.
    pub fn lines(mut self) -> impl Iterator<Item = String> {
        std::iter::from_fn(move || {
            let mut line = String::new();
            let replies = &mut self;
            replies.input.read_line(&mut line).ok()?;
            line.strip_suffix("\r\n").map(String::from)
        })
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        // It may have exited already.
        self.proxy.iter_mut().for_each(|proxy| drop((proxy.kill(), proxy.wait())));
    }
}
