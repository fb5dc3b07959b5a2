//! Which keys a group of shards gives up, and in what order.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use shale_engine::internal::{
    Budget, Entry, Folder, Geometry, KeyHasher, Pace, Room, Shard, Tuning,
};
use shale_engine::{Cache, Evictable, Eviction, SsdBackend};

const LIMIT: usize = 8 << 20;
const NOW: u64 = 1_000_000;
/// Where the ids of a second kind of keys begin.
const NEW: u32 = 1 << 24;

struct World {
    budget: Arc<Budget>,
    hasher: KeyHasher,
    shards: Vec<Shard>,
    value: Vec<u8>,
    /// About how many keys fit.
    capacity: u32,
}

impl World {
    fn new(shards: usize, size: usize, tuning: Tuning) -> Self {
        println!("{shards} shards, values of {size}, {tuning:?}");
        let budget = Arc::new(Budget::new(LIMIT, shards).unwrap());
        let hasher = KeyHasher::with_seed(1);
        let shard = |id| Shard::new(id, budget.clone(), hasher.clone(), tuning, None).unwrap();
        let mut shards: Vec<_> = (0..shards).map(shard).collect();
        shards.iter_mut().for_each(|shard| shard.set_time(NOW));
        let capacity = (LIMIT * 8 / 10 / (size + 30)) as u32;
        Self { budget, hasher, shards, value: vec![1; size], capacity }
    }

    fn owner(&self, id: u32) -> usize {
        id as usize % self.shards.len()
    }

    fn set(&mut self, id: u32, seconds: Option<u64>) {
        let owner = self.owner(id);
        loop {
            let room = self.shards[owner].make_room(self.value.len());
            self.shards[owner].perform_io();
            if let Some(peer) = self.shards[owner].take_plea() {
                self.shards[peer].maintain(Pace::Turn);
            }
            if room != Room::Busy {
                assert_eq!(room, Room::Ready);
                break;
            }
        }
        let entry = Entry::string(&self.value, seconds.map(|seconds| NOW + 1000 * seconds));
        let shard = &mut self.shards[owner];
        shard.stop_waiting();
        shard.set(0, self.hasher.key(&id.to_le_bytes()), entry).unwrap();
        shard.settle();
    }

    fn get(&mut self, id: u32) -> bool {
        let owner = self.owner(id);
        self.shards[owner].get(0, self.hasher.key(&id.to_le_bytes())).is_some()
    }

    /// This is neither a use nor a miss.
    fn has(&self, id: u32) -> bool {
        let key = id.to_le_bytes();
        self.shards[self.owner(id)].resident_value(0, self.hasher.key(&key)).is_some()
    }

    fn percent_left(&self, ids: Range<u32>) -> usize {
        100 * ids.clone().filter(|&id| self.has(id)).count() / ids.len()
    }

    fn set_and_read_twice(&mut self, ids: Range<u32>) {
        for id in ids {
            self.set(id, None);
            self.get(id);
            self.get(id);
        }
    }

    fn flood(&mut self, ids: Range<u32>) {
        ids.for_each(|id| self.set(NEW + id, None));
    }

    /// Writes thrice what fits, and reads each key once, `lag` keys later. Gives the percentage of
    /// hits among the last reads.
    fn run_sessions(&mut self, lag: u32) -> u32 {
        let (total, counted, mut hits) = (3 * self.capacity, self.capacity / 4, 0);
        for id in 0..total {
            self.set(NEW + id, None);
            hits += u32::from(id >= lag && self.get(NEW + id - lag) && id >= total - counted);
        }
        100 * hits / counted
    }
}

fn by(eviction: Eviction) -> Tuning {
    Tuning { eviction, ..Tuning::default() }
}

fn by_deadline() -> Tuning {
    Tuning { evictable: Evictable::NearestDeadline, ..Tuning::default() }
}

#[test]
fn the_small_queue_grows_until_new_keys_last_to_their_first_read() {
    for (shards, size, lag) in [(1, 1000, 20), (4, 100, 40), (8, 400, 70), (2, 30_000, 50)] {
        for ghost_ratio in [0.9, 0.0] {
            let mut world = World::new(shards, size, Tuning { ghost_ratio, ..Tuning::default() });
            world.set_and_read_twice(0..world.capacity * 3 / 2);
            let hits = world.run_sessions(world.capacity * lag / 100);
            assert!(hits >= 85, "{hits}%");
        }
    }
}

#[test]
fn a_fixed_small_queue_does_not_grow() {
    let mut world = World::new(2, 1000, Tuning { small_ratio: Some(0.1), ..Tuning::default() });
    world.set_and_read_twice(0..world.capacity);
    assert_eq!(world.run_sessions(world.capacity / 2), 0);
}

