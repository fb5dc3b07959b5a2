//! Starts servers on loopback and talks to them.
//!
//! | Variable | Effect |
//! | --- | --- |
//! | `SHALE_BINARY` | The server to test. By default the debug build is brought up to date. |
//! | `SHALE_BACKEND` | Its `--io-backend`. |
//! | `REDIS_SERVER` | The [`peer`] to compare with. By default the one on the path. |

mod client;
pub mod peer;
mod program;
mod server;

use std::time::{Duration, Instant};

pub use client::{Client, Value, encode};
pub use program::{Program, application, run, run_to_its_end, tool};
pub use server::{Server, binary, free_port, free_ports, shale};

/// How long anything may take before a test gives up on it.
const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
