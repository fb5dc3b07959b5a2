//! A server process that ends with its test.

use std::fs::{self, File};
use std::net::TcpListener;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tempfile::TempDir;

use crate::{Client, eventually, peer};

/// Another process may take a free port before the server does.
const ATTEMPTS: usize = 5;
/// In cluster mode each shard has one.
const PORTS_PER_SERVER: u16 = 4;

/// The path of the `shale` under test.
pub fn binary() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
        std::env::var_os("SHALE_BINARY").map(PathBuf::from).unwrap_or_else(|| {
            let build = ["build", "--quiet", "--package", "shale-server"];
            assert!(Command::new(env!("CARGO")).args(build).status().unwrap().success());
            std::env::current_exe().unwrap().ancestors().nth(3).unwrap().join("debug/shale")
        })
    });
    &BINARY
}

/// The command for a shale with four shards, unless `flags` says otherwise.
pub fn shale(flags: &str) -> Command {
    let backend = std::env::var("SHALE_BACKEND").unwrap_or("auto".into());
    let mut command = Command::new(binary());
    command.args(["--shards", "4", "--io-backend", &backend]).args(flags.split_whitespace());
    command
}

pub fn free_port() -> u16 {
    free_ports(1)
}

/// The first of `count` free ports in a row. They lie below those that the kernel gives to clients,
/// and no other test gets them.
pub fn free_ports(count: u16) -> u16 {
    const PORTS: Range<u32> = 10_000..32_000;
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| (std::process::id() % 22 * 1000).into());
    let next =
        |_| (PORTS.start + NEXT.fetch_add(count.into(), Relaxed) % PORTS.len() as u32) as u16;
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
    PORTS.map(next).find(|&first| (first..first + count).all(is_free)).expect("no port is free")
}

pub struct Server {
    process: Child,
    folder: TempDir,
    pub port: u16,
}

impl Server {
    /// Starts shale with four shards, unless `flags` says otherwise.
    pub fn start(flags: &str) -> Self {
        Self::spawn(|| shale(flags))
    }

    pub fn redis() -> Self {
        Self::spawn(peer::command)
    }

    /// Runs a command with `--port` added, and waits until it says that it is ready.
    pub fn spawn(command: impl Fn() -> Command) -> Self {
        let mut log = String::new();
        for _ in 0..ATTEMPTS {
            let (folder, port, mut command) =
                (TempDir::new().unwrap(), free_ports(PORTS_PER_SERVER), command());
            let file = File::create(folder.path().join("log")).unwrap();
            command.args(["--port", &port.to_string()]).current_dir(&folder);
            let process = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
            let process = process.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
            let (mut server, mut is_ready) = (Self { process, folder, port }, false);
            eventually("the server starts or exits", || {
                is_ready = server.log().to_lowercase().contains("ready to accept connections");
                is_ready || server.process.try_wait().unwrap().is_some()
            });
            if is_ready {
                return server;
            }
            log = server.log();
        }
        panic!("the server did not start: {log}");
    }

    pub fn client(&self) -> Client {
        Client::connect(("127.0.0.1", self.port)).unwrap()
    }

    /// Its working directory.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// A size from the process's status, such as `VmRSS`, in bytes.
    pub fn memory(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.pid());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        // It may have exited already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the server exits", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        }
        self.kill();
    }
}