#[test]
fn the_small_queue_shrinks_again_when_keys_in_use_are_missed() {
    let mut world = World::new(2, 1000, Tuning::default());
    let (capacity, hot) = (world.capacity, world.capacity * 8 / 10);
    world.set_and_read_twice(NEW * 2..NEW * 2 + capacity * 3 / 2);
    world.run_sessions(capacity * 7 / 10);
    assert!(world.budget.small_queue_share() > 0.5);
    for round in 3..11 {
        for id in 0..hot {
            if !world.get(id) {
                world.set_and_read_twice(id..id + 1);
            }
        }
        world.flood(round * capacity..(round + 1) * capacity);
    }
    assert!(world.percent_left(0..hot) >= 95, "{}", world.percent_left(0..hot));
}

#[test]
fn idle_keys_outlast_a_scan_and_then_age_out_while_those_in_use_stay() {
    let fixed = Tuning { small_ratio: Some(0.1), ..Tuning::default() };
    for (shards, tuning) in [(1, fixed), (4, Tuning::default()), (2, by(Eviction::Sieve))] {
        let mut world = World::new(shards, 500, tuning);
        let capacity = world.capacity;
        let (used, idle) = (0..capacity / 2, capacity / 2..capacity * 8 / 10);
        world.set_and_read_twice(0..idle.end);
        for round in 0..10 {
            world.flood(round * capacity..(round + 1) * capacity);
            let hits = used.clone().filter(|&id| world.get(id)).count();
            assert!(hits >= used.len() * 9 / 10, "{hits} in round {round}");
            assert!(round > 1 || world.percent_left(idle.clone()) >= 90);
        }
        assert_eq!(world.percent_left(idle), 0);
    }
}

#[test]
fn with_a_tier_new_keys_come_to_be_read_from_ram() {
    let folder = tempfile::tempdir().unwrap();
    let budget = Arc::new(Budget::new(LIMIT, 1).unwrap());
    let geometry = Geometry::plan(64 << 20, 1, &budget).unwrap();
    let shape = (&[Default::default()][..], geometry);
    let folder = Folder::open(folder.path(), SsdBackend::Auto, shape, true).unwrap();
    let mut world = World::new(1, 1000, Tuning::default());
    world.shards[0].attach_tier(folder.volumes[0].file.clone(), geometry, None);
    world.set_and_read_twice(0..world.capacity * 3 / 2);
    let (total, lag) = (2 * world.capacity, world.capacity / 3);
    let mut in_ram = 0;
    for id in 0..total {
        world.set(NEW + id, None);
        in_ram += u32::from(id >= total - 1000 && world.has(NEW + id - lag));
        assert!(id < lag || world.get(NEW + id - lag));
    }
    assert!(in_ram > 850, "{in_ram}");
}

#[test]
fn lru_keeps_what_was_used_last_however_often_the_rest_was() {
    for shards in [1, 4] {
        let mut world = World::new(shards, 500, by(Eviction::Lru));
        let capacity = world.capacity;
        world.set_and_read_twice(NEW * 2..NEW * 2 + capacity);
        world.flood(capacity..capacity * 4);
        assert_eq!(world.percent_left(NEW * 2..NEW * 2 + capacity), 0);
        (0..capacity).for_each(|id| world.set(id, None));
        (0..capacity / 4).for_each(|id| assert!(world.get(id)));
        world.flood(0..capacity * 3 / 4);
        assert!(world.percent_left(0..capacity / 4) >= 90);
        assert_eq!(world.percent_left(capacity / 4..capacity / 2), 0);
    }
}

#[test]
fn lru_keeps_new_keys_over_those_that_were_read_long_ago() {
    for shards in [1, 4] {
        let mut world = World::new(shards, 500, by(Eviction::Lru));
        let capacity = world.capacity;
        world.set_and_read_twice(0..capacity);
        (capacity..capacity * 3 / 2).for_each(|id| world.set(id, None));
        assert_eq!(world.percent_left(capacity..capacity * 3 / 2), 100);
    }
}

#[test]
fn values_too_large_for_a_segment_go_in_order_too() {
    for size in [6000, 30_000] {
        let mut world = World::new(2, size, by(Eviction::Fifo));
        let capacity = world.capacity;
        world.flood(0..capacity * 4);
        assert_eq!(world.percent_left(NEW..NEW + capacity * 5 / 2), 0);
        assert_eq!(world.percent_left(NEW + capacity * 13 / 4..NEW + capacity * 4), 100);
    }
}

/// Of the keys with these lifetimes, the percentage that is left of the half that should go first,
/// and of the last tenth.
fn percentages_left(lifetimes: &[u64], mut has: impl FnMut(u32) -> bool) -> [usize; 2] {
    let mut ids: Vec<_> = (0..lifetimes.len() as u32).collect();
    ids.sort_by_key(|&id| lifetimes[id as usize]);
    [&ids[..ids.len() / 2], &ids[ids.len() * 9 / 10..]]
        .map(|ids| 100 * ids.iter().filter(|&&id| has(id)).count() / ids.len())
}

