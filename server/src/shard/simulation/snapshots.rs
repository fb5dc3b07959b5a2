//! Stands in for the thread that writes snapshots, at a pace of its own. It looks at all keys when a
//! snapshot begins, and checks that just those arrive.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use fastrand::Rng;
use shale_engine::internal::{Backlog, Db, Entry, Millis, Parcel, Shard, Sink};

use super::plan::{BALLAST, EXPIRING};
use crate::rdb::{self, Writer};
use crate::shard::{Core, Message};

/// With each key its deadline and its value.
type Keys = BTreeMap<(Db, Vec<u8>), (Option<Millis>, Vec<u8>)>;

#[derive(Default)]
struct Tray {
    backlog: Option<Backlog>,
    parcels: Vec<Parcel>,
    senders: usize,
}

#[derive(Clone, Default)]
struct SharedTray(Arc<Mutex<Tray>>);

impl Sink for SharedTray {
    fn is_open(&self) -> bool {
        true
    }

    fn backlog(&self) -> Backlog {
        self.0.lock().unwrap().backlog.unwrap_or(Backlog::Short)
    }

    fn wait_for_room(&self) {}

    fn take(&self, parcel: Parcel) {
        self.0.lock().unwrap().parcels.push(parcel);
    }

    fn finish(&self) {
        self.0.lock().unwrap().senders -= 1;
    }
}

enum Stage<'a> {
    Idle,
    Borrowing(Pin<Box<dyn Future<Output = Option<Keys>> + 'a>>),
    Receiving { expected: Option<Keys>, received: Keys },
}

pub struct Saver<'a> {
    pub core: &'a Core,
    stage: Stage<'a>,
    tray: SharedTray,
    /// How many it may yet begin.
    remaining: usize,
    pub keys_checked: u64,
}

impl<'a> Saver<'a> {
    pub fn new(core: &'a Core, remaining: usize) -> Self {
        Self { core, stage: Stage::Idle, tray: SharedTray::default(), remaining, keys_checked: 0 }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    pub fn can_go_on(&self, is_woken: bool) -> bool {
        let tray = self.tray.0.lock().unwrap();
        match self.stage {
            Stage::Idle => self.remaining > 0,
            Stage::Borrowing(_) => is_woken,
            Stage::Receiving { .. } => tray.backlog.is_some() || !tray.parcels.is_empty(),
        }
    }

    pub fn go_on(&mut self, rng: &mut Rng, waker: &Waker) {
        let backlog =
            rng.choice([None, Some(Backlog::Long), Some(Backlog::Long), Some(Backlog::Full)]);
        self.tray.0.lock().unwrap().backlog = backlog.unwrap();
        match &mut self.stage {
            Stage::Idle => {
                self.remaining -= 1;
                self.stage = Stage::Borrowing(Box::pin(begin(self.core, self.tray.clone())));
                waker.wake_by_ref();
            }
            Stage::Borrowing(borrowing) => {
                if let Poll::Ready(expected) =
                    borrowing.as_mut().poll(&mut Context::from_waker(waker))
                {
                    self.stage = Stage::Receiving { expected, received: Keys::new() };
                }
            }
            Stage::Receiving { .. } => self.receive(),
        }
    }

    fn receive(&mut self) {
        let Stage::Receiving { expected, received } = &mut self.stage else { return };
        let mut tray = self.tray.0.lock().unwrap();
        for parcel in tray.parcels.drain(..) {
            for (db, key, entry) in parcel.entries() {
                let described = describe(key, || Some(entry));
                assert!(received.insert((db, key.into()), described).is_none(), "a key came twice");
            }
        }
        self.core.server.inboxes.iter().for_each(|inbox| _ = inbox.send([Message::Chores]));
        if tray.senders == 0 {
            if let Some(expected) = expected {
                // One that has expired meanwhile may be missing.
                expected.retain(|name, (deadline, _)| {
                    deadline.is_none() || received.contains_key(name)
                });
                let mut names = expected.keys().chain(received.keys());
                if let Some(name) = names.find(|&it| expected.get(it) != received.get(it)) {
                    let (key, had, has) =
                        (name.1.escape_ascii(), expected.get(name), received.get(name));
                    panic!("a snapshot is not of its moment: {key} was {had:?}, and is {has:?}");
                }
                self.keys_checked += received.len() as u64;
            }
            self.stage = Stage::Idle;
        }
    }
}

/// Gives the keys that should arrive, unless reading them has evicted some.
async fn begin(core: &Core, tray: SharedTray) -> Option<Keys> {
    let ((mut stores, now), mut keys) = (core.borrow_stores(false).await, Keys::new());
    tray.0.lock().unwrap().senders = stores.len();
    let mut is_whole = true;
    for store in &mut stores {
        store.engine.set_time(now);
        let evicted = store.engine.stats().evicted;
        list(&mut store.engine, &mut keys);
        is_whole &= store.engine.stats().evicted == evicted;
        store.engine.begin_capture(now, Box::new(tray.clone()));
    }
    core.give_back(stores);
    is_whole.then_some(keys)
}

fn list(shard: &mut Shard, keys: &mut Keys) {
    for db in 0..2 {
        let mut names = Vec::new();
        shard.visit_keys(db, |key, _| names.push(key.to_vec()));
        for name in names {
            let key = shard.hasher().key(&name);
            let described = describe(&name, || shard.peek(db, key));
            keys.insert((db, name), described);
        }
    }
}

/// Ballast is known by its name alone, so that it can stay on the SSD.
fn describe<'a>(key: &[u8], find: impl FnOnce() -> Option<Entry<'a>>) -> (Option<Millis>, Vec<u8>) {
    // Any deadline will do for it, to say that it may expire.
    let Some(entry) = (!key.starts_with(BALLAST.as_bytes())).then(find).flatten() else {
        return (key.starts_with(EXPIRING.as_bytes()).then_some(0), Vec::new());
    };
    let mut output = Writer::default();
    rdb::save(entry, &mut output).unwrap();
    // The order of a large set may change on its way through the SSD.
    let mut bytes = output.into_bytes();
    if !entry.value.contents().is_packed() {
        bytes.sort_unstable();
    }
    (entry.deadline, bytes)
}
