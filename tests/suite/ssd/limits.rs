//! What happens when the SSD tier is full.

use shale_tests::{Client, Value, eventually};

use super::{Disk, count_intact, fill, for_keys, value};

/// Stores keys from 0 on until one is refused, and returns how many come before it.
fn fill_up(client: &mut Client) -> usize {
    let replies = for_keys(client, 0..30_000, |key| format!("SET k{key} {}", value(key, 0)));
    let stored = replies.iter().position(|reply| *reply != "+OK").expect("a write is refused");
    assert!(replies[stored].to_string().starts_with("-OOM"));
    stored
}

#[test]
fn nothing_is_evicted_while_the_data_fits_however_often_it_is_rewritten() {
    const KEYS: usize = 12_000;
    let disk = Disk::new();
    let server = disk.start("--maxmemory 4mb --ssd-size 16mb");
    let (mut client, rng) = (server.client(), std::cell::RefCell::new(fastrand::Rng::with_seed(1)));
    fill(&mut client, 0..KEYS, 0);
    for_keys(&mut client, 0..KEYS * 6, |_| {
        let key = rng.borrow_mut().usize(..KEYS);
        format!("SET k{key} {}", value(key, 0))
    });
    assert_eq!(count_intact(&mut client, 0..KEYS, 0), KEYS);
    assert!(client.info("ssd_bytes_written") > 3 * client.info("ssd_size"));
}

#[test]
fn a_full_tier_keeps_the_keys_that_were_read_again() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 4mb --ssd-size 32mb");
    let mut client = server.client();
    fill(&mut client, 0..10_000, 0);
    for first in (10_000..100_000).step_by(10_000) {
        // Some lie together and some among others, and all have left RAM since the last round.
        assert_eq!(count_intact(&mut client, 0..1000, 0), 1000, "{first}");
        let scattered = for_keys(&mut client, 100..500, |key| format!("STRLEN k{}", key * 10));
        assert!(scattered.iter().all(|len| *len == ":1000"), "{first}");
        fill(&mut client, first..first + 10_000, 0);
    }
    assert_eq!(count_intact(&mut client, 5000..20_000, 0), 0);
    assert_eq!(count_intact(&mut client, 85_000..100_000, 0), 15_000);
    assert_eq!(client.run("DBSIZE").integer(), Some(100_000 - client.info("evicted_keys") as i64));
}

#[test]
fn expired_keys_make_way_before_older_live_ones() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 4mb --ssd-size 32mb");
    let mut client = server.client();
    fill(&mut client, 0..10_000, 0);
    for_keys(&mut client, 0..15_000, |key| format!("SET brief{key} {} PX 1000", value(key, 0)));
    eventually("they have expired", || client.run("EXISTS brief14999") == ":0");
    fill(&mut client, 10_000..25_000, 0);
    assert_eq!(count_intact(&mut client, 0..25_000, 0), 25_000);
}

#[test]
fn under_noeviction_both_tiers_fill_and_then_writes_are_refused() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 4mb --ssd-size 16mb --maxmemory-policy noeviction");
    let mut client = server.client();
    let stored = fill_up(&mut client);
    assert!(stored > 14_500, "{stored}");
    for _ in 0..2 {
        assert_eq!(count_intact(&mut client, 0..stored, 0), stored);
    }
    assert!(client.info("used_memory") < 5 << 20 && client.info("evicted_keys") == 0);
    for_keys(&mut client, 0..stored / 2, |key| format!("DEL k{key}"));
    fill(&mut client, 50_000..50_000 + stored / 4, 0);
    assert_eq!(count_intact(&mut client, stored / 2..stored, 0), stored - stored / 2);
}

#[test]
fn large_values_can_be_read_and_drained_in_a_full_server() {
    let disk = Disk::new();
    let server =
        disk.start("--shards 2 --maxmemory 4mb --ssd-size 20mb --maxmemory-policy noeviction");
    let mut client = server.client();
    let pushes = for_keys(&mut client, 0..5000, |key| format!("RPUSH list {}", value(key, 0)));
    let len = pushes.iter().filter_map(Value::integer).max();
    assert!(len < Some(5000));
    fill_up(&mut client);
    assert_eq!(client.run("LLEN list").integer(), len);
    assert_eq!(client.run("LPOP list"), &*value(0, 0));
}

#[test]
fn a_command_whose_values_together_exceed_the_memory_is_refused() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 32mb --ssd-size 256mb");
    let (mut client, keys) = (server.client(), crate::keys_on_distinct_shards("k", 4));
    keys.iter()
        .for_each(|key| assert_eq!(client.run(&format!("SETRANGE {key} 20000000 x")), ":20000001"));
    assert!(client.run(&format!("SUNION {}", keys.join(" "))).to_string().starts_with("-OOM"));
    assert!(server.memory("VmHWM") < (32 + 24) << 20);
}

#[test]
fn a_volatile_policy_evicts_only_keys_with_a_ttl() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 4mb --ssd-size 16mb --maxmemory-policy volatile-lru");
    let mut client = server.client();
    fill(&mut client, 0..8000, 0);
    let replies =
        for_keys(&mut client, 0..50_000, |key| format!("SET t{key} {} EX 999", value(key, 0)));
    assert!(replies.iter().all(|reply| *reply == "+OK") && client.info("evicted_keys") > 30_000);
    assert_eq!(count_intact(&mut client, 0..8000, 0), 8000);
    let stored = fill_up(&mut client);
    assert_eq!(count_intact(&mut client, 0..stored, 0), stored);
}

#[test]
fn the_limit_on_writes_turns_items_away_and_counts_them() {
    for policy in ["allkeys-lru", "noeviction"] {
        let disk = Disk::new();
        let server = disk.start(&format!("--ssd-write-limit 200kb --maxmemory-policy {policy}"));
        let mut client = server.client();
        if policy == "noeviction" {
            let stored = fill_up(&mut client);
            assert_eq!(count_intact(&mut client, 0..stored, 0), stored);
            eventually("there is room again", || {
                client.run(&format!("SET more {}", value(0, 0).repeat(200))) == "+OK"
            });
        } else {
            fill(&mut client, 0..30_000, 0);
            assert_eq!(client.info("ssd_turned_away"), client.info("evicted_keys"));
        }
        assert!(client.info("ssd_turned_away") > 1000);
        assert!(client.info("ssd_bytes") < (client.info("uptime_in_seconds") + 2) * (210 << 10));
    }
}

#[test]
fn an_index_that_outgrows_the_memory_has_keys_evicted() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 2mb --ssd-size 32mb");
    let mut client = server.client();
    let replies = for_keys(&mut client, 0..200_000, |key| format!("SET k{key} v"));
    assert!(replies.iter().all(|reply| *reply == "+OK"));
    assert!(client.info("ssd_keys") > 40_000 && client.info("evicted_keys") > 50_000);
    assert!(client.info("used_memory") <= 2 << 20);
}
