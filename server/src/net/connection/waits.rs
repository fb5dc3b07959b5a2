//! The times when a connection has requests that may not run yet.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use monoio::io::{CancelableAsyncReadRent, Canceller};

use super::{Connection, End};
use crate::clients::Activity;
use crate::net::outlet::Outlet;
use crate::net::output::OUTPUT_LIMIT;
use crate::net::retry::Retries;
use crate::net::worker::Worker;
use crate::shard::{Control, Message};

/// A client at the limit that neither takes nor sends anything for this long is closed.
const STALL_LIMIT: Duration = Duration::from_secs(5);
/// How long CLIENT PAUSE waits for a command that is under way, such as a long script.
const SETTLE_LIMIT: Duration = Duration::from_secs(1);
/// For so long it looks again each turn, and then at each tick.
const BRIEF_SETTLING: Duration = Duration::from_millis(2);

impl Connection<'_> {
    /// Waits until the client has taken some replies. Reading goes on meanwhile, because a client
    /// that is blocked in a write would never get to its own read.
    pub(super) async fn wait_for_client(&mut self) -> Result<(), End> {
        if self.output.backlog() < OUTPUT_LIMIT {
            return Ok(());
        }
        let client = self.session.client.clone();
        let mut relief = pin!(relief(self.outlet, &client.activity, self.worker));
        let is_relieved = match self.read_until(relief.as_mut()).await {
            Err(End::OfInput) => relief.await,
            outcome => outcome?,
        };
        if is_relieved { Ok(()) } else { Err(self.close_at_output_limit()) }
    }

    /// For requests behind one that blocks, or under a pause. Only a read shows the client's leaving.
    pub(super) async fn wait_while_parked(&mut self) -> Result<(), End> {
        let mut result = Ok(());
        self.outlet.is_parked.set(true);
        while result.is_ok()
            && (self.session.is_blocked(&self.worker.core) || self.session.client.is_paused())
        {
            result = match self.outlet.is_ending.get() {
                true => Err(End::Orderly),
                false => self.read_until(pin!(self.output.progress.wait())).await,
            };
        }
        self.outlet.is_parked.set(false);
        result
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
            match started.elapsed() < BRIEF_SETTLING {
                true => self.worker.turns.next().await,
                false => self.worker.ticks.next().await,
            }
            self.outlet.awaited_by.take();
        }
    }

    /// Reads on until `event` ends. The end of the input counts only before that.
    async fn read_until<T>(
        &mut self,
        mut event: Pin<&mut impl Future<Output = T>>,
    ) -> Result<T, End> {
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
            match (self.input.restore(read), &outcome) {
                (Ok(0), Some(_)) => {}
                (Ok(len), _) => self.note_read(len)?,
                (Err(error), Some(_)) if Retries::suit(&error) => {}
                (Err(error), _) => self.recover(error).await?,
            }
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
            self.share_the_core().await;
        }
    }
}

/// Ends with true when the backlog is below the limit or no longer matters, or with false when the
/// client has stalled.
async fn relief(outlet: &Outlet, activity: &Activity, worker: &Worker) -> bool {
    let (output, mut last_progress) = (&outlet.output, Instant::now());
    // A write ends only once the socket has much room, so the kernel sees a slow reader sooner.
    let look = || (output.backlog(), outlet.undelivered_bytes(), activity.input.get());
    let mut seen = look();
    while output.backlog() >= OUTPUT_LIMIT && !output.is_broken() && !outlet.is_cut_off.get() {
        monoio::select! {
            () = output.progress.wait() => {}
            () = worker.ticks.next() => {}
        }
        // Many clients send a whole pipeline before they read. One whose input is still in the
        // socket may be blocked in a write, and is waiting for this worker.
        let now = look();
        if std::mem::replace(&mut seen, now) != now || outlet.unread_bytes() > 0 {
            last_progress = Instant::now();
        } else if last_progress.elapsed() > STALL_LIMIT {
            return false;
        }
    }
    true
}
