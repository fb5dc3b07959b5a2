//! The budget: what is evicted when, and what stays resident.

use fastrand::Rng;
use shale_tests::{Client, Server, eventually};

use crate::keys_on_distinct_shards;

pub const MIB: usize = 1 << 20;
pub const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

/// Stores `total` bytes in values of `size`, and returns how many writes succeeded.
pub fn fill(client: &mut Client, prefix: &str, size: usize, total: usize, options: &str) -> usize {
    let (value, ids) = ("v".repeat(size), (0..total / size).collect::<Vec<_>>());
    let store = |ids: &[usize]| {
        client.pipeline(ids.iter().map(|id| format!("SET {prefix}{id} {value}{options}")))
    };
    let replies = ids.chunks((256_000 / size).max(1)).flat_map(store);
    replies
        .inspect(|reply| assert!(*reply == "+OK" || *reply == OOM))
        .filter(|it| *it == "+OK")
        .count()
}

#[test]
fn resident_memory_stays_under_the_limit_through_changing_sizes_and_then_follows_the_data() {
    let server = Server::start("--maxmemory 64mb");
    let mut client = server.client();
    for size in [100, 5000, 40_000, 300, 1_500_000, 9000] {
        assert_eq!(fill(&mut client, &format!("{size}:"), size, 100 * MIB, ""), 100 * MIB / size);
        assert!((55 * MIB..=64 * MIB).contains(&client.info("used_memory")), "{size}");
    }
    assert!(server.memory("VmHWM") < (64 + 24) * MIB, "{}", server.memory("VmHWM"));
    client.run("FLUSHALL");
    eventually("memory is returned", || server.memory("VmRSS") < 24 * MIB);
}

#[test]
fn deleting_most_keys_returns_their_memory() {
    let server = Server::start("--maxmemory 1gb");
    let mut client = server.client();
    let count = fill(&mut client, "k", 200, 100 * MIB, "");
    client.pipeline((0..count).filter(|id| id % 10 != 0).map(|id| format!("DEL k{id}")));
    eventually("memory is returned", || server.memory("VmRSS") < 45 * MIB);
    assert_eq!(client.run("DBSIZE").integer(), Some(count.div_ceil(10) as i64));
}

#[test]
fn live_data_at_70_percent_survives_ten_overwrites_with_changing_sizes_and_ttls() {
    for (shards, mean) in [(1, 150), (4, 150), (4, 3000), (2, 20_000)] {
        let server = Server::start(&format!("--maxmemory 32mb --shards {shards}"));
        let (mut client, mut rng) = (server.client(), Rng::with_seed(1));
        let mut ids: Vec<_> = (0..32 * MIB * 7 / 10 / (mean + "key:000000".len())).collect();
        for _ in 0..11 {
            rng.shuffle(&mut ids);
            for ids in ids.chunks(100_000 / mean) {
                client.pipeline(ids.iter().map(|id| {
                    let ttl =
                        rng.choice(["", " EX 500", " EX 3000", " EX 20000", " EX 900000"]).unwrap();
                    format!(
                        "SET key:{id:06} {}{ttl}",
                        "v".repeat(rng.usize(mean / 5..=mean * 9 / 5))
                    )
                }));
            }
        }
        assert_eq!(client.info("evicted_keys"), 0, "{shards} shards, values around {mean}");
        assert_eq!(client.run("DBSIZE").integer(), Some(ids.len() as i64));
    }
}

#[test]
fn one_shard_may_take_the_whole_budget_and_gives_it_up_when_others_need_it() {
    let server = Server::start("--maxmemory 16mb");
    let (mut client, tags) = (server.client(), keys_on_distinct_shards("t", 2));
    let count = fill(&mut client, &format!("{{{}}}", tags[0]), 500, 13 * MIB, "");
    assert_eq!(
        (client.run("DBSIZE").integer(), client.info("evicted_keys")),
        (Some(count as i64), 0)
    );
    let count = fill(&mut client, &format!("{{{}}}", tags[1]), 500, 12 * MIB, "");
    let kept = client.run(&format!("KEYS {{{}}}*", tags[1])).items().len();
    assert_eq!(kept, count, "the older keys of the other shard go first");
}

