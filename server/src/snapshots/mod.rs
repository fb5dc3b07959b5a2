//! Writing the dump file.

use std::path::PathBuf;
use std::sync::Arc;

use crate::admin::StartError;
use crate::config::{Config, Custom};
use crate::server::{Saving, Server};

/// Snapshots.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The name of the dump file in --dir
    #[arg(long, value_name = "NAME", default_value = "dump.rdb")]
    pub dbfilename: PathBuf,
}

pub static SETTINGS: &[Custom] = &[];

pub struct Snapshots {}

impl Snapshots {
    pub fn new(_config: &Config) -> Result<Self, String> {
        Ok(Self {})
    }

    /// Its fields in the Persistence section of INFO.
    pub fn info(&self, _server: &Server) -> Vec<(&'static str, String)> {
        vec![("rdb_bgsave_in_progress", "0".into())]
    }
}

/// The main thread's work for each tick.
pub fn tick(_server: &Arc<Server>) {}

/// Goes after the last client has left, and before the SSD tier is saved.
pub fn finish(_server: &Arc<Server>, _saving: Saving) -> Result<(), StartError> {
    Ok(())
}
