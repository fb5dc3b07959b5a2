//! Shale: a cache server that Redis clients use unchanged.
//!
//! ```text
//!  main thread ── ticks, stop ──┐           ┌── new clients ── the accepting thread
//!                               ▼           ▼
//!  ┌─ worker 0, pinned ────────────┐     ┌─ worker 1, pinned ────────────┐
//!  │ net       connections         │     │ net       connections         │
//!  │ protocol  bytes ⇄ requests    │     │ protocol                      │
//!  │ shard     batch ─▶ inbox ─────┼─────┼▶ inbox ─▶ executor            │
//!  │ commands  run on a keyspace   │◀────┼── replies                     │
//!  │ engine    the shard's items   │     │ engine                        │
//!  └───────────────────────────────┘     └───────────────────────────────┘
//! ```
//!
//! To follow a request, start in `net/connection/mod.rs`, and go on by the table in `shard/mod.rs` to
//! `commands/strings.rs`. Only `net` knows of sockets and the runtime.

mod acl;
mod admin;
mod clients;
mod cluster;
mod commands;
mod config;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod loading;
mod locks;
mod memcached;
mod net;
mod protocol;
mod rdb;
mod scripts;
mod server;
mod shard;
mod snapshots;
mod stats;
mod sys;

use std::io::{self, Write};
use std::process::ExitCode;

fn main() -> ExitCode {
    #[cfg(fuzzing)]
    if let Ok(target) = std::env::var("SHALE_FUZZ") {
        return fuzz::run(&target);
    }
    let config = config::Config::from_args(std::env::args_os());
    match config
        .inspect(|it| commands::table::names::put_in_force(&it.rename_command))
        .and_then(admin::run)
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let cause = error.to_string().replace(char::is_control, " ");
            // `eprintln!` would panic if the cause is a full disk, and standard error is on it too.
            let _ = writeln!(io::stderr(), "shale: {cause}");
            ExitCode::FAILURE
        }
    }
}