#[test]
fn a_huge_value_displaces_keys_of_all_shards_and_one_too_huge_displaces_none() {
    let server = Server::start("--maxmemory 64mb");
    let mut client = server.client();
    let count = fill(&mut client, "k", 1000, 55 * MIB, "");
    assert_eq!(client.call(["SET", "k0", &"h".repeat(64 * MIB)]), OOM);
    assert_eq!(client.run("SETRANGE k0 100000000 x"), OOM);
    assert_eq!(client.run("STRLEN k0"), ":1000");
    assert_eq!(client.run("DBSIZE").integer(), Some(count as i64));
    assert_eq!(client.call(["SET", "huge", &"h".repeat(48 * MIB)]), "+OK");
    assert!(client.info("used_memory") <= 64 * MIB);
    assert_eq!(client.run("STRLEN huge").integer(), Some(48 << 20));
    assert!(client.run("DBSIZE").integer().unwrap() > 10_000);
}

#[test]
fn noeviction_refuses_writes_whole_while_reads_expiry_and_deletes_work() {
    let server = Server::start("--maxmemory 16mb --maxmemory-policy noeviction");
    let (mut client, keys) = (server.client(), keys_on_distinct_shards("new", 2));
    let count = fill(&mut client, "k", 500, 20 * MIB, " EX 9000");
    assert!(count * 500 > 13 * MIB, "{count}");
    let value = "v".repeat(200_000);
    for command in ["MSET", "MSETNX"] {
        assert_eq!(client.run(&format!("{command} {} 1 {} {value}", keys[0], keys[1])), OOM);
    }
    assert_eq!(
        client.pipeline(["STRLEN k0", "PERSIST k0", "EXPIRE k0 100", "RENAME k0 r"]),
        [":500", ":1", ":1", "+OK"]
    );
    assert_eq!(
        (client.run("DBSIZE").integer(), client.info("evicted_keys")),
        (Some(count as i64), 0)
    );
    client.pipeline((0..count).step_by(10).map(|id| format!("DEL k{id}")));
    assert_eq!(client.run(&format!("MSET {} 1 {} {value}", keys[0], keys[1])), "+OK");
}

#[test]
fn volatile_policies_evict_only_keys_with_a_ttl() {
    for policy in ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"] {
        let server = Server::start(&format!("--maxmemory 16mb --maxmemory-policy {policy}"));
        let mut client = server.client();
        let lasting = fill(&mut client, "lasting", 500, 8 * MIB, " EX 9000");
        client.pipeline((0..lasting).map(|id| format!("PERSIST lasting{id}")));
        assert_eq!(fill(&mut client, "volatile", 500, 20 * MIB, " EX 9000"), 20 * MIB / 500);
        let more = fill(&mut client, "more", 500, 10 * MIB, "");
        assert!((4 * MIB..8 * MIB).contains(&(more * 500)), "{more}");
        assert_eq!(client.run("KEYS lasting*").items().len(), lasting);
    }
}

#[test]
fn keys_in_use_outlast_a_flood_of_new_ones_except_under_fifo() {
    for (order, expected) in [("s3fifo", 500), ("sieve", 500), ("fifo", 0)] {
        let server = Server::start(&format!("--maxmemory 16mb --eviction {order}"));
        let mut client = server.client();
        let mut hits = fill(&mut client, "hot", 500, 500 * 500, "");
        for wave in 0..30 {
            hits = client
                .pipeline((0..500).map(|id| format!("TOUCH hot{id}")))
                .iter()
                .filter(|it| **it == ":1")
                .count();
            fill(&mut client, &format!("cold{wave}:"), 500, MIB, "");
        }
        assert_eq!(hits, expected, "{order}");
    }
}

#[test]
fn a_flush_makes_room_at_once_and_spares_the_other_databases() {
    let server = Server::start("--maxmemory 32mb");
    let mut client = server.client();
    let kept = fill(&mut client, "k", 300, 4 * MIB, "");
    client.run("SELECT 1");
    for _ in 0..4 {
        fill(&mut client, "k", 300, 20 * MIB, "");
        client.run("FLUSHDB");
    }
    assert_eq!(
        client.pipeline(["DBSIZE", "SWAPDB 0 1", "DBSIZE"]),
        [":0", "+OK", &format!(":{kept}")]
    );
    assert_eq!(client.info("evicted_keys"), 0);
}

/// A server of two shards, and the hash tags of each.
fn two_shards(flags: &str) -> (Server, &'static str, &'static str) {
    (Server::start(&format!("--shards 2 {flags}")), "{b}", "{a}")
}

