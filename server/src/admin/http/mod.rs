//! The admin port.

use std::sync::Arc;

use super::StartError;
use crate::config::Custom;
use crate::server::Server;

/// The admin port.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {}

pub static SETTINGS: &[Custom] = &[];

/// Starts to serve it, if there is one.
pub fn start(_server: &Arc<Server>) -> Result<(), StartError> {
    Ok(())
}
