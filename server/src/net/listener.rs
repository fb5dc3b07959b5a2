//! The sockets that the server listens on.

use std::net::{Shutdown, SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::{fmt, io, thread};

use socket2::{Domain, Socket, Type};

use super::reception::Reception;
use super::unix_socket::SocketFile;
use crate::admin::StartError;
use crate::clients::Door;
use crate::config::{BindAddress, Config};
use crate::server::Server;

const BACKLOG: i32 = 4096;

pub(super) enum Transport {
    Tcp,
    Tls,
    /// With the path, as CLIENT LIST shows it.
    Unix(Arc<str>),
}

pub(super) struct Listener {
    pub socket: Socket,
    pub door: Door,
    pub transport: Transport,
}

pub struct Listeners {
    file: Option<SocketFile>,
    all: Arc<[Listener]>,
}

impl Listeners {
    pub fn bind(config: &Config, shards: usize) -> Result<Self, StartError> {
        let (network, mut all, mut file) = (&config.network, Vec::new(), None);
        let mut doors = config.cluster.doors(config.port, shards).map_err(StartError::Flag)?;
        if network.tls_port > 0 && doors.iter().any(|(_, door)| matches!(door, Door::Node(_))) {
            return Err(StartError::Flag("--tls-port: the nodes of a cluster have no TLS".into()));
        }
        doors.retain(|_| config.port > 0);
        doors.extend(config.memcached.port().map(|port| (port, Door::Memcached)));
        for &(port, door) in &doors {
            let sockets = listen_on_all(config, port)?;
            all.extend(sockets.map(|socket| Listener { socket, door, transport: Transport::Tcp }));
        }
        if let port @ 1.. = network.tls_port {
            let (sockets, door) = (listen_on_all(config, port)?, Door::Redis);
            all.extend(sockets.map(|socket| Listener { socket, door, transport: Transport::Tls }));
        }
        if !network.unixsocket.is_empty() {
            let path = &network.unixsocket;
            let listen = || {
                let (mode, group) = (network.unixsocketperm, &network.unixsocketgroup);
                let (socket, file) = SocketFile::bind(path.as_ref(), mode, group)?;
                start_listening(socket).map(|socket| (socket, Some(file)))
            };
            let socket;
            (socket, file) = listen().map_err(StartError::cannot(format!("listen on {path:?}")))?;
            let name = path.replace(|it: char| it.is_whitespace() || it.is_control(), "?");
            all.push(Listener {
                socket,
                door: Door::Redis,
                transport: Transport::Unix(name.into()),
            });
        }
        if all.is_empty() {
            return Err(StartError::Flag(
                "nothing to listen on: set --port, --tls-port, --memcached-port or --unixsocket"
                    .into(),
            ));
        }
        Ok(Self { file, all: all.into() })
    }

    pub fn reach_other_machines(&self) -> bool {
        let mut addresses =
            self.all.iter().filter_map(|it| it.socket.local_addr().ok()?.as_socket());
        addresses.any(|address| !address.ip().to_canonical().is_loopback())
    }

    pub fn accept_for(&self, server: &Arc<Server>) -> io::Result<()> {
        let (reception, listeners) = (Reception::new(server.clone()), self.all.clone());
        thread::Builder::new().name("listener".into()).spawn(move || reception.run(&listeners))?;
        Ok(())
    }

    pub fn close(&self) {
        self.file.iter().for_each(SocketFile::remove);
        for listener in self.all.iter() {
            // This ends the reception. If it fails, the process's exit closes the socket.
            let _ = listener.socket.shutdown(Shutdown::Both);
        }
    }
}

impl fmt::Display for Listeners {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.all.iter().map(Listener::name).collect();
        f.write_str(&names.join(", "))
    }
}

impl Listener {
    fn name(&self) -> String {
        let address = self.socket.local_addr().ok().and_then(|it| it.as_socket());
        let address = address.map(|it| it.to_string()).unwrap_or_default();
        match (&self.transport, self.door) {
            (Transport::Unix(path), _) => path.to_string(),
            (Transport::Tls, _) => format!("{address} (TLS)"),
            (Transport::Tcp, Door::Memcached) => format!("{address} (memcached)"),
            (Transport::Tcp, _) => address,
        }
    }
}

fn listen_on_all(config: &Config, port: u16) -> Result<impl Iterator<Item = Socket>, StartError> {
    let mut sockets = Vec::new();
    for address in &config.bind {
        match bind(address, port).and_then(|(_, socket)| start_listening(socket)) {
            Ok(socket) => sockets.push(socket),
            Err(error) if address.is_dispensable(&error) => {
                tracing::warn!("not listening on {:?} port {port}: {error}", address.host());
            }
            Err(error) => {
                let action = format!("listen on {} port {port}", address.host());
                return Err(StartError::cannot(action)(error));
            }
        }
    }
    // Accepted sockets inherit the mark.
    if let mark @ 1.. = config.network.socket_mark_id {
        let marked = sockets.iter().try_for_each(|socket| socket.set_mark(mark));
        marked.map_err(StartError::cannot("set --socket-mark-id"))?;
    }
    if sockets.is_empty() {
        return Err(StartError::Flag("none of the --bind addresses is available".into()));
    }
    Ok(sockets.into_iter())
}

/// A listener whose `accept` blocks, for a port that has a thread of its own.
pub fn listen(address: &BindAddress, port: u16) -> io::Result<(SocketAddr, Arc<TcpListener>)> {
    let (address, socket) = bind(address, port)?;
    socket.listen(BACKLOG)?;
    Ok((address, Arc::new(socket.into())))
}

fn bind(address: &BindAddress, port: u16) -> io::Result<(SocketAddr, Socket)> {
    // Like Redis, take a name's IPv4 address if it has one.
    let address = (address.host(), port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // Not SO_REUSEPORT, which would let a second server share the port unnoticed.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit this.
    socket.set_nodelay(true)?;
    socket.bind(&address.into())?;
    Ok((address, socket))
}

fn start_listening(socket: Socket) -> io::Result<Socket> {
    // One thread serves all listeners, and a client may be gone by the time that it is accepted.
    socket.set_nonblocking(true)?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}
