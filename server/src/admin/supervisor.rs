//! Tells whoever started the server how it is doing: systemd, or the process that it forked from.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tracing::warn;

use super::StartError;
use crate::config::{Config, Supervised};
use crate::sys;

const SEND_LIMIT: Duration = Duration::from_secs(5);

pub enum Supervisor {
    Nobody,
    Systemd(UnixDatagram, SocketAddr),
    /// It waits at the terminal for a byte, or for this process to exit.
    Parent(PipeWriter),
}

impl Supervisor {
    /// Forks if the server is to be a daemon, so it goes before any thread. Only the child returns.
    pub fn find(config: &Config) -> Result<Self, StartError> {
        let socket = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty());
        match (config.process.supervised, socket) {
            (Supervised::Systemd | Supervised::Auto, Some(name)) => {
                let action = format!("use NOTIFY_SOCKET {name:?}");
                return Self::systemd(&name).map_err(StartError::cannot(action));
            }
            (Supervised::Systemd, None) => {
                warn!("supervised is systemd, but NOTIFY_SOCKET is not set")
            }
            (Supervised::Upstart, _) => warn!("supervised is upstart, which Shale does not signal"),
            _ => {}
        }
        if !config.process.daemonize {
            return Ok(Self::Nobody);
        }
        Self::fork().map_err(StartError::cannot("daemonize"))
    }

    fn systemd(name: &OsStr) -> io::Result<Self> {
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(SEND_LIMIT))?;
        Ok(Self::Systemd(socket, address))
    }

    fn fork() -> io::Result<Self> {
        let (mut news, parent) = io::pipe()?;
        let Some(child) = sys::fork_session()? else { return Ok(Self::Parent(parent)) };
        drop(parent);
        if news.read_exact(&mut [0]).is_ok() {
            std::process::exit(0);
        }
        // The child still had the terminal, and has said why it stopped unless it was killed.
        let status = child.wait()?;
        let code =
            status.code().ok_or_else(|| io::Error::other(format!("it ended by {status}")))?;
        std::process::exit(code)
    }

    pub fn loading(&self) {
        self.notify("STATUS=Loading\n");
    }

    pub fn ready(&mut self) {
        self.notify("STATUS=Ready to accept connections\nREADY=1\n");
        if let Self::Parent(parent) = self {
            let nowhere = File::options().read(true).write(true).open("/dev/null");
            if let Err(error) = nowhere.and_then(|file| sys::replace_standard_streams(&file)) {
                warn!("cannot let go of the terminal: {error}");
            }
            // The parent may have been interrupted.
            let _ = parent.write_all(&[0]);
            *self = Self::Nobody;
        }
    }

    pub fn stopping(&self) {
        self.notify("STATUS=Stopping\nSTOPPING=1\n");
    }

    fn notify(&self, state: &str) {
        if let Self::Systemd(socket, address) = self
            && let Err(error) = socket.send_to_addr(state.as_bytes(), address)
        {
            warn!("cannot notify systemd: {error}");
        }
    }
}
