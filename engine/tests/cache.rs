//! The embedded API.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use shale_engine::{Cache, Error, Evictable, Eviction, Ttl};

const MS: Duration = Duration::from_millis(1);

fn with_clock() -> (Cache, Arc<AtomicU64>) {
    let time = Arc::new(AtomicU64::new(0));
    let clock = time.clone();
    (Cache::builder().clock(move || clock.load(Relaxed)).build().unwrap(), time)
}

#[test]
fn conditional_writes_look_at_the_current_value() {
    let mut cache = Cache::builder().build().unwrap();
    assert!(!cache.replace(b"k", b"0", None).unwrap());
    assert!(cache.add(b"k", b"1", None).unwrap());
    assert!(!cache.add(b"k", b"2", None).unwrap());
    assert!(cache.replace(b"k", b"3", None).unwrap());
    assert!(!cache.compare_and_swap(b"k", b"1", b"4", None).unwrap());
    assert!(cache.compare_and_swap(b"k", b"3", b"", None).unwrap());
    assert_eq!(cache.get(b"k"), Some(&b""[..]));
    assert!(cache.delete(b"k"));
    assert!(!cache.delete(b"k") && cache.is_empty());
}

#[test]
fn a_key_lives_to_the_millisecond() {
    let (mut cache, time) = with_clock();
    cache.set(b"k", b"v", None).unwrap();
    assert_eq!(cache.ttl(b"k"), Some(Ttl::Forever));
    assert!(cache.set_ttl(b"k", Some(10 * MS)).unwrap());
    time.store(10, Relaxed);
    assert_eq!(cache.ttl(b"k"), Some(Ttl::Remaining(Duration::ZERO)));
    time.store(11, Relaxed);
    assert_eq!(cache.get(b"k"), None);
    assert!(!cache.set_ttl(b"k", Some(Duration::MAX)).unwrap());
}

#[test]
fn expired_keys_leave_unread_and_spare_their_neighbours() {
    let (mut cache, time) = with_clock();
    for id in 0..100_000u32 {
        let ttl = if id % 2 == 0 { 1000 } else { 5000 };
        cache.set(&id.to_le_bytes(), b"value", Some(ttl * MS)).unwrap();
    }
    time.store(1001, Relaxed);
    while cache.maintain() {}
    assert_eq!(cache.len(), 50_000);
}

#[test]
fn a_write_that_cannot_fit_fails_and_evicts_nothing() {
    let mut cache = Cache::builder().max_memory(8 << 20).build().unwrap();
    cache.set(b"k", b"v", None).unwrap();
    assert!(matches!(cache.set(b"k", &vec![0; 8 << 20], None), Err(Error::Full)));
    assert_eq!(cache.get(b"k"), Some(&b"v"[..]));
    assert!(matches!(Cache::builder().max_memory(1).build(), Err(Error::BudgetTooSmall { .. })));
}

#[test]
fn deleting_makes_room_in_a_cache_that_does_not_evict() {
    let builder = Cache::builder().max_memory(8 << 20).evictable(Evictable::Nothing);
    let mut cache = builder.build().unwrap();
    let stored = (0u32..).take_while(|id| cache.set(&id.to_le_bytes(), &[1; 500], None).is_ok());
    assert!(stored.count() * 504 > (8 << 20) * 9 / 10);
    (0..100u32).for_each(|id| assert!(cache.delete(&(id * 100).to_le_bytes())));
    cache.set(b"more", &[1; 500], None).unwrap();
}

#[test]
fn keys_in_use_outlast_a_flood_of_new_ones_except_under_fifo() {
    let cases = [(Eviction::S3Fifo, 1000), (Eviction::Sieve, 1000), (Eviction::Fifo, 0)];
    for (eviction, survivors) in cases {
        let mut cache = Cache::builder().max_memory(8 << 20).eviction(eviction).build().unwrap();
        let mut hits = 0;
        for id in 0..200_000u32 {
            cache.set(&id.to_le_bytes(), &[1; 200], None).unwrap();
            if id % 10_000 == 1000 {
                hits = (0..1000u32).filter(|hot| cache.get(&hot.to_le_bytes()).is_some()).count();
            }
        }
        assert_eq!(hits, survivors, "{eviction:?}");
        assert!(cache.memory() <= 8 << 20);
    }
}
