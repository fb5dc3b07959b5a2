//! Accepts connections, and gives each to the worker that has the fewest.

use std::io::{self, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, thread};

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::admin::StartError;
use crate::clients::{Arrival, Door};
use crate::config::{BindAddress, Config};
use crate::server::Server;
use crate::shard::{Control, Message};

const BACKLOG: i32 = 4096;
/// When to start probing a silent peer, as Redis does by default.
const KEEPALIVE: Duration = Duration::from_secs(300);
/// How long to wait for the system to have descriptors or memory again.
const BACK_OFF: Duration = Duration::from_millis(100);

pub struct Listeners(Vec<(SocketAddr, Arc<TcpListener>, Door)>);

impl Listeners {
    pub fn bind(config: &Config, shards: usize) -> Result<Self, StartError> {
        let mut doors = config.cluster.doors(config.port, shards).map_err(StartError::Flag)?;
        doors.extend(config.memcached.port().map(|port| (port, Door::Memcached)));
        let mut listeners = Vec::new();
        for (address, &(port, door)) in
            config.bind.iter().flat_map(|it| doors.iter().map(move |door| (it, door)))
        {
            match listen(address, port) {
                Ok((address, listener)) => listeners.push((address, listener, door)),
                Err(error) if address.optional && error.kind() != io::ErrorKind::AddrInUse => {
                    tracing::warn!("not listening on {:?}: {error}", address.host());
                }
                Err(error) => {
                    let action = format!("listen on {} port {port}", address.host());
                    return Err(StartError::cannot(action)(error));
                }
            }
        }
        if listeners.is_empty() {
            return Err(StartError::Flag("none of the --bind addresses is available".into()));
        }
        Ok(Self(listeners))
    }

    pub fn accept_for(&self, server: &Arc<Server>) -> io::Result<()> {
        for (_, listener, door) in &self.0 {
            let (listener, server, door) = (listener.clone(), server.clone(), *door);
            thread::Builder::new()
                .name("listener".into())
                .spawn(move || accept(&listener, door, &server))?;
        }
        Ok(())
    }

    pub fn close(&self) {
        for (_, listener, _) in &self.0 {
            // This ends the accept in flight. If it fails, the process's exit closes the socket.
            let _ = SockRef::from(&**listener).shutdown(Shutdown::Both);
        }
    }
}

impl fmt::Display for Listeners {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: Vec<_> = self.0.iter().map(|(address, ..)| address.to_string()).collect();
        f.write_str(&addresses.join(", "))
    }
}

pub fn listen(address: &BindAddress, port: u16) -> io::Result<(SocketAddr, Arc<TcpListener>)> {
    // Like Redis, take a name's IPv4 address if it has one.
    let address = (address.host(), port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // Not SO_REUSEPORT, which would let a second server share the port unnoticed.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // Accepted sockets inherit these two.
    socket.set_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok((address, Arc::new(socket.into())))
}

fn accept(listener: &TcpListener, door: Door, server: &Server) {
    for socket in listener.incoming() {
        match socket {
            Ok(socket) => admit(socket, door, server),
            Err(error) => match error.raw_os_error() {
                Some(libc::EINVAL) => return,
                Some(libc::ECONNABORTED) => {}
                _ => {
                    tracing::warn!("cannot accept a connection: {error}");
                    thread::sleep(BACK_OFF);
                }
            },
        }
    }
}

fn admit(mut socket: TcpStream, door: Door, server: &Server) {
    let shard = match door {
        Door::Node(shard) => shard,
        _ => (0..server.shards())
            .min_by_key(|&shard| server.connections[shard].load(Relaxed))
            .unwrap_or(0),
    };
    // Counted first, so that two listeners cannot both take the last place.
    server.connections[shard].fetch_add(1, Relaxed);
    if server.connected_clients() > server.config.maxclients as usize {
        server.connections[shard].fetch_sub(1, Relaxed);
        server.connections_rejected.add_shared(1);
        // A new socket has room for this, and the client is dropped either way.
        let _ = socket.write(b"-ERR max number of clients reached\r\n");
        return;
    }
    server.connections_received.add_shared(1);
    let id = server.last_client_id.fetch_add(1, Relaxed) + 1;
    server.inboxes[shard].send([Message::Control(Control::Client(Arrival { socket, id, door }))]);
}
