//! The admin port.

use std::sync::Arc;

use super::StartError;
use super::samples::latency;
use crate::config::Custom;
use crate::server::Server;

/// The admin port.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    pub latency: latency::Tracking,
}

pub static SETTINGS: &[Custom] = &[latency::TRACKING, latency::PERCENTILES];

/// Starts to serve it, if there is one.
pub fn start(_server: &Arc<Server>) -> Result<(), StartError> {
    Ok(())
}
