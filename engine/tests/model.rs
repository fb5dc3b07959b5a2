//! Random operations on a group of shards, checked against plain maps under a fake clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use shale_engine::internal::{Budget, Entry, KeyHasher, Pace, Room, Shard, Tuning};
use shale_engine::{Evictable, Eviction};

const DBS: u8 = 3;
/// For odd seeds, the databases whose numbers the items record. The header has room for the first.
const FAR_DBS: [u8; DBS as usize] = [15, 31, 255];

type Stored = (Vec<u8>, Option<u64>);

struct World {
    rng: Rng,
    now: u64,
    budget: Arc<Budget>,
    hasher: KeyHasher,
    shards: Vec<Shard>,
    model: Vec<BTreeMap<Vec<u8>, Stored>>,
    keys: u32,
    /// Which keys may be missing from the shards although the model has them.
    may_lose: Evictable,
    refusals: usize,
}

impl World {
    fn new(seed: u64, limit: usize, keys: u32, tuning: Tuning, may_lose: Evictable) -> Self {
        println!("seed {seed}, {tuning:?}");
        let count = 1 + seed as usize % 3;
        let budget = Arc::new(Budget::new(limit, count).unwrap());
        let hasher = KeyHasher::with_seed(seed);
        let shard = |id| Shard::new(id, budget.clone(), hasher.clone(), tuning, None).unwrap();
        let mut shards: Vec<_> = (0..count).map(shard).collect();
        for (db, far) in (0..).zip(FAR_DBS).filter(|_| seed % 2 == 1) {
            shards.iter_mut().for_each(|shard| shard.swap(2 - db, far));
        }
        let (rng, model) = (Rng::with_seed(seed), vec![BTreeMap::new(); DBS.into()]);
        Self { rng, now: 1, budget, hasher, shards, model, keys, may_lose, refusals: 0 }
    }

    fn owner(&self, key: &[u8]) -> usize {
        key.iter().map(|&byte| usize::from(byte)).sum::<usize>() % self.shards.len()
    }

    fn pick_key(&mut self) -> Vec<u8> {
        let bound = if self.rng.bool() { self.keys } else { self.keys / 20 };
        match self.rng.u32(..bound) {
            0 => Vec::new(),
            id if id % 97 == 0 => format!("{id:0>width$}", width = 250 + id as usize % 10).into(),
            id if id % 997 == 0 => format!("{id:0>9000}").into(),
            id => id.to_string().into(),
        }
    }

    fn pick_value(&mut self) -> Vec<u8> {
        let bound = match self.rng.u32(..1000) {
            0..3 => 40_000,
            3..50 => 1200,
            _ => 60,
        };
        let mut value = vec![0; self.rng.usize(..bound)];
        self.rng.fill(&mut value);
        value
    }

    fn pick_deadline(&mut self) -> Option<u64> {
        let bound = [20, 5000, 100_000, 1 << 40][self.rng.usize(..4)];
        self.rng.bool().then(|| self.now + self.rng.u64(..bound))
    }

    fn make_room(&mut self, owner: usize, bytes: usize) -> bool {
        for attempt in 1..10_000 {
            let room = self.shards[owner].make_room(bytes);
            if let Some(peer) = self.shards[owner].take_plea() {
                self.shards[peer].maintain(Pace::Turn);
            }
            // A plea is not repeated, since each shard has upkeep of its own.
            if attempt % 16 == 0 {
                self.shards.iter_mut().for_each(|shard| _ = shard.maintain(Pace::Turn));
            }
            if room != Room::Busy {
                self.shards[owner].stop_waiting();
                self.refusals += usize::from(room == Room::Full);
                return room == Room::Ready;
            }
        }
        panic!("no answer to a request for {bytes} bytes");
    }

    /// Checks a key, and brings the model up to date with its expiry or eviction.
    fn check(&mut self, db: u8, key: &[u8]) -> Option<Stored> {
        let owner = self.owner(key);
        let entry = self.shards[owner].get(db, self.hasher.key(key));
        let actual = entry.map(|entry| (entry.value.bytes().to_vec(), entry.deadline));
        let model = &mut self.model[usize::from(db)];
        let expected = model.get(key).filter(|(_, at)| at.is_none_or(|at| self.now <= at));
        let may_be_lost = expected.is_some_and(|(_, deadline)| match self.may_lose {
            Evictable::All => true,
            Evictable::Volatile | Evictable::NearestDeadline => deadline.is_some(),
            _ => false,
        });
        assert!(actual.as_ref() == expected || (actual.is_none() && may_be_lost), "key {key:?}");
        if actual.is_none() {
            model.remove(key);
        }
        actual
    }

