//! The times when a connection has requests that may not run yet.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use monoio::io::{CancelableAsyncReadRent, Canceller};

use super::{Connection, End};
use crate::net::output::{OUTPUT_LIMIT, Output};
use crate::net::worker::Worker;
use crate::shard::{Control, Message};

/// A client at the limit that takes nothing for this long is closed.
const STALL_LIMIT: Duration = Duration::from_secs(5);
/// How long CLIENT PAUSE waits for a command that is under way, such as a long script.
const SETTLE_LIMIT: Duration = Duration::from_secs(1);

impl Connection<'_> {
    /// Waits until the client has taken some replies. Reading goes on meanwhile, because a client
    /// that is blocked in a write would never get to its own read.
    pub(super) async fn wait_for_client(&mut self) -> Result<(), End> {
        if self.output.backlog() < OUTPUT_LIMIT {
            return Ok(());
        }
        let mut relief = pin!(relief(self.output, self.worker));
        let is_relieved = match self.read_until(relief.as_mut()).await? {
            Some(is_relieved) => is_relieved,
            None => relief.await,
        };
        if is_relieved { Ok(()) } else { Err(self.close_at_output_limit()) }
    }

    /// For requests behind one that blocks, or under a pause. Only a read shows the client's leaving.
    pub(super) async fn wait_while_parked(&mut self) -> Result<(), End> {
        let mut result = Ok(Some(()));
        self.outlet.is_parked.set(true);
        while matches!(result, Ok(Some(())))
            && (self.session.is_blocked(&self.worker.core) || self.session.client.is_paused())
            && !self.outlet.is_cut_off.get()
        {
            result = self.read_until(pin!(self.output.progress.wait())).await;
        }
        self.outlet.is_parked.set(false);
        result?.ok_or(End::Orderly)
    }

    /// Follows a batch under a pause. If this client has begun the pause, its reply waits for the
    /// batches that were under way on any core, so that no write takes effect after it.
    pub(super) async fn settle_pause(&mut self) {
        self.outlet.awaited_by.take();
        if !self.session.client.take_has_paused() {
            return;
        }
        let (token, started) = (Arc::new(()), Instant::now());
        for inbox in &self.worker.server().inboxes {
            inbox.send([Message::Control(Control::Await(token.clone()))]);
        }
        while Arc::strong_count(&token) > 1 && started.elapsed() < SETTLE_LIMIT {
            self.worker.turns.next().await;
            self.outlet.awaited_by.take();
        }
    }

    /// Reads on until `event` ends, or with `None` until the input does.
    async fn read_until<T>(
        &mut self,
        mut event: Pin<&mut impl Future<Output = T>>,
    ) -> Result<Option<T>, End> {
        loop {
            let (canceller, mut outcome) = (Canceller::new(), None);
            self.input.make_room();
            let read = {
                let mut read =
                    pin!(self.socket.cancelable_read(self.input.lend(), canceller.handle()));
                monoio::select! {
                    read = &mut read => read,
                    value = &mut event => {
                        outcome = Some(value);
                        canceller.cancel();
                        // It may have succeeded all the same, and its bytes must not be lost.
                        read.await
                    }
                }
            };
            let read = self.input.restore(read);
            if !self.note_read(read)? || outcome.is_some() {
                return Ok(outcome);
            }
            self.share_the_core().await;
        }
    }
}

/// Ends with true when the backlog is below the limit or no longer matters, or with false when the
/// client has stalled.
async fn relief(output: &Output, worker: &Worker) -> bool {
    let mut last_progress = Instant::now();
    while output.backlog() >= OUTPUT_LIMIT && !output.is_broken() {
        monoio::select! {
            () = output.progress.wait() => last_progress = Instant::now(),
            () = worker.ticks.next() => {}
        }
        if last_progress.elapsed() > STALL_LIMIT {
            return false;
        }
    }
    true
}
