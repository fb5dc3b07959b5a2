//! A server under measurement, and its cost as /proc shows it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, io};

use tempfile::TempDir;

use crate::load::STALL_LIMIT;
use crate::workload::Protocol;

const START_LIMIT: Duration = Duration::from_secs(20);

pub struct Server {
    process: Child,
    pub port: u16,
    pub protocol: Protocol,
    _folder: TempDir,
}

impl Server {
    /// Runs a shell command in an empty folder, and waits until it answers.
    pub fn start(command: &str, cpu: Option<usize>, protocol: Protocol) -> io::Result<Self> {
        let (port, folder) =
            (TcpListener::bind("127.0.0.1:0")?.local_addr()?.port(), TempDir::new()?);
        let pin = cpu.map(|cpu| format!("taskset -c {cpu} ")).unwrap_or_default();
        let program = command.split(' ').next().unwrap_or_default();
        let is_relative = program.contains('/') && !program.starts_with(['/', '~', '$', '\'', '"']);
        let origin = if is_relative { "\"$ORIGIN\"/" } else { "" };
        let line = format!("exec {pin}{origin}{}", command.replace("{port}", &port.to_string()));
        let mut shell = Command::new("sh");
        shell.args(["-c", &line]).env("ORIGIN", std::env::current_dir()?).current_dir(&folder);
        let mut server =
            Self { process: shell.stdout(Stdio::null()).spawn()?, port, protocol, _folder: folder };
        let deadline = Instant::now() + START_LIMIT;
        let (greeting, answer) = match protocol {
            Protocol::Resp => ("PING", "+PONG"),
            Protocol::Memcached => ("get key", "END"),
        };
        while !server.ask(greeting).is_ok_and(|reply| reply.starts_with(answer)) {
            if server.process.try_wait()?.is_some() || Instant::now() > deadline {
                return Err(io::Error::other(format!("did not start: {command}")));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(server)
    }

    /// The time that all its threads have run for, in user space and in the kernel.
    pub fn cpu_nanos(&self) -> io::Result<u64> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.id()))?;
        threads
            .map(|thread| first_number(&fs::read_to_string(thread?.path().join("schedstat"))?))
            .sum()
    }

    /// The reply to one command, on a connection of its own.
    pub fn ask(&self, command: &str) -> io::Result<String> {
        let (mut socket, mut reply) =
            (TcpStream::connect(("127.0.0.1", self.port))?, String::new());
        socket.write_all(format!("{command}\r\nquit\r\n").as_bytes())?;
        socket.read_to_string(&mut reply)?;
        Ok(reply)
    }

    /// Fails unless the reply to a command starts with that line.
    pub fn expect(&self, command: &str, line: &str) -> io::Result<()> {
        match self.ask(command)?.lines().next().unwrap_or_default() {
            reply if reply == line => Ok(()),
            reply => Err(io::Error::other(format!("{command} gave {reply} instead of {line}"))),
        }
    }

    /// Repeats a command until its reply contains the text.
    pub fn await_reply(&self, command: &str, text: &str) -> io::Result<()> {
        let deadline = Instant::now() + STALL_LIMIT;
        while !self.ask(command)?.contains(text) {
            if Instant::now() > deadline {
                return Err(io::Error::other(format!("{command} never gave {text:?}")));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// A number from INFO.
    pub fn info(&self, field: &str) -> io::Result<f64> {
        Ok(number_after(&self.ask("INFO")?, &format!("\n{field}:"))? as f64)
    }

    /// How much some fields of INFO grow while `action` runs.
    pub fn info_growth<const N: usize, T>(
        &self,
        fields: [&str; N],
        action: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<[f64; N]> {
        let mut growth = [0.0; N];
        for (growth, field) in growth.iter_mut().zip(fields) {
            *growth = -self.info(field)?;
        }
        action()?;
        for (growth, field) in growth.iter_mut().zip(fields) {
            *growth += self.info(field)?;
        }
        Ok(growth)
    }

    pub fn shut_down(mut self) -> io::Result<()> {
        self.ask("SHUTDOWN")?;
        if self.process.wait()?.success() {
            Ok(())
        } else {
            Err(io::Error::other("the server failed to stop"))
        }
    }

    pub fn resident_bytes(&self) -> io::Result<u64> {
        self.status_bytes("VmRSS:")
    }

    pub fn peak_resident_bytes(&self) -> io::Result<u64> {
        self.status_bytes("VmHWM:")
    }

    fn status_bytes(&self, label: &str) -> io::Result<u64> {
        Ok(number_after(
            &fs::read_to_string(format!("/proc/{}/status", self.process.id()))?,
            label,
        )? << 10)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It may have exited already.
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn first_number(text: &str) -> io::Result<u64> {
    text.split_whitespace().next().unwrap_or_default().parse().map_err(io::Error::other)
}

fn number_after(text: &str, label: &str) -> io::Result<u64> {
    first_number(text.split(label).nth(1).unwrap_or_default())
}
