//! The settings of the listeners.

use crate::config::Custom;

/// The Unix socket and TLS.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {}

pub static SETTINGS: &[Custom] = &[];
