//! CONFIG SET of `maxmemory` and its policy, with keys on the SSD.

use shale_tests::eventually;

use super::{Disk, count_intact, fill, for_keys, value};
use crate::memory::{MIB, OOM};
use crate::resizing::configure;

#[test]
fn a_lower_limit_moves_keys_to_the_tier_where_any_limit_lets_them_be_read() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 32mb --maxmemory-policy noeviction");
    let mut client = server.client();
    fill(&mut client, 0..10_000, 0);
    configure(&mut client, "maxmemory 6mb");
    eventually("it is within the limit", || client.info("used_memory") <= 6 * MIB);
    fill(&mut client, 10_000..11_000, 0);
    configure(&mut client, "maxmemory 1");
    assert_eq!(client.run("SET a 1"), OOM);
    assert_eq!(count_intact(&mut client, 0..11_000, 0), 11_000);
    configure(&mut client, "maxmemory-policy allkeys-lru");
    eventually("the tier evicts too", || client.run("DBSIZE").integer() < Some(1100));
    configure(&mut client, "maxmemory 8mb");
    fill(&mut client, 0..11_000, 1);
    assert_eq!(count_intact(&mut client, 0..11_000, 1), 11_000);
}

#[test]
fn a_new_policy_holds_for_the_keys_of_a_full_tier() {
    let disk = Disk::new();
    let server = disk.start("--shards 2 --maxmemory 2mb --ssd-size 4mb");
    let mut client = server.client();
    fill(&mut client, 0..8000, 0);
    for (policy, first) in [("noeviction", 10_000), ("volatile-lru", 20_000)] {
        configure(&mut client, &format!("maxmemory-policy {policy}"));
        let evicted = client.info("evicted_keys");
        let set = |key| format!("SET k{key} {}", value(key, 0));
        assert!(for_keys(&mut client, first..first + 5000, set).iter().any(|it| *it == OOM));
        assert_eq!(client.info("evicted_keys"), evicted, "{policy}");
        configure(&mut client, "maxmemory-policy allkeys-lru");
        fill(&mut client, first..first + 8000, 0);
        assert!(client.info("evicted_keys") > evicted);
    }
    assert!(count_intact(&mut client, 20_000..28_000, 0) > 2000);
}
