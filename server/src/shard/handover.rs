//! The owner's side of a claim: handing values over, and taking them back.

use shale_engine::internal::{
    Charge, Db, Garbage, Hold, Key, Millis, Need, Record, Upcoming, Value,
};

use super::ShardId;
use super::claims::Ticket;
use super::fetch::{Needs, fetch};
use super::keyspace::{Audience, Context, Keyspace};
use super::replicas::Replicas;
use super::store::Store;
use super::watches::Watch;
use crate::clients::Payer;
use crate::commands::{Error, OUT_OF_MEMORY, Result};
use crate::server::Server;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    #[default]
    Read,
    /// A read that does not count as a use.
    Peek,
    /// Large values leave their owner, so that they can be changed without a copy.
    Write,
    Watch,
    /// Only to have them brought from the SSD.
    Load,
    /// That, and to wait until a snapshot is done with them.
    Preserve,
}

/// One shard's share of a job's keys.
#[derive(Default)]
pub struct Claim {
    pub purpose: Purpose,
    /// No key is here twice.
    pub keys: Vec<Claimed>,
    /// The memory to ask for.
    pub needs: Option<usize>,
    /// Who answers for the copies of small values, under `maxmemory-clients`.
    pub payer: Option<Payer>,
    /// The rest is the owner's answer.
    pub refusal: Option<Error>,
    pub watches: Vec<Watch>,
    /// Whether the keys stay claimed until a [`Release`].
    pub holds: bool,
    pub ticket: Ticket,
    /// With an SSD tier the owner may demote what the job still has, and would then load more.
    pub charge: Option<Charge>,
}

pub struct Claimed {
    pub db: Db,
    pub key: Box<[u8]>,
    pub hash: u64,
    pub record: Option<Record>,
    /// Whether the owner is without the value until it comes back.
    pub is_lent: bool,
    pub is_changed: bool,
}

impl Claimed {
    pub fn new(db: Db, key: Key<'_>) -> Self {
        Self {
            db,
            key: key.bytes.into(),
            hash: key.hash,
            record: None,
            is_lent: false,
            is_changed: false,
        }
    }

    pub fn key(&self) -> Key<'_> {
        Key { bytes: &self.key, hash: self.hash }
    }
}

impl Claim {
    pub fn keys(&self) -> Vec<u64> {
        self.keys.iter().map(|key| key.hash).collect()
    }

    /// Stands in for the owner, for a claim that reads and whose keys this core can answer for.
    pub fn copy_from(&mut self, replicas: &Replicas) {
        for claimed in &mut self.keys {
            claimed.record =
                replicas.read(claimed.db, claimed.key()).map(|it| it.entry().to_record());
        }
    }

    /// Gets the keys into RAM, and asks for the job's memory.
    fn prepare(&self, store: &mut Box<Store>, context: Context<'_>, hold: &mut Hold) -> Result {
        let wants_value = self.purpose != Purpose::Watch;
        let keys = self.keys.iter().filter(|_| store.engine.has_tier());
        let needs: Needs = keys.map(|it| Need { db: it.db, key: it.key(), wants_value }).collect();
        fetch(&mut store.engine, hold, &needs, |_, _| {})?;
        let reserve = |bytes| Keyspace::new(std::slice::from_mut(store), context).reserve(bytes);
        let result = self.needs.map_or(Ok(()), reserve);
        if result == Err(Error::Wait) {
            store.engine.hold(hold, &needs);
        }
        result
    }

    pub fn hand_over(
        &mut self,
        store: &mut Box<Store>,
        context: Context<'_>,
        hold: &mut Hold,
    ) -> Result {
        store.engine.set_time(context.now);
        store.engine.name_losses(Audience::of(context.server).wants_losses(context.server));
        match self.prepare(store, context, hold) {
            Err(Error::Wait) => return Err(Error::Wait),
            Err(error) if self.purpose != Purpose::Watch => {
                self.refusal = Some(error);
                return Ok(());
            }
            _ => {}
        }
        let keys = self.keys.iter().map(|it| Upcoming { db: it.db, hash: it.hash, is_long: false });
        store.engine.expect(keys);
        for claimed in &mut self.keys {
            store.engine.look_ahead();
            let (db, key) = (claimed.db, claimed.key());
            match self.purpose {
                Purpose::Read | Purpose::Peek => {
                    let entry = match self.purpose {
                        Purpose::Read => store.engine.get(db, key),
                        _ => store.engine.peek(db, key),
                    };
                    // A write meanwhile would have to copy a collection that is shared.
                    self.holds |=
                        entry.is_some_and(|entry| matches!(entry.value, Value::Collection(_)));
                    claimed.record = entry.map(|entry| entry.to_record());
                }
                Purpose::Write => {
                    self.holds = true;
                    store.before_write(db, key);
                    claimed.record = store.engine.lend(db, key);
                    claimed.is_lent = claimed.record.as_ref().is_some_and(Record::is_large);
                }
                Purpose::Load | Purpose::Preserve => {}
                Purpose::Watch => {
                    let exists = store.engine.contains(db, key);
                    self.watches.push(store.watches.watch(db, key, exists));
                }
            }
        }
        self.charge_copies(context.server);
        let records = self.keys.iter().filter_map(|claimed| claimed.record.as_ref());
        let size = || records.map(|record| record.entry().value.size()).sum();
        self.charge = store.engine.has_tier().then(|| context.server.budget.pin(size()));
        Ok(())
    }

    /// An owner answers all its waiting claims before any job runs, so the copies could pile up.
    fn charge_copies(&mut self, server: &Server) {
        let Some(payer) = &mut self.payer else { return };
        let is_copy = |record: &Record| !record.is_large();
        let records = self.keys.iter().filter_map(|claimed| claimed.record.as_ref());
        let copied = records.filter(|it| is_copy(it)).map(|it| it.entry().value.size()).sum();
        if !payer.admit_bytes(server, copied) {
            self.refusal = Some(OUT_OF_MEMORY);
            self.keys.iter_mut().for_each(|claimed| _ = claimed.record.take_if(|it| is_copy(it)));
        }
    }
}

/// The end of a claim.
#[derive(Default)]
pub struct Release {
    pub ticket: Ticket,
    pub now: Millis,
    /// The keys that were lent or changed, as they are now.
    pub keys: Vec<Claimed>,
    pub garbage: Garbage,
    /// Releases to pass on after this one, so that a value that moves is never charged twice.
    pub followers: Vec<(ShardId, Release)>,
}

impl Release {
    pub fn gives_up_large_value(&self) -> bool {
        self.keys.iter().any(|claimed| claimed.is_lent && claimed.record.is_none())
    }

    /// Afterwards the store is the only holder of the values.
    pub fn write_back(&mut self, store: &mut Store) {
        store.engine.set_time(self.now);
        store.engine.adopt(std::mem::take(&mut self.garbage));
        store.is_dirty = true;
        for claimed in self.keys.drain(..) {
            let (db, key) = (claimed.db, claimed.key());
            let stored =
                claimed.record.as_ref().map(|record| store.engine.set(db, key, record.entry()));
            // Should the shard's address space be used up, absent is better than stale.
            if stored != Some(Ok(())) {
                store.engine.discard(db, key);
            }
            if claimed.is_changed {
                store.note_write(db, key);
            }
        }
        store.engine.release(None);
    }
}
