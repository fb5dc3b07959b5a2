//! BCAST: the prefixes that clients follow, and the written keys that they have yet to hear of.
//!
//! A writer's keys are gathered, on whatever shards it writes them, until its batch ends. They then go
//! out as one message for each prefix, before the batch is answered.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use ahash::AHashMap;

use super::Tracker;
use crate::clients::Sender;
use crate::locks::{lock, read, write};

const STRIPES: usize = 16;
/// A batch that has gathered this much, or for this long, sends what it has and starts over.
const MAX_BYTES: usize = 1 << 20;
const MAX_DELAY: Duration = Duration::from_millis(500);
/// What a gathered key takes besides its name.
const KEY_OVERHEAD: usize = 24;

/// The followers of each prefix, by their clients' ids.
type Prefixes = BTreeMap<Box<[u8]>, AHashMap<u64, Arc<Tracker>>>;
/// By the writing client, or `None` for the server's own changes.
type Writers = AHashMap<Option<u64>, Gathered>;

struct Gathered {
    keys: Vec<Box<[u8]>>,
    bytes: usize,
    since: Instant,
}

#[derive(Default)]
pub struct Broadcasts {
    prefixes: RwLock<Prefixes>,
    prefix_count: AtomicUsize,
    /// A stripe stays locked until its messages are in the mailboxes, and is locked before `prefixes`.
    stripes: [Mutex<Writers>; STRIPES],
    /// How many writers have keys that are not in the mailboxes yet.
    pending: AtomicUsize,
}

/// The prefixes that a key starts with. It takes a search for each, and not a look at all the others.
fn prefixes_of<'a>(prefixes: &'a Prefixes, key: &[u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut rest = Some(key);
    std::iter::from_fn(move || {
        loop {
            let start = rest?;
            let up_to = (Bound::Unbounded, Bound::Included(start));
            let nearest = prefixes.range::<[u8], _>(up_to).next_back()?.0;
            let shared = nearest.iter().zip(start).take_while(|(a, b)| a == b).count();
            if shared == nearest.len() {
                rest = shared.checked_sub(1).map(|len| &start[..len]);
                return Some(&nearest[..]);
            }
            rest = Some(&start[..shared]);
        }
    })
}

impl Broadcasts {
    #[inline]
    pub fn prefix_count(&self) -> usize {
        self.prefix_count.load(SeqCst)
    }

    #[inline]
    fn has_pending(&self) -> bool {
        self.pending.load(SeqCst) > 0
    }

    pub(super) fn subscribe(&self, tracker: &Arc<Tracker>, names: Vec<Box<[u8]>>) {
        let mut prefixes = write(&self.prefixes);
        for name in names {
            prefixes.entry(name).or_default().insert(tracker.client.id, tracker.clone());
        }
        self.prefix_count.store(prefixes.len(), SeqCst);
    }

    pub(super) fn unsubscribe(&self, tracker: &Tracker, names: &[Box<[u8]>]) {
        let mut prefixes = write(&self.prefixes);
        for name in names {
            let Some(followers) = prefixes.get_mut(name) else { continue };
            followers.remove(&tracker.client.id);
            if followers.is_empty() {
                prefixes.remove(name);
            }
        }
        self.prefix_count.store(prefixes.len(), SeqCst);
    }

    fn stripe(&self, writer: Option<u64>) -> &Mutex<Writers> {
        &self.stripes[writer.unwrap_or(0) as usize % STRIPES]
    }

    fn send(&self, from: Sender<'_>, writer: Option<u64>, Gathered { mut keys, .. }: Gathered) {
        keys.sort_unstable();
        keys.dedup();
        let (prefixes, mut messages) = (read(&self.prefixes), BTreeMap::<_, Vec<&[u8]>>::new());
        for key in &keys {
            prefixes_of(&prefixes, key).for_each(|it| messages.entry(it).or_default().push(key));
        }
        for (prefix, keys) in messages {
            prefixes[prefix].values().for_each(|tracker| tracker.tell(from, Some(&keys), writer));
        }
        self.pending.fetch_sub(1, SeqCst);
    }
}

impl Sender<'_> {
    pub(super) fn gather(self, key: &[u8], writer: Option<u64>) {
        let broadcasts = &self.server.clients.tracking.broadcasts;
        if broadcasts.prefix_count() == 0
            || prefixes_of(&read(&broadcasts.prefixes), key).next().is_none()
        {
            return;
        }
        let mut writers = lock(broadcasts.stripe(writer));
        let gathered = writers.entry(writer).or_insert_with(|| {
            broadcasts.pending.fetch_add(1, SeqCst);
            Gathered { keys: Vec::new(), bytes: 0, since: Instant::now() }
        });
        gathered.keys.push(key.into());
        gathered.bytes += key.len() + KEY_OVERHEAD;
        if gathered.bytes >= MAX_BYTES {
            drop(writers);
            self.broadcast(writer);
        }
    }

    /// Tells BCAST clients of the keys that a client, or with `None` the server, has changed so far.
    #[inline]
    pub fn broadcast(self, writer: Option<u64>) {
        if self.server.clients.tracking.broadcasts.has_pending() {
            self.send_gathered(writer);
        }
    }

    #[inline(never)]
    fn send_gathered(self, writer: Option<u64>) {
        let broadcasts = &self.server.clients.tracking.broadcasts;
        let mut writers = lock(broadcasts.stripe(writer));
        if let Some(gathered) = writers.remove(&writer) {
            broadcasts.send(self, writer, gathered);
        }
    }

    /// The same for all writers, whether their batches have ended or not.
    pub fn broadcast_all(self) {
        self.broadcast_from_age(Duration::ZERO);
    }

    /// The same for those whose batches are held up on one shard, while their other writes show.
    pub(super) fn broadcast_overdue(self) {
        self.broadcast_from_age(MAX_DELAY);
    }

    fn broadcast_from_age(self, age: Duration) {
        let broadcasts = &self.server.clients.tracking.broadcasts;
        if !broadcasts.has_pending() {
            return;
        }
        for mut writers in broadcasts.stripes.iter().map(lock) {
            for (writer, gathered) in writers.extract_if(|_, it| it.since.elapsed() >= age) {
                broadcasts.send(self, writer, gathered);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    use super::*;

    proptest::proptest! {
        #[test]
        fn a_key_finds_just_the_prefixes_that_it_starts_with(
            names in vec(vec(0..3u8, 0..5), 0..30),
            key in vec(0..3u8, 0..6),
        ) {
            let prefixes: Prefixes = names.into_iter().map(|it| (it.into(), AHashMap::new())).collect();
            let expected = prefixes.keys().rev().map(|it| &it[..]).filter(|it| key.starts_with(it));
            assert!(prefixes_of(&prefixes, &key).eq(expected));
        }
    }
}
