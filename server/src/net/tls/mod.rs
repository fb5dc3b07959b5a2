//! TLS through rustls. Its settings hold from a connection's start, so a change spares those that exist.

mod certificate;
mod chain;
mod channel;
mod files;
mod names;
mod policy;
mod sessions;
mod signature;
mod verifier;

use std::sync::{Arc, RwLock};

#[cfg(any(test, fuzzing))]
pub use certificate::Certificate;
pub use channel::Channel;
use files::Credentials;
pub use files::Files;
pub use policy::{Policy, parse};
use rustls::{ServerConfig, ServerConnection};

use crate::config::{Commit, Config};
use crate::locks::{read, write};

pub struct Tls {
    /// `None` without a port for TLS.
    files: Option<Files>,
    state: RwLock<State>,
}

#[derive(Clone)]
struct State {
    policy: Policy,
    credentials: Option<Credentials>,
    /// Made of the other two.
    config: Option<Arc<ServerConfig>>,
}

impl State {
    /// After a change. The sessions so far are forgotten, since they may no longer be allowed.
    fn rebuilt(mut self) -> Result<Self, String> {
        let config = self.credentials.as_ref().map(|it| self.policy.build(it)).transpose()?;
        self.config = config.map(Arc::new);
        Ok(self)
    }
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, String> {
        let flags = &config.network;
        let files = (flags.tls_port > 0).then(|| flags.files.clone());
        let credentials = files.as_ref().map(Files::read).transpose()?;
        let state = State { policy: flags.policy.clone(), credentials, config: None };
        Ok(Self { files, state: RwLock::new(state.rebuilt()?) })
    }

    /// The server's side of a new connection.
    pub(super) fn accept(&self) -> Result<ServerConnection, rustls::Error> {
        let config = read(&self.state).config.clone();
        ServerConnection::new(config.ok_or(rustls::Error::General("TLS is off".into()))?)
    }

    pub(super) fn policy(&self) -> Policy {
        read(&self.state).policy.clone()
    }

    pub(super) fn prepare_change(
        &self,
        change: impl Fn(&mut Policy) + 'static,
    ) -> Result<Commit, String> {
        self.prepare(move |state| change(&mut state.policy))
    }

    pub(super) fn prepare_reload(&self) -> Result<Commit, String> {
        let credentials = self.files.as_ref().map(Files::read).transpose().map_err(unable)?;
        self.prepare(move |state| state.credentials.clone_from(&credentials))
    }

    /// Tries a change on a copy. The commit makes it anew, on top of others in the same command.
    fn prepare(&self, change: impl Fn(&mut State) + 'static) -> Result<Commit, String> {
        let changed = move |mut state: State| {
            change(&mut state);
            state.rebuilt()
        };
        changed(read(&self.state).clone()).map_err(unable)?;
        Ok(Box::new(move |server| {
            let mut state = write(&server.tls.state);
            match changed(state.clone()) {
                Ok(new) => *state = new,
                Err(cause) => tracing::warn!("{}", unable(cause)),
            }
        }))
    }
}

fn unable(cause: String) -> String {
    format!("Unable to update TLS configuration: {cause}")
}
