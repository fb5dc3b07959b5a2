//! The file of the Unix socket.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

/// It is removed when this is dropped.
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    /// A `mode` of 0 leaves it to the umask, and an empty `group` to the kernel. Nobody can
    /// connect before the caller listens.
    pub fn bind(path: &Path, mode: u32, group: &str) -> io::Result<(Socket, Self)> {
        let (address, socket) = (SockAddr::unix(path)?, new_socket()?);
        remove_if_stale(path, &address)?;
        socket.bind(&address)?;
        let file = Self { path: path.into(), identity: identity(&fs::symlink_metadata(path)?) };
        if !group.is_empty() {
            let chown = |id| std::os::unix::fs::lchown(path, None, Some(id));
            let cause = |error| io::Error::other(format!("--unixsocketgroup {group:?}: {error}"));
            crate::sys::group_id(group).and_then(chown).map_err(cause)?;
        }
        if mode != 0 {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        Ok((socket, file))
    }

    /// Leaves alone a file that a successor has put in its place.
    pub fn remove(&self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|it| identity(&it) == self.identity)
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!("cannot remove {:?}: {error}", self.path);
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        self.remove();
    }
}

fn new_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// Removes what a server that was killed has left, and nothing else.
fn remove_if_stale(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(file) = fs::symlink_metadata(path) else { return Ok(()) };
    if !file.file_type().is_socket() {
        return Err(io::Error::other("a file that is not a socket is in its place"));
    }
    match new_socket()?.connect(address) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::other("another process is listening there")),
    }
}
