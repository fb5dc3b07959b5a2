//! Dumps that are larger than the memory.

use shale_tests::{Server, eventually};

use super::{Dump, Folder, TIER};

const KEYS: usize = 6000;
const FAR_OFF: u64 = 9_999_999_999_000;

fn value(key: usize) -> String {
    format!("{key:010}").repeat(400)
}

/// 24 MB, in which the keys before `first_lasting` have a TTL.
fn large_dump(first_lasting: usize) -> Vec<u8> {
    let add = |dump: Dump, key: usize| {
        let dump = if key < first_lasting { dump.deadline(FAR_OFF) } else { dump };
        dump.key(&name(key, first_lasting), &value(key))
    };
    (0..KEYS).fold(Dump::new(), add).end()
}

/// The lasting keys are all on one shard and the others are not, so it needs theirs to be evicted.
fn name(key: usize, first_lasting: usize) -> String {
    let tag = if key < first_lasting { "{a}" } else { "{b}" };
    format!("{}{key}", if first_lasting > 0 { tag } else { "" })
}

/// Counts the keys that exist, none of which may have another value.
fn count_intact(server: &Server, first_lasting: usize) -> usize {
    let (mut client, keys) = (server.client(), Vec::from_iter(first_lasting..KEYS));
    let count = |keys: &[usize]| {
        let replies =
            client.pipeline(keys.iter().map(|&it| format!("GET {}", name(it, first_lasting))));
        let found = keys.iter().zip(replies).filter(|(_, reply)| !reply.is_null());
        found.inspect(|(key, reply)| assert_eq!(*reply, &*value(**key))).count()
    };
    keys.chunks(200).map(count).sum()
}

#[test]
fn with_an_ssd_tier_all_of_it_loads_in_bounded_memory() {
    let (folder, flags) =
        (Folder::with(large_dump(0)), format!("{TIER} --maxmemory-policy noeviction"));
    let (idle, server) = (Folder::new().start(&flags).memory("VmHWM"), folder.start(&flags));
    assert!(server.memory("VmHWM") < idle + (16 << 20));
    assert_eq!(count_intact(&server, 0), KEYS);
}

#[test]
fn without_one_the_log_counts_the_keys_that_are_dropped() {
    let folder = Folder::with(large_dump(0));
    let server = folder.start("--maxmemory 8mb");
    let (kept, mut client) = (count_intact(&server, 0), server.client());
    assert!(kept > 1200 && client.info("used_memory") <= 8 << 20, "{kept}");
    // Eviction goes on for a moment after the start, down to its mark.
    eventually("the count is right", || {
        client.info("evicted_keys") == KEYS - count_intact(&server, 0)
    });
    assert!(server.log().contains("keys were dropped, since --maxmemory has no room"));
}

#[test]
fn keys_that_may_not_be_evicted_take_the_place_of_others_or_stop_the_start() {
    let folder = Folder::with(large_dump(KEYS - 1200));
    let server = folder.start("--maxmemory 8mb --maxmemory-policy volatile-lru");
    assert_eq!(count_intact(&server, KEYS - 1200), 1200);
    drop(server);
    for (flags, remedy) in [("", "add an SSD tier"), ("--ssd-size 4mb", "or --ssd-size")] {
        let refusal =
            folder.refusal(&format!("--maxmemory 4mb --maxmemory-policy noeviction {flags}"));
        assert!(
            refusal.contains("noeviction may not drop") && refusal.contains(remedy),
            "{refusal}"
        );
    }
}

#[test]
fn a_value_that_is_larger_than_the_memory_is_dropped_alone() {
    let dump = Dump::new().key("before", "v").key("huge", &"x".repeat(5 << 20)).key("after", "v");
    let folder = Folder::with(dump.end());
    let server = folder.start("--maxmemory 4mb");
    assert_eq!(server.client().run("MGET before huge after"), "*[v, $-1, v]");
    assert!(server.log().contains("1 keys were dropped, since each is larger than --maxmemory"));
}

#[test]
fn a_large_value_that_may_not_be_evicted_gets_the_room_of_another_shards_keys() {
    let add = |dump: Dump, key: usize| dump.deadline(FAR_OFF).key(&name(key, KEYS), &value(key));
    let dump = (0..KEYS).fold(Dump::new(), add).key("{b}", &"w".repeat(14 << 20));
    let folder = Folder::with(dump.end());
    for _ in 0..4 {
        let server = folder.start("--shards 2 --maxmemory 24mb --maxmemory-policy volatile-lru");
        assert_eq!(server.client().run("STRLEN {b}").integer(), Some(14 << 20));
    }
}
