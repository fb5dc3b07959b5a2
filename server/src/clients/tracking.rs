//! Which clients may have which keys in a cache of their own. As in Redis, a key is its name alone,
//! in whatever database.
//!
//! A key is entered while the command that reads it has it, so no later write can miss it. The
//! client hears of that write only after the reply.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};

use ahash::AHashMap;
use shale_engine::internal::{Budget, Key};
use smallvec::SmallVec;

use super::{Client, Sender, lock, read, write};
use crate::config::Tunable;
use crate::protocol::{Reply, Resp};

const STRIPES: usize = 64;
/// The table may take this share of `maxmemory`. Past it, keys are invalidated to make room.
const MEMORY_SHARE: usize = 8;
/// What a key takes besides its name, with its share of the spare slots.
const KEY_OVERHEAD: usize = 96;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum TrackingMode {
    #[default]
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

#[derive(Clone, Default)]
pub struct TrackingOptions {
    pub mode: TrackingMode,
    pub ignores_own_writes: bool,
    /// The client that gets the messages instead.
    pub redirect: Option<i64>,
    /// In order, and none the start of another.
    pub prefixes: Vec<Box<[u8]>>,
}

pub struct Tracker {
    client: Arc<Client>,
    options: RwLock<TrackingOptions>,
    is_on: AtomicBool,
    pub is_redirect_broken: AtomicBool,
}

#[derive(Default)]
struct Stripe {
    readers: AHashMap<Box<[u8]>, SmallVec<[Arc<Tracker>; 1]>>,
    bytes: usize,
}

pub struct Tracking {
    trackers: RwLock<AHashMap<u64, Arc<Tracker>>>,
    count: AtomicUsize,
    broadcasts: RwLock<Vec<Arc<Tracker>>>,
    stripes: [Mutex<Stripe>; STRIPES],
    keys: AtomicUsize,
}

impl Default for Tracking {
    fn default() -> Self {
        Self {
            trackers: RwLock::default(),
            count: AtomicUsize::new(0),
            broadcasts: RwLock::default(),
            stripes: std::array::from_fn(|_| Mutex::default()),
            keys: AtomicUsize::new(0),
        }
    }
}

impl Tracker {
    pub fn options(&self) -> TrackingOptions {
        read(&self.options).clone()
    }

    pub fn mode(&self) -> TrackingMode {
        read(&self.options).mode
    }

    /// `key` is `None` for all keys.
    fn tell(&self, from: Sender<'_>, key: Option<&[u8]>, writer: Option<u64>) {
        let (redirect, is_own) = {
            let options = read(&self.options);
            (options.redirect, options.ignores_own_writes && writer == Some(self.client.id))
        };
        if is_own || !self.is_on.load(SeqCst) {
            return;
        }
        let target = match redirect.map(|id| (id, from.server.clients.find(id))) {
            None => self.client.clone(),
            Some((_, Some(target))) => target,
            Some((id, None)) => return self.report_broken_redirect(from, id),
        };
        target.push(from, |mail: &mut Reply, is_subscriber| {
            let heading: &[&str] = match mail.resp {
                Resp::Three => &["invalidate"],
                Resp::Two if is_subscriber && redirect.is_some() => {
                    &["message", "__redis__:invalidate"]
                }
                Resp::Two => return,
            };
            mail.push(heading.len() + 1);
            heading.iter().for_each(|word| mail.bulk(word));
            match key {
                Some(key) => mail.bulks(1, [key].into_iter()),
                None => mail.null(),
            }
        });
    }

    fn report_broken_redirect(&self, from: Sender<'_>, id: i64) {
        self.is_redirect_broken.store(true, SeqCst);
        self.client.push(from, |mail, _| {
            if mail.resp == Resp::Three {
                mail.push(2);
                mail.bulk("tracking-redir-broken");
                mail.integer(id);
            }
        });
    }
}

impl Tracking {
    /// Turns tracking on for a client, or changes its options. Broadcasting stays as it was.
    pub fn start(&self, client: &Arc<Client>, options: TrackingOptions) -> Arc<Tracker> {
        let mut trackers = write(&self.trackers);
        let tracker = trackers.entry(client.id).or_insert_with(|| {
            let tracker = Arc::new(Tracker {
                client: client.clone(),
                options: RwLock::default(),
                is_on: true.into(),
                is_redirect_broken: false.into(),
            });
            write(&self.broadcasts)
                .extend((options.mode == TrackingMode::Broadcast).then(|| tracker.clone()));
            self.count.fetch_add(1, SeqCst);
            tracker
        });
        *write(&tracker.options) = options;
        tracker.is_redirect_broken.store(false, SeqCst);
        tracker.clone()
    }

    pub fn stop(&self, tracker: &Arc<Tracker>) {
        let mut trackers = write(&self.trackers);
        tracker.is_on.store(false, SeqCst);
        trackers.remove(&tracker.client.id);
        write(&self.broadcasts).retain(|other| !Arc::ptr_eq(other, tracker));
        self.count.store(trackers.len(), SeqCst);
    }

    pub fn of(&self, client: &Client) -> Option<Arc<Tracker>> {
        read(&self.trackers).get(&client.id).cloned()
    }

    #[inline]
    pub fn clients(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub fn keys(&self) -> usize {
        self.keys.load(SeqCst)
    }

    /// Frees a slice of the table, once no client tracks.
    pub fn tick(&self, budget: &Budget) {
        const SLICE: usize = 4096;
        if self.keys() == 0 || self.clients() > 0 {
            return;
        }
        let trackers = read(&self.trackers);
        let mut stripes = self.stripes.iter().map(lock).filter(|it| it.readers.capacity() > 0);
        if let Some(mut stripe) = stripes.next().filter(|_| trackers.is_empty()) {
            let names: Vec<_> = stripe.readers.keys().take(SLICE).cloned().collect();
            names.iter().for_each(|name| drop(self.remove(&mut stripe, name, budget)));
            stripe.readers.shrink_to_fit();
        }
    }

    fn remove(
        &self,
        stripe: &mut Stripe,
        name: &[u8],
        budget: &Budget,
    ) -> SmallVec<[Arc<Tracker>; 1]> {
        let Some(readers) = stripe.readers.remove(name) else { return SmallVec::new() };
        stripe.bytes -= name.len() + KEY_OVERHEAD;
        budget.change_overhead(name.len() + KEY_OVERHEAD, 0);
        self.keys.fetch_sub(1, SeqCst);
        readers
    }
}

impl Sender<'_> {
    pub fn note_read(self, tracker: &Arc<Tracker>, key: Key<'_>) {
        let (tracking, budget) = (&self.server.clients.tracking, &self.server.budget);
        let most = self.server.tunables.get(Tunable::TrackingTableMaxKeys) as usize;
        let mut stripe = lock(&tracking.stripes[key.hash as usize % STRIPES]);
        if let Some(readers) = stripe.readers.get_mut(key.bytes) {
            readers.retain(|other| other.is_on.load(SeqCst) && !Arc::ptr_eq(other, tracker));
            return readers.push(tracker.clone());
        }
        // Two for each new one, so that a lowered limit is reached too.
        for _ in 0..2 {
            let is_full = (1..=tracking.keys()).contains(&most)
                || stripe.bytes > budget.limit() / MEMORY_SHARE / STRIPES;
            let Some(name) = is_full.then(|| stripe.readers.keys().next().cloned()).flatten()
            else {
                break;
            };
            let readers = tracking.remove(&mut stripe, &name, budget);
            readers.iter().for_each(|reader| reader.tell(self, Some(&name), None));
        }
        stripe.bytes += key.bytes.len() + KEY_OVERHEAD;
        budget.change_overhead(0, key.bytes.len() + KEY_OVERHEAD);
        stripe.readers.insert(key.bytes.into(), [tracker.clone()].into());
        tracking.keys.fetch_add(1, SeqCst);
    }

    /// Follows a change to a key, by the client `writer` or by the server.
    pub fn invalidate(self, key: Key<'_>, writer: Option<u64>) {
        let tracking = &self.server.clients.tracking;
        let stripe = &tracking.stripes[key.hash as usize % STRIPES];
        let readers = tracking.remove(&mut lock(stripe), key.bytes, &self.server.budget);
        readers.iter().for_each(|reader| reader.tell(self, Some(key.bytes), writer));
        for tracker in read(&tracking.broadcasts).iter() {
            if read(&tracker.options).prefixes.iter().any(|it| key.bytes.starts_with(it)) {
                tracker.tell(self, Some(key.bytes), writer);
            }
        }
    }

    /// Follows a flush. The table stays, since freeing it at once would hold all shards up.
    pub fn invalidate_all(self) {
        let trackers = read(&self.server.clients.tracking.trackers);
        trackers.values().for_each(|tracker| tracker.tell(self, None, None));
    }
}
