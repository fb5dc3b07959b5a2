//! A session, served as `net` would serve it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Frame, Rig};
use crate::clients::{Door, Mail, Peer};
use crate::protocol::{Reply, Requests};
use crate::shard::{Core, Session};

pub struct Connection<'a> {
    rig: &'a Rig,
    core: &'a Core,
    pub session: Session,
    output: Reply,
}

impl<'a> Connection<'a> {
    pub fn open(rig: &'a Rig, core: usize, door: Door) -> Self {
        let id = rig.server.last_client_id.fetch_add(1, Relaxed) + 1;
        let core = &rig.cores[core % rig.cores.len()];
        let session = Session::new(core, id, Peer { door, ..Peer::default() });
        Self { rig, core, session, output: Reply::default() }
    }

    /// Whether it takes a request now.
    pub fn is_ready(&mut self) -> bool {
        let is_blocked = self.session.is_blocked(self.core);
        if self.session.client.has_mail() {
            let mail = self.session.client.take_mail(&mut self.output);
            self.session.is_closing |= matches!(mail, Mail::Abandoned | Mail::Overflowed);
        }
        !is_blocked && !self.session.is_closing
    }

    /// Runs the requests until one blocks or closes it, and says how many that were.
    pub fn run(&mut self, requests: &Arc<Requests>) -> usize {
        let mut next = 0;
        while next < requests.len() && self.is_ready() {
            if self.session.is_paused {
                self.rig.server.clients.pause.end(self.session.sender());
            }
            next = self.rig.finish(self.session.run(self.core, requests, next, &mut self.output));
            self.session.show_progress();
        }
        next
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output).pieces().collect::<Vec<_>>().concat()
    }

    /// The reply to one request.
    pub fn ask(&mut self, words: &[&[u8]]) -> Frame {
        let mut requests = Requests::default();
        requests.append(words.iter().copied());
        self.run(&Arc::new(requests));
        let mut frames = Frame::read_all(&self.take_output());
        assert_eq!(frames.len(), 1, "{} has the replies {frames:?}", words[0].escape_ascii());
        frames.remove(0)
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.session.stop_waiting(self.core);
        self.session.close();
    }
}
