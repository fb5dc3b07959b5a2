//! The sessions that clients may resume. rustls's own cache has no timeout.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use rustls::server::StoresServerSessions;

use crate::locks::lock;

pub const MAX_SESSIONS: usize = 1_000_000;
/// A session has the client's certificates in it.
const MAX_SESSION_BYTES: usize = 8 << 10;
/// More than one, so that what a burst has left goes away.
const REMOVALS_PER_PUT: usize = 4;

pub struct Sessions {
    capacity: usize,
    lifetime: Duration,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    by_key: AHashMap<Vec<u8>, (Instant, Vec<u8>)>,
    /// The oldest first. Some have been taken since.
    keys: VecDeque<Vec<u8>>,
}

impl Sessions {
    pub fn new(capacity: usize, lifetime: Duration) -> Self {
        let capacity = if capacity == 0 { MAX_SESSIONS } else { capacity };
        Self { capacity, lifetime, contents: Mutex::default() }
    }

    fn if_fresh<'a>(&self, entry: Option<&'a (Instant, Vec<u8>)>) -> Option<&'a Vec<u8>> {
        entry.filter(|(stored, _)| stored.elapsed() < self.lifetime).map(|(_, session)| session)
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, key: Vec<u8>, session: Vec<u8>) -> bool {
        if session.len() > MAX_SESSION_BYTES {
            return false;
        }
        let Contents { by_key, keys } = &mut *lock(&self.contents);
        for _ in 0..REMOVALS_PER_PUT {
            let is_spent = |oldest| self.if_fresh(by_key.get(oldest)).is_none();
            if keys.len() >= self.capacity || keys.front().is_some_and(is_spent) {
                keys.pop_front().inspect(|oldest| drop(by_key.remove(oldest)));
            }
        }
        keys.push_back(key.clone());
        by_key.insert(key, (Instant::now(), session));
        true
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.if_fresh(lock(&self.contents).by_key.get(key)).cloned()
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.if_fresh(lock(&self.contents).by_key.remove(key).as_ref()).cloned()
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Without the secrets.
impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_session_makes_way_and_a_ticket_serves_once() {
        let sessions = Sessions::new(2, Duration::from_secs(300));
        (1..=3).for_each(|n| assert!(sessions.put(vec![n], vec![n * 10])));
        assert_eq!([1, 2, 3].map(|n| sessions.get(&[n])), [None, Some(vec![20]), Some(vec![30])]);
        assert_eq!([2, 2].map(|n| sessions.take(&[n])), [Some(vec![20]), None]);
    }

    #[test]
    fn a_session_past_its_time_is_not_resumed() {
        let sessions = Sessions::new(2, Duration::ZERO);
        sessions.put(vec![1], vec![1]);
        assert_eq!([sessions.get(&[1]), sessions.take(&[1])], [None, None]);
    }
}