    fn step(&mut self) {
        let (db, bytes) = (self.rng.u8(..DBS).saturating_sub(self.rng.u8(..2)), self.pick_key());
        let (owner, key) = (self.owner(&bytes), self.hasher.key(&bytes));
        let (value, deadline) = (self.pick_value(), self.pick_deadline());
        let operation = self.rng.u32(..100);
        let has_room = operation >= 65 || self.make_room(owner, bytes.len() + value.len() + 50);
        let blind = operation < 25 && has_room;
        let current = if blind { None } else { self.check(db, &bytes) };
        let (shard, model) = (&mut self.shards[owner], &mut self.model[usize::from(db)]);
        match operation {
            _ if !has_room => {}
            0..50 => {
                let entry = Entry::string(&value, deadline);
                shard.set(db, key, entry).unwrap();
                model.insert(bytes, (value, deadline));
            }
            50..57 => {
                let (mut text, deadline) = current.unwrap_or_default();
                let offset = self.rng.usize(..text.len() + 20);
                shard.write_at(db, key, offset, &value).unwrap();
                text.resize(text.len().max(offset + value.len()), 0);
                text[offset..][..value.len()].copy_from_slice(&value);
                model.insert(bytes, (text, deadline));
            }
            57..65 => {
                assert_eq!(shard.set_deadline(db, key, deadline), Ok(current.is_some()));
                model.entry(bytes).and_modify(|stored| stored.1 = deadline);
            }
            65..75 => assert_eq!(shard.remove(db, key), model.remove(&bytes).is_some()),
            _ => {}
        }
        self.shards[owner].settle();
        self.now_and_then(db);
    }

    fn now_and_then(&mut self, db: u8) {
        match self.rng.u32(..60_000) {
            0 => {
                self.shards.iter_mut().for_each(|shard| shard.flush(db));
                self.model[usize::from(db)].clear();
            }
            1..4 => {
                self.shards.iter_mut().for_each(|shard| shard.swap(0, db));
                self.model.swap(0, db.into());
            }
            4..200 => _ = self.rng.choice(&mut self.shards).unwrap().maintain(Pace::Tick),
            200..3000 => self.advance(1),
            _ => {}
        }
    }

    fn advance(&mut self, millis: u64) {
        self.now += millis;
        self.shards.iter_mut().for_each(|shard| shard.set_time(self.now));
    }

    fn retune(&mut self, limit: usize, evictable: Evictable) {
        // What has been lost so far is judged by the old rule.
        for db in 0..DBS {
            self.model[usize::from(db)].clone().keys().for_each(|key| _ = self.check(db, key));
        }
        self.budget.set_limit(limit);
        self.shards.iter_mut().for_each(|shard| shard.retune(evictable));
        self.may_lose = evictable;
    }

    fn run(&mut self, steps: usize) {
        self.advance(0);
        for _ in 0..steps {
            self.step();
            assert!(self.budget.used() <= self.budget.limit() + 8 * self.budget.page_size());
        }
        self.check_everything();
        self.check_that_all_memory_comes_back();
    }

    fn quiesce(&mut self) {
        for _ in 0..50 {
            for shard in &mut self.shards {
                shard.maintain(Pace::Tick);
                while shard.maintain(Pace::Turn) {}
            }
        }
    }

    fn check_everything(&mut self) {
        self.advance(3000);
        self.quiesce();
        for db in 0..DBS {
            let counted: usize = self.shards.iter().map(|shard| shard.db_stats(db).keys).sum();
            for key in self.model[usize::from(db)].clone().keys() {
                self.check(db, key);
            }
            let model = &self.model[usize::from(db)];
            let scanned = self.shards.iter_mut().flat_map(|shard| scan(shard, db));
            assert!(scanned.collect::<BTreeSet<_>>().iter().eq(model.keys()));
            assert_eq!(counted, model.len(), "expired keys leave without being read");
            let expiring: usize = self.shards.iter().map(|shard| shard.db_stats(db).expiring).sum();
            assert_eq!(expiring, model.values().filter(|(_, deadline)| deadline.is_some()).count());
        }
    }

    fn check_that_all_memory_comes_back(&mut self) {
        for key in std::mem::take(&mut self.model[0]).keys() {
            let owner = self.owner(key);
            assert!(self.shards[owner].remove(0, self.hasher.key(key)));
        }
        self.shards.iter_mut().for_each(|shard| (1..DBS).for_each(|db| shard.flush(db)));
        self.quiesce();
        assert_eq!(self.budget.used(), 0);
    }

