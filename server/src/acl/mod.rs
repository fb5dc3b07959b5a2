//! Users, their passwords and what they may do.

use crate::commands::{Command, Error};
use crate::config::{Config, Custom};
use crate::protocol::Args;
use crate::server::Server;
use crate::shard::Session;

/// Passwords and users.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {}

pub static SETTINGS: &[Custom] = &[];

/// All users.
pub struct Acl {}

impl Acl {
    pub fn new(_config: &Config) -> Result<Self, String> {
        Ok(Self {})
    }

    /// Whether someone on the admin port may see what INFO shows, with a name and password or none.
    pub fn may_observe(&self, _server: &Server, _credentials: Option<(&[u8], &[u8])>) -> bool {
        true
    }

    /// Whether protected mode turns away clients from other machines.
    pub fn is_protected(&self, _server: &Server) -> bool {
        false
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        name == b"default"
    }

    /// Its fields in the Stats section of INFO.
    pub fn info(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    pub fn reset_stats(&self) {}
}

/// Who a client is, as other cores see it.
#[derive(Default)]
pub struct Identity {}

impl Identity {
    pub fn user_name(&self) -> Vec<u8> {
        b"default".into()
    }
}

/// What a session keeps of its user.
#[derive(Default)]
pub struct Access {}

impl Session {
    /// Follows the start of a connection.
    pub fn greet(&mut self) {}

    /// Whether it has yet to authenticate.
    #[inline]
    pub fn is_stranger(&self) -> bool {
        false
    }

    /// Whether it may not simply run every command.
    #[inline]
    pub fn is_restricted(&mut self) -> bool {
        false
    }

    /// Why it may not run a request.
    pub fn denial(&mut self, _command: &Command, _args: Args<'_>) -> Option<Error> {
        None
    }

    pub fn authenticate(&mut self, _user: &[u8], _password: &[u8]) -> Result<(), Error> {
        Ok(())
    }
}
