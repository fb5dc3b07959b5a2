//! The server under test, through its restarts.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::SystemTime;

use shale_tests::{Server, free_port};
use tempfile::TempDir;

use crate::Options;
use crate::fault::{Outcome, ensure};
use crate::plan::Room;

/// The tier's size, as a multiple of `--memory`.
pub const TIER: usize = 6;
/// `maxmemory-clients`, which only a hoarder reaches.
pub const CLIENT_MEMORY: usize = 128 << 20;

pub struct Subject<'a> {
    options: &'a Options,
    pub server: Server,
    pub memcached_port: u16,
    folder: TempDir,
}

impl<'a> Subject<'a> {
    pub fn new(options: &'a Options) -> Self {
        let (folder, memcached_port) = (TempDir::new().expect("a folder can be made"), free_port());
        let server = start(options, &folder, memcached_port, 4);
        println!("port {}", server.port);
        Self { options, server, memcached_port, folder }
    }

    pub fn check_stopped(&mut self) -> Outcome {
        ensure!(self.server.log().ends_with(" stopped\n"), "the server does not finish its stop");
        let status = self.server.wait();
        ensure!(status.success(), "the server stopped with {status}");
        Ok(())
    }

    pub fn restart(&mut self, shards: usize) {
        self.memcached_port = free_port();
        self.server = start(self.options, &self.folder, self.memcached_port, shards);
    }

    /// Changes whenever a snapshot has been completed.
    pub fn dump(&self) -> Option<(u64, SystemTime)> {
        let file = fs::metadata(self.folder.path().join("dump.rdb")).ok()?;
        Some((file.ino(), file.modified().ok()?))
    }
}

/// The `maxmemory` at a start, and between rounds.
pub fn resting_limit(options: &Options) -> usize {
    options.memory().max(*Room::Ample.limits(options).start())
}

pub fn binary(options: &Options) -> PathBuf {
    let beside = || std::env::current_exe().expect("this has a path").with_file_name("shale");
    std::path::absolute(options.binary.clone().unwrap_or_else(beside)).unwrap()
}

fn start(options: &Options, folder: &TempDir, memcached_port: u16, shards: usize) -> Server {
    let tier = if options.ram_only { 0 } else { TIER * options.memory() };
    let flags = format!(
        "--shards {shards} --maxmemory {} --ssd-size {tier} --memcached-port {memcached_port} \
        --maxmemory-clients {CLIENT_MEMORY}",
        resting_limit(options)
    );
    Server::spawn(|| {
        let mut command = Command::new(binary(options));
        command.args(flags.split(' ')).arg("--dir").arg(folder.path()).args(&options.flags);
        command
    })
}