    fn evicted(&self) -> u64 {
        self.shards.iter().map(|shard| shard.stats().evicted).sum()
    }
}

fn scan(shard: &mut Shard, db: u8) -> Vec<Vec<u8>> {
    let (mut keys, mut cursor) = (Vec::new(), 0);
    loop {
        cursor = shard.scan(db, cursor, |key, _| keys.push(key.to_vec()));
        if cursor == 0 {
            return keys;
        }
    }
}

#[test]
fn data_that_fits_is_never_lost() {
    for seed in 0..6 {
        let mut world = World::new(seed, 8 << 20, 12_000, Tuning::default(), Evictable::Nothing);
        world.run(250_000);
        let stats = world.shards[0].stats();
        assert!(stats.compacted_segments > 0 && stats.expired > 0);
        assert_eq!((world.evicted(), world.refusals), (0, 0));
    }
}

#[test]
fn under_eviction_a_value_is_right_or_absent() {
    for eviction in [Eviction::S3Fifo, Eviction::Sieve, Eviction::Fifo, Eviction::Lru] {
        for seed in 0..3 {
            let tuning = Tuning { eviction, ..Tuning::default() };
            let mut world = World::new(seed, 1 << 20, 40_000, tuning, Evictable::All);
            world.run(150_000);
            assert!(world.evicted() > 0);
            assert_eq!(world.refusals, 0);
        }
    }
}

#[test]
fn keys_that_may_not_be_evicted_stay_and_writes_are_refused() {
    for evictable in [Evictable::Volatile, Evictable::NearestDeadline, Evictable::Nothing] {
        for seed in 0..3 {
            let tuning = Tuning { evictable, ..Tuning::default() };
            let mut world = World::new(seed, 1 << 20, 40_000, tuning, evictable);
            world.run(150_000);
            assert!(world.refusals > 0);
            assert_eq!(world.evicted() > 0, evictable != Evictable::Nothing);
        }
    }
}

#[test]
fn changes_of_limit_and_policy_lose_only_the_keys_that_may_go_by_then() {
    let rules =
        [Evictable::All, Evictable::Volatile, Evictable::NearestDeadline, Evictable::Nothing];
    for (seed, eviction) in
        (0..).zip([Eviction::S3Fifo, Eviction::Sieve, Eviction::Fifo, Eviction::Lru])
    {
        let tuning = Tuning { eviction, ..Tuning::default() };
        let mut world = World::new(seed, 2 << 20, 6000, tuning, Evictable::All);
        world.advance(0);
        for _ in 0..40 {
            let limit = [1, 100 << 10, 300 << 10, 2 << 20][world.rng.usize(..4)];
            let rule = rules[world.rng.usize(..rules.len())];
            world.retune(limit, rule);
            let refusals = world.refusals;
            (0..world.rng.usize(..4000)).for_each(|_| world.step());
            if world.may_lose == Evictable::All && limit >= 300 << 10 {
                assert_eq!(world.refusals, refusals);
                world.quiesce();
                assert!(world.budget.used() <= limit);
            }
        }
        assert!(world.evicted() > 0 && world.refusals > 0);
        world.retune(2 << 20, Evictable::Nothing);
        world.check_everything();
        world.check_that_all_memory_comes_back();
    }
}

#[test]
fn a_scan_finds_every_lasting_key_while_the_index_grows_and_shrinks() {
    let mut world = World::new(0, 4 << 20, 0, Tuning::default(), Evictable::Nothing);
    let (shard, hasher) = (&mut world.shards[0], &world.hasher);
    let entry = Entry::string(b"", None);
    let lasting: BTreeSet<Vec<u8>> = (0..5000).map(|id| format!("stays{id}").into()).collect();
    lasting.iter().for_each(|key| shard.set(0, hasher.key(key), entry).unwrap());

    let (mut seen, mut cursor) = (BTreeSet::new(), 0);
    for round in 0u32.. {
        cursor = shard.scan(0, cursor, |key, _| _ = seen.insert(key.to_vec()));
        if cursor == 0 {
            assert!(round > 800, "the scan should span several waves");
            break;
        }
        for id in round % 200 * 200..(round % 200 + 1) * 200 {
            let bytes = id.to_le_bytes();
            if round / 200 % 2 == 0 {
                shard.set(0, hasher.key(&bytes), entry).unwrap();
            } else {
                assert!(shard.remove(0, hasher.key(&bytes)));
            }
        }
        shard.maintain(Pace::Turn);
    }
    assert!(seen.is_superset(&lasting));
}
