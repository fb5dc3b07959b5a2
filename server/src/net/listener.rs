//! Accepts connections, and gives each to the worker that has the fewest.

use std::io::{self, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, thread};

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::admin::StartError;
use crate::config::{BindAddress, Config};
use crate::server::Server;
use crate::shard::{Control, Message};

const BACKLOG: i32 = 4096;
/// When to start probing a silent peer, as Redis does by default.
const KEEPALIVE: Duration = Duration::from_secs(300);
/// How long to wait for the system to have descriptors or memory again.
const BACK_OFF: Duration = Duration::from_millis(100);

pub struct Listeners(Vec<(SocketAddr, Arc<TcpListener>)>);

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self, StartError> {
        let mut listeners = Vec::new();
        for address in &config.bind {
            match listen(address, config.port) {
                Ok(listener) => listeners.push(listener),
                Err(error) if address.optional && error.kind() != io::ErrorKind::AddrInUse => {
                    tracing::warn!("not listening on {:?}: {error}", address.host());
                }
                Err(error) => {
                    let action = format!("listen on {} port {}", address.host(), config.port);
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
        for (_, listener) in &self.0 {
            let (listener, server) = (listener.clone(), server.clone());
            thread::Builder::new()
                .name("listener".into())
                .spawn(move || accept(&listener, &server))?;
        }
        Ok(())
    }

    pub fn close(&self) {
        for (_, listener) in &self.0 {
            // This ends the accept in flight. If it fails, the process's exit closes the socket.
            let _ = SockRef::from(&**listener).shutdown(Shutdown::Both);
        }
    }
}

impl fmt::Display for Listeners {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: Vec<_> = self.0.iter().map(|(address, _)| address.to_string()).collect();
        f.write_str(&addresses.join(", "))
    }
}

fn listen(address: &BindAddress, port: u16) -> io::Result<(SocketAddr, Arc<TcpListener>)> {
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

fn accept(listener: &TcpListener, server: &Server) {
    for socket in listener.incoming() {
        match socket {
            Ok(socket) => admit(socket, server),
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

fn admit(mut socket: TcpStream, server: &Server) {
    let shard = (0..server.shards())
        .min_by_key(|&shard| server.connections[shard].load(Relaxed))
        .unwrap_or(0);
    // Counted first, so that two listeners cannot both take the last place.
    server.connections[shard].fetch_add(1, Relaxed);
    if server.connected_clients() > server.config.maxclients as usize {
        server.connections[shard].fetch_sub(1, Relaxed);
        server.connections_rejected.fetch_add(1, Relaxed);
        // A new socket has room for this, and the client is dropped either way.
        let _ = socket.write(b"-ERR max number of clients reached\r\n");
        return;
    }
    let id = server.connections_received.fetch_add(1, Relaxed) + 1;
    server.inboxes[shard].send([Message::Control(Control::Client { socket, id })]);
}
