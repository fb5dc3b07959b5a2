//! Which clients may have which keys in a cache of their own. As in Redis, a key is its name alone,
//! in whatever database.
//!
//! A key is entered while the command that reads it has it, so no later write can miss it. The
//! client hears of that write only after the reply.

mod broadcasts;
mod table;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

use ahash::AHashMap;
use broadcasts::Broadcasts;
use shale_engine::internal::Key;
use table::Table;

use super::{Client, Sender, read, write};
use crate::protocol::{Reply, Resp};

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
    /// The bytes of the keys that it has in the table.
    held: AtomicUsize,
}

#[derive(Default)]
pub struct Tracking {
    trackers: RwLock<AHashMap<u64, Arc<Tracker>>>,
    count: AtomicUsize,
    pub table: Table,
    pub broadcasts: Broadcasts,
}

impl Tracker {
    pub fn options(&self) -> TrackingOptions {
        read(&self.options).clone()
    }

    pub fn mode(&self) -> TrackingMode {
        read(&self.options).mode
    }

    /// `keys` is `None` for all keys.
    fn tell(&self, from: Sender<'_>, keys: Option<&[&[u8]]>, writer: Option<u64>) {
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
            match keys {
                Some(keys) => mail.bulks(keys.len(), keys.iter().copied()),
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
            self.count.fetch_add(1, SeqCst);
            Arc::new(Tracker {
                client: client.clone(),
                options: RwLock::default(),
                is_on: true.into(),
                is_redirect_broken: false.into(),
                held: 0.into(),
            })
        });
        let prefixes = options.prefixes.clone();
        *write(&tracker.options) = options;
        self.broadcasts.subscribe(tracker, prefixes);
        tracker.is_redirect_broken.store(false, SeqCst);
        tracker.clone()
    }

    pub fn stop(&self, tracker: &Arc<Tracker>) {
        let mut trackers = write(&self.trackers);
        tracker.is_on.store(false, SeqCst);
        trackers.remove(&tracker.client.id);
        // The table may refer to the tracker for a long time yet.
        let prefixes = std::mem::take(&mut write(&tracker.options).prefixes);
        self.broadcasts.unsubscribe(tracker, &prefixes);
        self.count.store(trackers.len(), SeqCst);
    }

    pub fn of(&self, client: &Client) -> Option<Arc<Tracker>> {
        read(&self.trackers).get(&client.id).cloned()
    }

    #[inline]
    pub fn clients(&self) -> usize {
        self.count.load(SeqCst)
    }
}

impl Sender<'_> {
    /// Follows a change to a key, by the client `writer` or by the server. BCAST clients hear of it
    /// at the next [`Sender::broadcast`] for that writer.
    pub fn invalidate(self, key: Key<'_>, writer: Option<u64>) {
        let readers = self.server.clients.tracking.table.remove(key, &self.server.budget);
        readers.iter().for_each(|reader| reader.tell(self, Some(&[key.bytes]), writer));
        self.gather(key.bytes, writer);
    }

    /// Follows a flush of any database, since the table does not know its keys' databases.
    pub fn invalidate_all(self) {
        let tracking = &self.server.clients.tracking;
        let trackers = read(&tracking.trackers);
        // In this order, a key that another shard enters meanwhile either stays or is covered.
        tracking.table.clear(trackers.values());
        trackers.values().for_each(|tracker| tracker.tell(self, None, None));
    }

    /// Does a slice of the background work, and says whether there is more.
    pub fn tidy_tracking(self) -> bool {
        let tracking = &self.server.clients.tracking;
        self.broadcast_overdue();
        if tracking.clients() == 0 && tracking.table.keys() > 0 {
            let trackers = read(&tracking.trackers);
            if trackers.is_empty() {
                tracking.table.clear(trackers.values());
            }
        }
        self.trim_table()
    }
}
