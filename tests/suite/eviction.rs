//! The order of eviction, and what operators learn of it. `engine/tests/eviction.rs` has more shapes.

use shale_tests::{Client, Server, eventually};

use crate::memory::{MIB, fill};

fn count(client: &mut Client, prefix: &str) -> usize {
    client.run(&format!("KEYS {prefix}*")).items().len()
}

/// Fills 16 MiB with keys that are read twice and never again. Then gives the percentage of new
/// keys that last to their one read, 4 MB after their write.
fn hits_of_sessions(client: &mut Client) -> usize {
    let (value, mut hits) = ("v".repeat(1000), 0);
    for first in (0..20_000).step_by(250) {
        client.pipeline((first..first + 250).flat_map(|id| {
            [format!("SET old{id} {value}"), format!("STRLEN old{id}"), format!("STRLEN old{id}")]
        }));
    }
    for first in (4000..24_000).step_by(250) {
        client.pipeline((first..first + 250).map(|id| format!("SET new{id} {value}")));
        let reads = (first..first + 250).map(|id| format!("STRLEN new{}", id - 4000));
        let found = client.pipeline(reads).iter().filter(|reply| **reply == ":1000").count();
        hits += if first >= 19_000 { found } else { 0 };
    }
    hits / 50
}

#[test]
fn new_keys_last_to_their_first_read_unless_the_small_queue_is_fixed() {
    let share = |client: &mut Client| -> f64 {
        let reply = client.run("CONFIG GET small-queue-ratio");
        String::from_utf8_lossy(reply.items()[1].bytes()).parse().unwrap()
    };
    let server = Server::start("--maxmemory 16mb");
    let mut client = server.client();
    assert_eq!(share(&mut client), 0.1);
    assert!(hits_of_sessions(&mut client) >= 85);
    assert!(share(&mut client) > 0.2);

    let server = Server::start("--maxmemory 16mb --small-queue-ratio 0.05");
    let mut client = server.client();
    assert!(hits_of_sessions(&mut client) < 10);
    assert_eq!(share(&mut client), 0.05);
}

#[test]
fn under_lru_only_recency_counts() {
    let server = Server::start("--maxmemory 16mb --eviction lru");
    assert!(hits_of_sessions(&mut server.client()) >= 85);
    assert_eq!(server.client().run("CONFIG GET eviction"), "*[eviction, lru]");
}

#[test]
fn volatile_ttl_evicts_the_nearest_deadlines_first() {
    let policy = "--maxmemory 16mb --maxmemory-policy volatile-ttl";
    let tier = "--maxmemory 8mb --ssd-size 16mb --shards 2";
    for (flags, far) in [(policy, 86_400), ("--maxmemory 16mb", 3000), (tier, 3000)] {
        let server = Server::start(flags);
        let mut client = server.client();
        let kept = fill(&mut client, "far", 1000, 2 * MIB, &format!(" EX {far}"));
        fill(&mut client, "first", 1000, 2 * MIB, " EX 2000");
        assert_eq!(client.run("CONFIG SET maxmemory-policy volatile-ttl"), "+OK");
        assert_eq!(fill(&mut client, "near", 1000, 40 * MIB, " EX 2500"), 40 * MIB / 1000);
        assert!(count(&mut client, "far") > kept * 95 / 100, "{flags}");
        assert!(count(&mut client, "first") < kept * 5 / 100, "{flags}");
    }
}

#[test]
fn the_first_eviction_is_logged_once_with_the_way_to_refuse_writes() {
    let server = Server::start("--maxmemory 8mb --maxmemory-policy allkeys-lfu");
    let mut client = server.client();
    let lines = || server.log().matches("evicted under maxmemory-policy allkeys-lfu").count();
    fill(&mut client, "fits", 1000, 4 * MIB, "");
    assert_eq!(lines(), 0);
    fill(&mut client, "more", 1000, 8 * MIB, "");
    eventually("it is logged", || lines() > 0);
    assert!(server.log().contains("set maxmemory-policy noeviction"));
    // Evictions go on for some more ticks.
    client.run("SET brief v PX 300");
    fill(&mut client, "still", 1000, MIB / 4, "");
    eventually("the key is gone", || count(&mut client, "brief") == 0);
    assert_eq!(lines(), 1);
}

#[test]
fn the_first_eviction_is_logged_even_if_the_counters_are_reset_at_once() {
    let server = Server::start("--maxmemory 8mb");
    let writes = (0..12).map(|key| format!("SETRANGE k{key} 1000000 x"));
    server.client().pipeline(writes.chain(["CONFIG RESETSTAT".into()]));
    eventually("it is logged", || server.log().contains("keys are being evicted"));
}

#[test]
fn the_idle_time_grows_until_a_key_is_used() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["SET idle v", "SADD used v"]);
    for key in ["idle", "used"] {
        eventually("it is idle", || {
            client.run(&format!("OBJECT IDLETIME {key}")).integer() > Some(0)
        });
    }
    client.pipeline(["SCARD used", "TYPE idle", "TTL idle", "EXISTS idle"]);
    assert_eq!(client.run("OBJECT IDLETIME used"), ":0");
    assert!(client.run("OBJECT IDLETIME idle").integer() > Some(0));
    assert!(client.run("OBJECT IDLETIME absent").is_null());
    client.run("CONFIG SET maxmemory-policy allkeys-lfu");
    let refusal = client.run("OBJECT IDLETIME idle").to_string();
    assert!(refusal.starts_with("-ERR An LFU maxmemory policy is selected"), "{refusal}");
}