#[test]
fn a_write_that_waits_for_another_shard_finishes_while_its_own_keys_expire() {
    let (server, here, there) = two_shards("--maxmemory 64mb");
    let mut client = server.client();
    fill(&mut client, there, 1000, 56 * MIB, "");
    client.pipeline((0..2000).map(|n| format!("SET {here}{n} v PX {}", 1 + n)));
    eventually("they have begun to expire", || client.info("expired_keys") > 0);
    assert_eq!(
        client.run(&format!("SETRANGE {here}big {} x", 40 * MIB)).integer(),
        Some((40 << 20) + 1)
    );
}

#[test]
fn commands_on_all_keys_do_not_let_waiting_writes_past_the_limit() {
    let (server, here, there) = two_shards("--maxmemory 64mb");
    let write = |tag: &str| {
        server.client().pipeline((0..30).map(|n| format!("SETRANGE {tag}{n} {} x", 20 * MIB)))
    };
    std::thread::scope(|scope| {
        let writers = scope.spawn(|| [write(here), write(there)].concat());
        let mut observer = server.client();
        eventually("the writes are done", || {
            observer.info("used_memory") <= 64 * MIB && writers.is_finished()
        });
        assert!(writers.join().unwrap().iter().all(|reply| reply.integer().is_some()));
    });
    assert!(server.memory("VmHWM") < (64 + 24) * MIB);
}

#[test]
fn holes_in_the_allocator_s_pages_count_against_the_limit() {
    let server = Server::start("--shards 16 --maxmemory 128mb");
    let mut client = server.client();
    let count = fill(&mut client, "k", 10_000, 110 * MIB, "");
    client.pipeline((0..count).step_by(2).map(|id| format!("DEL k{id}")));
    eventually("they are charged or closed", || {
        server.memory("VmRSS") < client.info("used_memory") + 24 * MIB
    });
    fill(&mut client, "small", 1000, 70 * MIB, "");
    eventually("it is within the limit", || server.memory("VmRSS") < (128 + 24) * MIB);
}

#[test]
fn writes_that_need_little_more_memory_evict_nothing_however_large_their_values() {
    let (server, here, there) = two_shards("--maxmemory 64mb");
    let (mut client, value) = (server.client(), "v".repeat(40 * MIB));
    fill(&mut client, "k", 1000, 15 * MIB, "");
    let steps = format!(
        "SET {here}big {value},SET {here}big {value},SETNX k0 {value},SET k0 {value} NX,\
        APPEND {here}big {},RENAME {here}big {there}big,RENAME {there}big {here}big",
        &value[..10_000]
    );
    steps.split(',').for_each(|step| assert!(!client.run(step).to_string().starts_with('-')));
    client.pipeline([format!("DEL {here}big"), format!("SETRANGE {there}big {} x", 40 * MIB)]);
    assert_eq!(client.run(&format!("STRLEN {there}big")).integer(), Some((40 << 20) + 1));
    assert_eq!(client.info("evicted_keys"), 0);
}

#[test]
fn memory_that_is_still_being_freed_counts_as_room() {
    let (server, here, there) = two_shards("--maxmemory 100mb --maxmemory-policy noeviction");
    let mut client = server.client();
    client.pipeline([1, 2].map(|n| format!("SETRANGE {here}{n} {} x", 40 * MIB)));
    assert_eq!(
        client.pipeline([format!("DEL {here}2"), format!("COPY {here}1 {there}3")]),
        [":1"; 2]
    );
}

#[test]
fn a_large_value_displaces_tiny_keys_and_their_index() {
    let server = Server::start("--shards 1 --maxmemory 16mb");
    let mut client = server.client();
    fill(&mut client, "", 1, 700_000, "");
    assert_eq!(client.call(["SET", "large", &"v".repeat(10 * MIB)]), "+OK");
}

#[test]
fn neither_two_shards_nor_a_little_garbage_let_more_in_than_fits() {
    let (server, here, there) = two_shards("--maxmemory 32mb --maxmemory-policy noeviction");
    let mut client = server.client();
    let replies =
        client.pipeline([here, there].map(|key| format!("SETRANGE {key} {} x", 20 * MIB)));
    assert_eq!(replies.iter().filter(|reply| **reply == OOM).count(), 1);
    client.pipeline([
        "FLUSHALL",
        &format!("SETRANGE {here} {} x", 20 * MIB),
        &format!("SETRANGE {there} {} x", 6 * MIB),
    ]);
    assert_eq!(
        client.pipeline([format!("DEL {there}"), format!("COPY {here} {there}")]),
        [":1", OOM]
    );
}
