//! The file in which a Redis Cluster node keeps its view of the cluster.
//!
//! Shale cannot join that cluster. Without a slot map it would take all slots for itself, and
//! clients would write to a cluster that the other nodes know nothing of.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use crate::config::{Config, encoding};

const MAX_BYTES: u64 = 16 << 20;

/// Refuses a start without a slot map that would split a Redis cluster.
pub(super) fn check(Config { cluster: flags, dir, .. }: &Config) -> Result<(), String> {
    let path = dir.join(&flags.cluster_config_file);
    let fault = |cause| format!("--cluster-config-file {path:?}: {cause}");
    let text = read(&path).map_err(|cause| fault(cause.to_string()))?;
    let others = other_nodes(&text).map_err(fault)?;
    let Some(first) = others.first() else {
        tracing::info!("without --cluster-machine, this server is a whole cluster with all slots");
        return Ok(());
    };
    Err(fault(format!(
        "it names {} other node(s), such as {first:?}, and Shale cannot join their cluster. Give \
        the slot map with --cluster-machine, or remove the file to have all slots here",
        others.len()
    )))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        // Opening a pipe would wait for ever.
        Ok(it) if !it.is_file() || it.len() > MAX_BYTES => {
            return Err(io::Error::other("it is not a plain file of up to 16 MiB"));
        }
        _ => {}
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    encoding::decode(bytes).map_err(io::Error::other)
}

/// The addresses of the nodes that lack the flag `myself`.
pub fn other_nodes(text: &[u8]) -> Result<Vec<String>, String> {
    let mut others = Vec::new();
    for (number, line) in (1..).zip(encoding::lines(text)) {
        let line = String::from_utf8_lossy(line);
        // A node has its id, address, flags, primary, two times, an epoch and the link's state.
        match line.split_whitespace().take(8).collect::<Vec<_>>()[..] {
            [] | ["vars", ..] => {}
            [_, _, flags, _, _, _, _, _] if flags.split(',').any(|it| it == "myself") => {}
            [_, address, _, _, _, _, _, _] => others
                .push(address.chars().take_while(|it| !"@,".contains(*it)).take(255).collect()),
            _ => return Err(format!("line {number} does not describe a node")),
        }
    }
    Ok(others)
}
