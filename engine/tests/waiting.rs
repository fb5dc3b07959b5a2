//! Large requests that wait for memory, while a disk sets the pace.

use std::io;
use std::sync::{Arc, Mutex};

use shale_engine::Evictable;
use shale_engine::internal::{
    Budget, Device, Entry, Geometry, KeyHasher, Pace, Room, Shard, Tuning,
};

const MIB: usize = 1 << 20;
const SMALL: usize = 500;
const SEGMENT: usize = 16 << 10;

struct Disk(Mutex<Vec<u8>>);

impl Device for Disk {
    fn alignment(&self) -> usize {
        512
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.copy_from_slice(&self.0.lock().unwrap()[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.lock().unwrap()[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

struct World {
    budget: Arc<Budget>,
    hasher: KeyHasher,
    shards: Vec<Shard>,
    written: usize,
}

impl World {
    /// Shard 0 has filled the memory. The others are empty.
    fn full(limit: usize) -> Self {
        let (budget, hasher) = (Arc::new(Budget::new(limit, 3).unwrap()), KeyHasher::with_seed(1));
        let shard = |id| Shard::new(id, budget.clone(), hasher.clone(), Tuning::default(), None);
        let mut shards: Vec<_> = (0..3).map(|id| shard(id).unwrap()).collect();
        let geometry = Geometry { segment_size: SEGMENT, segments: 64 };
        let disk = Disk(Mutex::new(vec![0; geometry.bytes() as usize]));
        shards[0].attach_tier(Arc::new(disk), geometry, None);
        let mut world = Self { budget, hasher, shards, written: 0 };
        world.flood();
        world
    }

    /// Small writes take all the room that they can get without the disk.
    fn flood(&mut self) {
        self.shards[0].stop_waiting();
        while self.shards[0].make_room(SMALL) == Room::Ready {
            self.written += 1;
            let (name, entry) = (self.written.to_le_bytes(), Entry::string(&[7; SMALL], None));
            self.shards[0].set(0, self.hasher.key(&name), entry).unwrap();
        }
    }

    /// The disk does what has been asked of it, and that memory is freed.
    fn turn(&mut self) {
        self.shards[0].perform_io();
        self.shards[0].maintain(Pace::Turn);
    }

    /// As in a server, shard 0 goes on with `meanwhile` while the others are about to ask again.
    /// Returns the turns until each request has been granted.
    fn wait_for(&mut self, mut requests: Vec<(usize, usize)>, meanwhile: fn(&mut Self)) -> usize {
        for turn in 0..2000 {
            requests.retain(|&(shard, bytes)| self.shards[shard].make_room(bytes) != Room::Ready);
            self.shards[1..].iter_mut().for_each(Shard::stop_waiting);
            if requests.is_empty() {
                return turn;
            }
            self.turn();
            meanwhile(self);
        }
        panic!("{requests:?} starve");
    }
}

#[test]
fn small_writes_neither_starve_a_large_one_nor_stop_for_it() {
    let mut world = World::full(4 * MIB);
    let before = world.written;
    world.wait_for(vec![(1, MIB)], World::flood);
    let meanwhile = (world.written - before) * SMALL;
    assert!((MIB / 4..2 * MIB).contains(&meanwhile), "{meanwhile}");
}

#[test]
fn a_large_write_is_not_starved_by_lesser_ones_of_its_own_shard() {
    let mut world = World::full(4 * MIB);
    let is_granted = (0..2000).any(|_| {
        world.shards[1].stop_waiting();
        world.shards[1].make_room(100_000);
        let room = world.shards[1].make_room(MIB);
        if room != Room::Ready {
            world.shards[1].make_room(20_000);
            world.turn();
            world.flood();
        }
        room == Room::Ready
    });
    assert!(is_granted);
}

#[test]
fn large_writes_that_do_not_fit_together_take_turns() {
    World::full(4 * MIB).wait_for(vec![(1, 5 * MIB / 2), (2, 5 * MIB / 2)], World::flood);
}

#[test]
fn a_large_write_does_not_wait_until_a_lower_limit_has_been_reached() {
    let mut world = World::full(8 * MIB);
    world.budget.set_limit(2 * MIB);
    world.shards.iter_mut().for_each(|shard| shard.retune(Evictable::All));
    world.wait_for(vec![(1, MIB)], |_| {});
    assert!(world.budget.used() > 5 * MIB, "{}", world.budget.used());
}
