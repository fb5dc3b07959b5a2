//! The clients' part of a stop. Nothing is saved until no request can run any more, so the save
//! has every write that was or will be acknowledged.
//!
//! ```text
//! run what has arrived ─▶ save ─▶ wait for clients to take their replies ─▶ exit
//! ```

use std::io;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::StartError;
use super::lifecycle::broadcast;
use crate::net::{DRAIN_LIMIT, Listeners};
use crate::server::Server;
use crate::shard::Control;

const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A script that has not written is killed once it has run for this long, so that the requests
/// behind it have time left.
const SCRIPT_GRACE: Duration = Duration::from_secs(1);
/// How long a save waits for a script that has written, and for any other command.
const WRITING_SCRIPT_LIMIT: Duration = Duration::from_secs(15);
const COMMAND_LIMIT: Duration = Duration::from_secs(60);
/// The least time that clients have to take the last replies.
const LAST_REPLIES: Duration = Duration::from_secs(1);

pub struct Drain<'a> {
    server: &'a Server,
    started: Instant,
    /// When the replies that are still unsent are given up.
    deadline: Instant,
}

impl<'a> Drain<'a> {
    pub fn start(server: &'a Server, listeners: &Listeners) -> Self {
        server.is_draining.store(true, Release);
        listeners.close();
        broadcast(server, || Control::Drain);
        let started = Instant::now();
        Self { server, started, deadline: started + DRAIN_LIMIT }
    }

    /// Waits until no connection runs requests, and says whether it came to that. If not, a
    /// command is half done: with `will_save` that is an error, and without it not worth a long wait.
    pub fn finish_requests(&mut self, will_save: bool) -> Result<bool, StartError> {
        let (server, scripts) = (self.server, &self.server.scripts.running);
        let mut is_late = false;
        while let running @ 1.. = server.clients.running.load(Acquire) {
            let elapsed = self.started.elapsed();
            scripts.kill_older_than(SCRIPT_GRACE);
            let is_only_script = running == 1 && server.scripts.busy().is_some();
            if !will_save && (elapsed >= DRAIN_LIMIT || is_only_script && scripts.has_writer()) {
                self.deadline = self.deadline.min(Instant::now() + LAST_REPLIES);
                return Ok(false);
            }
            if elapsed >= DRAIN_LIMIT && !std::mem::replace(&mut is_late, true) {
                info!(
                    "{running} client(s) still have requests: those that have not begun are dropped"
                );
                scripts.close();
                // SAVE and a large FLUSHDB wait for a snapshot.
                server.snapshots.call_off();
            }
            if elapsed >= WRITING_SCRIPT_LIMIT && scripts.has_writer() {
                return Err(unfinished("a script that has written is still running"));
            }
            if elapsed >= COMMAND_LIMIT {
                return Err(unfinished("a command is still running"));
            }
            self.pause();
        }
        self.deadline = self.deadline.max(Instant::now() + LAST_REPLIES);
        Ok(true)
    }

    /// Returns once all sockets are closed, or their time is up.
    pub fn deliver_replies(self) {
        let server = self.server;
        while let open @ 1.. = server.connected_clients() + server.clients.lingering.load(Acquire) {
            if Instant::now() >= self.deadline {
                return warn!("{open} client(s) did not take their last replies");
            }
            self.pause();
        }
    }

    fn pause(&self) {
        thread::sleep(POLL_INTERVAL);
        broadcast(self.server, || Control::Tick);
    }
}

fn unfinished(cause: &str) -> StartError {
    StartError::cannot("save")(io::Error::other(cause))
}
