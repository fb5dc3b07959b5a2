//! How memcached's requests enter a batch, and its delayed flush.

use super::batch::{Batch, Offer, is_pressed};
use super::{Core, Session};
use crate::memcached::{Fault, Intent};
use crate::protocol::Requests;

impl Batch {
    /// [`Batch::offer`] for the request with this number. A batch's replies are all sent or all
    /// dropped, so `noreply` holds for errors too, wherever they arise.
    pub(super) fn offer_memcached(
        &mut self,
        session: &mut Session,
        requests: &Requests,
        number: usize,
    ) -> Offer {
        let (Intent { verb, is_quiet }, range) = (requests.intents[number], requests.range(number));
        if is_quiet != session.is_muted && !self.is_empty() {
            return Offer::Later;
        }
        session.is_muted = is_quiet;
        let command = match verb {
            Ok(verb) => verb.command(),
            Err(fault) => return self.reject(session, fault, requests.arg(range.start)),
        };
        session.last_command = Some(command);
        if session.is_screened {
            self.screen(session, command, requests, range)
        } else if self.may_free && is_pressed(session, command, requests.args(range.clone())) {
            Offer::Later
        } else {
            self.add(session, command, requests, range, false)
        }
    }

    #[cold]
    fn reject(&mut self, session: &mut Session, fault: Fault, input: &[u8]) -> Offer {
        session.stats().note_error(fault.line().as_bytes());
        if fault.is_fatal() {
            tracing::debug!("closed memcached client {}: {fault:?}", session.client.id);
            session.is_closing = true;
        }
        self.answer(|own| fault.write(input, own))
    }
}

impl Core {
    /// Whether this core must now call [`Core::flush_as_delayed`].
    pub fn takes_delayed_flush(&self) -> bool {
        self.server.memcached.delayed_flush.take_if_due(self.now())
    }

    pub async fn flush_as_delayed(&self) {
        if self.on_all_keys(true, None, |db| db.flush([0])).await.is_err() {
            self.server.memcached.delayed_flush.put_back();
        }
    }
}