#[test]
fn the_nearest_deadlines_go_first_however_they_are_mixed() {
    let mut rng = Rng::with_seed(1);
    for (shards, size) in [(1, 100), (4, 300), (3, 20_000)] {
        for pattern in 0..4 {
            let mut world = World::new(shards, size, by_deadline());
            let lifetime = |id: u32| match pattern {
                0 => rng.u64(3000..3600),
                1 => rng.u64(10..1 << 20),
                2 => u64::from(1_000_000 - id),
                // One shard has all the far deadlines.
                _ => 3000 + rng.u64(..100) + if id.is_multiple_of(12) { 200 } else { 0 },
            };
            let lifetimes: Vec<_> = (0..world.capacity * 3).map(lifetime).collect();
            (0..).zip(&lifetimes).for_each(|(id, &seconds)| world.set(id, Some(seconds)));
            let [near, far] = percentages_left(&lifetimes, |id| world.has(id));
            // A sixteenth and a 64th of the keys may be out of order.
            assert!(near <= 7 && far >= 99, "pattern {pattern}: {near}% and {far}%");
        }
    }
}

#[test]
fn deadlines_count_after_a_change_of_policy_and_after_their_own_change() {
    let (mut world, mut rng) = (World::new(2, 300, Tuning::default()), Rng::with_seed(1));
    let (capacity, lasting) = (world.capacity, NEW..NEW + 1000);
    lasting.clone().for_each(|id| world.set(id, None));
    (0..capacity * 9 / 10).for_each(|id| world.set(id, Some(5000)));
    let lifetimes: Vec<_> = (0..capacity * 9 / 10).map(|_| rng.u64(1000..9000)).collect();
    for (id, seconds) in (0u32..).zip(&lifetimes) {
        let (owner, key) = (world.owner(id), id.to_le_bytes());
        let deadline = Some(NOW + 1000 * seconds);
        assert_eq!(world.shards[owner].set_deadline(0, world.hasher.key(&key), deadline), Ok(true));
    }
    world.shards.iter_mut().for_each(|shard| shard.retune(Evictable::NearestDeadline));
    (capacity..capacity * 18 / 10).for_each(|id| world.set(id, Some(20_000)));
    let [near, far] = percentages_left(&lifetimes, |id| world.has(id));
    assert!(near <= 3 && far == 100, "{near}% and {far}%");
    assert_eq!(world.percent_left(lasting), 100);
}

#[test]
fn a_few_near_deadlines_go_first_too_but_not_as_they_are_written() {
    let mut world = World::new(2, 500, by_deadline());
    (0..4).for_each(|id| world.set(NEW + id, Some(30)));
    (0..world.capacity * 2).for_each(|id| world.set(id, Some(90_000)));
    assert_eq!(world.percent_left(NEW..NEW + 4), 0);
    world.set(NEW, Some(30));
    (0..50).for_each(|id| world.set(2 * NEW + id, Some(90_000)));
    assert!(world.has(NEW));
}

#[test]
fn the_tier_evicts_the_nearest_deadlines_first() {
    let mut rng = Rng::with_seed(1);
    for range in [3000..3600, 100..1 << 20] {
        let folder = tempfile::tempdir().unwrap();
        let builder = Cache::builder().max_memory(2 << 20).ssd(folder.path(), 8 << 20);
        let builder = builder.evictable(Evictable::NearestDeadline).clock(|| NOW);
        let mut cache = builder.build().unwrap();
        let lifetimes: Vec<_> = (0..30_000).map(|_| rng.u64(range.clone())).collect();
        cache.set(b"lasting", b"v", None).unwrap();
        for (id, &seconds) in (0u32..).zip(&lifetimes) {
            let ttl = Duration::from_secs(seconds);
            cache.set(&id.to_le_bytes(), &[1; 1000], Some(ttl)).unwrap();
        }
        let [near, far] = percentages_left(&lifetimes, |id| cache.get(&id.to_le_bytes()).is_some());
        assert!(near <= 15 && far >= 95, "{near}% and {far}%");
        assert!(cache.get(b"lasting").is_some());
    }
}

#[test]
fn the_idle_time_is_that_since_the_write_until_a_key_is_used() {
    let mut world = World::new(1, 100, Tuning::default());
    for (id, seconds) in (0..).zip([0, 100, 200]) {
        world.shards[0].set_time(NOW + 1000 * seconds);
        // The first segments are closed before the tick, and the others stay open.
        world.flood(id * 1000..id * 1000 + if id == 0 { 1000 } else { 1 });
        world.shards[0].maintain(Pace::Tick);
    }
    world.get(NEW + 1);
    world.shards[0].set_time(NOW + 300_500);
    let idle = [0, 1, 1000, 2000, 3000].map(|id: u32| {
        let millis = world.shards[0].idle_time(0, world.hasher.key(&(NEW + id).to_le_bytes()));
        millis.map(|millis| millis / 1000)
    });
    assert_eq!(idle, [Some(300), Some(0), Some(200), Some(100), None]);
}
