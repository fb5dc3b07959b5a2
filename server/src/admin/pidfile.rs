//! The file that holds the process's id.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use tracing::warn;

/// Removes the file when it is dropped.
pub struct Pidfile(PathBuf);

fn content() -> String {
    format!("{}\n", std::process::id())
}

impl Pidfile {
    /// As in Redis a failure is only a warning: stock files name a folder that only root may write.
    pub fn create(path: &Path) -> Option<Self> {
        if path.as_os_str().is_empty() {
            return None;
        }
        let written = fs::write(path, content());
        written.inspect_err(|error| warn!("cannot write --pidfile {path:?}: {error}")).ok()?;
        path.is_file().then(|| Self(path.to_owned()))
    }
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        // A successor may have written its own id there while this process was saving.
        let mut found = String::new();
        let read = File::open(&self.0).and_then(|file| file.take(32).read_to_string(&mut found));
        if read.is_ok()
            && found == content()
            && let Err(error) = fs::remove_file(&self.0)
        {
            warn!("cannot remove --pidfile {:?}: {error}", self.0);
        }
    }
}
