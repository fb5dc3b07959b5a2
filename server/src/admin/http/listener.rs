//! Accepts the admin port's connections, and keeps their number bounded.

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use tracing::{debug, info};

use super::exchange;
use crate::admin::StartError;
use crate::net;
use crate::server::Server;

/// On each address. A newcomer displaces the oldest, so slow clients cannot keep a probe out.
pub const MAX_CONNECTIONS: usize = 16;

/// Starts to serve it, if there is one. It stays open until the process exits.
pub fn start(server: &Arc<Server>) -> Result<(), StartError> {
    let port = server.config.admin.admin_port;
    for address in server.config.bind.iter().filter(|_| port > 0) {
        let (address, listener) = match net::listen(address, port) {
            Ok(bound) => bound,
            Err(error) if address.is_dispensable(&error) => continue,
            Err(error) => {
                let action = format!("listen on {} --admin-port {port}", address.host());
                return Err(StartError::cannot(action)(error));
            }
        };
        let server = server.clone();
        spawn(move || accept(&listener, &server)).map_err(StartError::cannot("start a thread"))?;
        info!("serving /health, /ready and /metrics on {address}");
    }
    Ok(())
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name("admin".into()).spawn(work)
}

fn accept(listener: &TcpListener, server: &Arc<Server>) {
    let mut visitors = VecDeque::<Visitor>::new();
    let mut admit = |socket| {
        visitors.retain(|visitor| !visitor.thread.is_finished());
        if visitors.len() == MAX_CONNECTIONS {
            visitors.pop_front().into_iter().for_each(Visitor::dismiss);
        }
        Visitor::serve(socket, server.clone()).map(|visitor| visitors.push_back(visitor))
    };
    let mut retries = net::Retries::default();
    // Without a free descriptor this fails at once, whether or not a client is there.
    for socket in listener.incoming() {
        socket.and_then(&mut admit).unwrap_or_else(|error| net::recover_from(&error, &mut retries));
    }
}

struct Visitor {
    socket: Weak<TcpStream>,
    thread: JoinHandle<()>,
}

impl Visitor {
    fn serve(socket: TcpStream, server: Arc<Server>) -> io::Result<Self> {
        let owned = Arc::new(socket);
        let socket = Arc::downgrade(&owned);
        let thread = spawn(move || {
            if let Err(error) = exchange::run(&owned, &server) {
                debug!("dropped a client of the admin port: {error}");
            }
        })?;
        Ok(Self { socket, thread })
    }

    fn dismiss(self) {
        // This ends its read or write, and fails only if the connection has ended already.
        let _ = self.socket.upgrade().map(|socket| socket.shutdown(Shutdown::Both));
        drop(self.thread.join());
    }
}
