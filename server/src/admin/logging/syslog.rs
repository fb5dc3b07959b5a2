//! A copy of the log for the syslog daemon, a datagram for each line.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use crate::config::{Config, Facility};

pub struct Syslog {
    /// Not connected, so that it outlasts a restart of the daemon.
    socket: UnixDatagram,
    path: PathBuf,
    ident: String,
    facility: Facility,
}

impl Syslog {
    pub fn new(Config { process, .. }: &Config) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        // A daemon that has fallen behind costs lines, and holds up no shard.
        socket.set_nonblocking(true)?;
        let (path, ident) = (process.syslog_socket.clone(), process.syslog_ident.clone());
        Ok(Self { socket, path, ident, facility: process.syslog_facility })
    }
}

pub struct Line<'a> {
    syslog: &'a Syslog,
    severity: libc::c_int,
}

impl<'a> MakeWriter<'a> for Syslog {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line { syslog: self, severity: libc::LOG_NOTICE }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Line<'a> {
        let severity = match *event.level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            Level::INFO => libc::LOG_NOTICE,
            Level::DEBUG => libc::LOG_INFO,
            Level::TRACE => libc::LOG_DEBUG,
        };
        Line { syslog: self, severity }
    }
}

impl Write for Line<'_> {
    /// Takes a whole event. The daemon adds the time.
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let Syslog { socket, path, ident, facility } = self.syslog;
        let (priority, pid) = (*facility as libc::c_int * 8 + self.severity, std::process::id());
        let line = format!("<{priority}>{ident}[{pid}]: {}", String::from_utf8_lossy(event).trim());
        socket.send_to(line.replace(char::is_control, " ").as_bytes(), path)?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
