//! The SSD tier, through the embedded API and on a device that fails.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use shale_engine::internal::{
    Budget, Device, Entry, Geometry, KeyHasher, Pace, Room, Shard, Tuning,
};
use shale_engine::{Cache, Error, Evictable, SsdBackend};
use tempfile::TempDir;

const KEYS: usize = 3000;

/// Mostly small, and sometimes in many pieces.
fn random_value(rng: &mut Rng) -> Vec<u8> {
    let len = if rng.u8(..100) == 0 { rng.usize(..60_000) } else { rng.usize(..1500) };
    rng.u64(..).to_le_bytes().into_iter().cycle().take(len).collect()
}

#[test]
fn a_cache_with_a_tier_is_a_map_across_restarts() {
    for (seed, backend) in [(1, SsdBackend::Direct), (2, SsdBackend::Mmap)] {
        let (dir, now) =
            (TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), Arc::new(AtomicU64::new(0)));
        let (mut rng, mut model) =
            (Rng::with_seed(seed), HashMap::<_, (Vec<u8>, Option<u64>)>::new());
        for (memory, size) in [(512 << 10, 6 << 20), (1 << 20, 6 << 20), (512 << 10, 8 << 20)] {
            let clock = now.clone();
            let builder = Cache::builder().max_memory(memory).clock(move || clock.load(Relaxed));
            let mut cache = builder.ssd(dir.path(), size).ssd_backend(backend).build().unwrap();
            for _ in 0..20_000 {
                let (key, time) = (rng.usize(..KEYS).to_le_bytes(), now.fetch_add(1, Relaxed) + 1);
                let live = model
                    .get(&key)
                    .filter(|it| it.1.is_none_or(|deadline| time <= deadline))
                    .cloned();
                let ttl = (rng.u8(..4) == 0).then(|| rng.u64(1..9000));
                let (deadline, ttl) = (ttl.map(|ttl| time + ttl), ttl.map(Duration::from_millis));
                match rng.u8(..10) {
                    0..4 => {
                        let value = random_value(&mut rng);
                        cache.set(&key, &value, ttl).unwrap();
                        model.insert(key, (value, deadline));
                    }
                    4 => assert_eq!(cache.delete(&key), model.remove(&key).and(live).is_some()),
                    5 => {
                        assert_eq!(cache.set_ttl(&key, ttl).unwrap(), live.is_some());
                        model.extend(live.map(|(value, _)| (key, (value, deadline))));
                    }
                    _ => assert!(cache.get(&key) == live.as_ref().map(|it| &it.0[..])),
                }
                assert!(cache.memory() <= memory + (64 << 10));
            }
            cache.close().unwrap();
        }
    }
}

#[test]
fn a_cache_that_is_not_closed_leaves_the_next_empty_and_a_folder_has_one_user() {
    let dir = TempDir::new().unwrap();
    let open = || {
        Cache::builder()
            .max_memory(512 << 10)
            .evictable(Evictable::Nothing)
            .ssd(dir.path(), 1 << 20)
            .build()
    };
    let mut cache = open().unwrap();
    let stored =
        (0u32..).take_while(|key| cache.set(&key.to_le_bytes(), &[7; 500], None).is_ok()).count();
    assert!(stored > 1800 && matches!(open(), Err(Error::Ssd { .. })));
    cache.close().unwrap();
    assert_eq!(open().unwrap().len(), stored);
    assert!(open().unwrap().is_empty());
}

/// Now and then it fails, flips a bit, or says that it wrote what it did not.
struct Unreliable(Mutex<(Rng, Vec<u8>)>);

impl Device for Unreliable {
    fn alignment(&self) -> usize {
        512
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let (rng, bytes) = &mut *self.0.lock().unwrap();
        buffer.copy_from_slice(&bytes[offset as usize..][..buffer.len()]);
        match rng.u8(..50) {
            0 => return Err(io::Error::other("injected")),
            1 => buffer[rng.usize(..buffer.len())] ^= 1 << rng.u8(..8),
            _ => {}
        }
        Ok(())
    }

    fn write(&self, new: &[u8], offset: u64) -> io::Result<()> {
        let (rng, bytes) = &mut *self.0.lock().unwrap();
        let len = match rng.u8(..50) {
            0 => return Err(io::ErrorKind::StorageFull.into()),
            1 => rng.usize(..new.len()),
            _ => new.len(),
        };
        bytes[offset as usize..][..len].copy_from_slice(&new[..len]);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_failing_device_gives_misses_and_never_a_wrong_value() {
    // The second is too small, so that it evicts as well.
    for (seed, segments) in [(1, 400), (2, 100)] {
        let (budget, hasher) =
            (Arc::new(Budget::new(512 << 10, 1).unwrap()), KeyHasher::with_seed(seed));
        let mut shard = Shard::new(0, budget, hasher.clone(), Tuning::default(), None).unwrap();
        let geometry = Geometry { segment_size: 16 << 10, segments };
        let (mut rng, mut model, mut hits) = (Rng::with_seed(seed), HashMap::new(), 0);
        let device = Unreliable(Mutex::new((rng.fork(), vec![0; geometry.bytes() as usize])));
        shard.attach_tier(Arc::new(device), geometry, None);
        for time in 0..60_000 {
            shard.set_time(time * 10);
            let name = rng.usize(..KEYS).to_le_bytes();
            if rng.bool() {
                let value = random_value(&mut rng);
                while shard.make_room(value.len()) == Room::Busy {
                    shard.perform_io();
                }
                shard.stop_waiting();
                let entry = Entry::string(&value, None);
                shard.set(0, hasher.key(&name), entry).unwrap();
                model.insert(name, value);
            } else if let Some(entry) = shard.get(0, hasher.key(&name)) {
                assert!(entry.value.bytes() == model[&name]);
                hits += 1;
            }
            shard.maintain(if time % 10 == 0 { Pace::Tick } else { Pace::Turn });
        }
        assert!(hits > 5000 && shard.tier_stats().unwrap().errors > 100, "{hits}");
        // Nothing has leaked.
        model.keys().for_each(|name| _ = shard.remove(0, hasher.key(name)));
        assert_eq!((shard.keys(), shard.tier_stats().unwrap().bytes), (0, 0));
    }
}

#[test]
fn a_cache_closes_at_any_moment_of_evicting_from_a_full_tier() {
    let (done, is_done) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for keys in 100u32..112 {
            let dir = TempDir::new().unwrap();
            let open = || Cache::builder().max_memory(512 << 10).ssd(dir.path(), 1 << 20).build();
            let mut cache = open().unwrap();
            (0..keys).for_each(|key| cache.set(&key.to_le_bytes(), &[7; 22_000], None).unwrap());
            let len = cache.len();
            cache.close().unwrap();
            assert!(open().unwrap().len() > len / 4 * 3);
        }
        done.send(()).unwrap();
    });
    is_done.recv_timeout(Duration::from_secs(60)).expect("every close ends");
}
