//! Replicas and miss filters spare hops, and no client can tell.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use shale_tests::{Client, Server, Value, eventually};

use crate::atomicity::race;
use crate::keys_on_distinct_shards;

/// One for each core, since a new connection goes to the core with the fewest.
fn readers(server: &Server) -> Vec<Client> {
    let connect = |_| {
        let mut client = server.client();
        client.run("PING");
        client
    };
    (0..4).map(connect).collect()
}

/// Repeats a read on every core, until those without the key answer it from a replica.
#[track_caller]
fn replicate(readers: &mut [Client], read: &str) -> Value {
    let reply = readers[0].run(read);
    eventually(&format!("{read} is answered from replicas"), || {
        (0..16).for_each(|_| readers.iter_mut().for_each(|it| assert_eq!(it.run(read), reply)));
        let hits = readers[0].info("replica_hits");
        readers.iter_mut().for_each(|reader| assert_eq!(reader.run(read), reply));
        readers[0].info("replica_hits") >= hits + 3
    });
    reply
}

fn number(reply: &Value) -> usize {
    reply.to_string().parse().unwrap_or(0)
}

/// Reads a key until other cores have had the time to copy it again.
fn linger(client: &mut Client, keys: &[String]) {
    (0..3).for_each(|_| drop(client.run(&format!("MGET {}", keys.join(" ")))));
}

#[test]
fn every_kind_of_read_is_served_from_replicas() {
    let server = Server::start("");
    let mut readers = readers(&server);
    let large = "v".repeat(40_000);
    readers[0].pipeline([
        "SET s text EXAT 9999999999",
        &format!("SET large {large}"),
        "HSET h f v",
        "RPUSH l a b",
        "SADD {s}a 1 2 3",
        "SADD {s}b 2 3",
        "SADD c 3",
        "ZADD z 1 a 2 b",
    ]);
    for (read, reply) in [
        ("GET s", "text"),
        ("GET large", &large),
        ("MGET s h {s}absent", "*[text, $-1, $-1]"),
        ("EXISTS s h l z", ":4"),
        ("EXPIRETIME s", ":9999999999"),
        ("TYPE z", "+zset"),
        ("HGETALL h", "*[f, v]"),
        ("LRANGE l 0 -1", "*[a, b]"),
        ("SINTER {s}a {s}b", "*[2, 3]"),
        ("SINTER {s}a c", "*[3]"),
        ("SORT_RO {s}a DESC", "*[3, 2, 1]"),
        ("ZRANGE z 0 0 WITHSCORES", "*[a, 1]"),
        ("LLEN h", "-WRONGTYPE Operation against a key holding the wrong kind of value"),
    ] {
        assert_eq!(replicate(&mut readers, read), reply);
    }
    let usage = readers[0].run("MEMORY USAGE s");
    readers.iter_mut().for_each(|reader| assert_eq!(reader.run("MEMORY USAGE s"), usage));
}

#[test]
fn no_replica_outlives_a_change_of_any_kind() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let mut readers = readers(&server);
    for (change, read, reply) in [
        ("SET K 2", "GET K", "2"),
        ("INCR K", "GET K", "2"),
        ("MSET O 2 K 2", "GET K", "2"),
        ("GETDEL K", "GET K", "$-1"),
        ("EXPIREAT K 9999999999", "EXPIRETIME K", ":9999999999"),
        ("RENAME K O", "GET K", "$-1"),
        ("SET O 2;RENAME O K", "GET K", "2"),
        ("RPUSH O 2;SORT O BY w* STORE K", "TYPE K", "+list"),
        ("MOVE K 1", "GET K", "$-1"),
        ("SELECT 1;SET K 2;COPY K K DB 0 REPLACE;SELECT 0", "GET K", "2"),
        ("SWAPDB 0 1", "GET K", "$-1"),
        ("FLUSHDB", "GET K", "$-1"),
        ("FLUSHALL", "GET K", "$-1"),
        ("MULTI;SET K 2;EXEC", "GET K", "2"),
        ("WATCH O;MULTI;SET K 2;EXEC", "GET K", "2"),
        ("MULTI;DBSIZE;SET K 2;EXEC", "GET K", "2"),
    ] {
        let named = |command: &str| {
            command.replace(" K", &format!(" {}", keys[0])).replace(" O", &format!(" {}", keys[1]))
        };
        // Each core takes a turn at writing, the owner among them.
        for writer in 0..4 {
            readers[writer].pipeline(["FLUSHALL", &named("SET K 1")]);
            let before = replicate(&mut readers, &named(read));
            let pipeline = [read; 2].into_iter().chain(change.split(';')).chain([read]);
            let replies = readers[writer].pipeline(pipeline.map(named));
            assert!(replies[0] == before && *replies.last().unwrap() == reply, "{replies:?}");
            readers.iter_mut().for_each(|it| assert_eq!(it.run(&named(read)), reply, "{change}"));
        }
    }
    assert!(readers[0].info("replica_invalidations") >= 16 * 4);
}

#[test]
fn no_replica_outlives_its_deadline() {
    let server = Server::start("");
    let mut readers = readers(&server);
    let now = |client: &mut Client| {
        let time = client.run("TIME");
        number(&time.items()[0]) * 1000 + number(&time.items()[1]) / 1000
    };
    eventually("a key with a deadline is copied", || {
        let deadline = now(&mut readers[0]) + 100;
        readers[0].run(&format!("SET k v PXAT {deadline}"));
        let mut is_due = false;
        while !is_due {
            is_due = now(&mut readers[0]) > deadline;
            for reader in &mut readers {
                let is_gone = reader.run("GET k").is_null();
                assert!(if is_gone { now(reader) > deadline } else { !is_due });
            }
        }
        readers[0].info("replica_hits") > 0
    });
}

#[test]
fn replica_hits_keep_a_key_cached_and_eviction_ends_its_replicas() {
    let server = Server::start("--shards 2 --maxmemory 4mb");
    let mut readers = readers(&server);
    // One key of each pair belongs to the other core, which reads neither itself.
    let reader = &mut readers[0];
    reader.pipeline(["SET {a}hot v", "SET {b}hot v", "SET {a}cold v", "SET {b}cold v"]);
    (0..20).for_each(|_| drop(reader.run("MGET {a}cold {b}cold")));
    let value = "v".repeat(1000);
    for round in 0..3000 {
        // Reading some twice moves them to the main queue, and so keeps that moving.
        let sets = (0..10).map(|n| format!("SET {round}:{n} {value}"));
        reader.pipeline(sets.chain((0..8).map(|n| format!("GET {round}:{}", n / 2))));
        // This is no use of the keys, but it may be what takes the next trip to their owner.
        reader.run("EXISTS {a}hot {b}hot");
        assert_eq!(reader.run("MGET {a}hot {b}hot"), "*[v, v]", "round {round}");
    }
    assert!(reader.info("replica_hits") > 2000);
    assert_eq!(reader.run("MGET {a}cold {b}cold"), "*[$-1, $-1]");
}

#[test]
fn only_keys_that_are_read_again_and_again_and_seldom_written_are_copied() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline((0..5000).map(|n| format!("SET k{n} v")));
    (0..5000).for_each(|n| drop(client.run(&format!("GET k{n}"))));
    assert_eq!(client.info("replica_fills"), 0);
    for key in keys_on_distinct_shards("busy", 4) {
        for round in 0..1000 {
            client.run(&format!("SET {key} {round}"));
            assert_eq!(number(&client.run(&format!("GET {key}"))), round);
        }
    }
    assert!(client.info("replica_fills") < 30);
}

#[test]
fn replicas_serve_most_reads_of_hot_keys_and_stay_within_their_memory() {
    let server = Server::start("--maxmemory 64mb --replica-memory 400kb");
    let mut client = server.client();
    client.pipeline((0..5000).map(|n| format!("SET k{n} {}", "v".repeat(100))));
    let mut read_hot_keys = || {
        (0..200).for_each(|_| drop(client.pipeline((0..100).map(|n| format!("GET k{n}")))));
        ["replica_hits", "remote_commands"].map(|field| client.info(field))
    };
    let ([hits, hops], [more_hits, more_hops]) = (read_hot_keys(), read_hot_keys());
    assert!(more_hits - hits > 9 * (more_hops - hops));
    assert_eq!(client.info("keyspace_hits"), 40_000);

    for first in (0..5000).step_by(10) {
        (0..10)
            .for_each(|_| drop(client.pipeline((first..first + 10).map(|n| format!("GET k{n}")))));
    }
    assert!(client.info("replica_fills") > 1000);
    assert!((90_000..=102_400).contains(&client.info("replica_bytes")));
    client.run("FLUSHALL");
    eventually("the replicas are freed", || client.info("replica_bytes") == 0);
}

#[test]
fn the_miss_filter_stays_sharp_under_churn_and_denies_no_key_that_exists() {
    const LIVE: usize = 20_000;
    let server = Server::start("--maxmemory 64mb --replica-memory 0 --miss-filter-bits 12");
    let mut client = server.client();
    for round in 0..40 {
        let new = round * LIVE / 4..(round + 1) * LIVE / 4;
        client.pipeline(new.clone().map(|n| format!("SET k{n} v")));
        client.pipeline(new.clone().filter_map(|n| Some(format!("DEL k{}", n.checked_sub(LIVE)?))));
        for n in (new.end.saturating_sub(LIVE)..new.end).step_by(70) {
            assert_eq!(client.run(&format!("GET k{n}")), "v");
        }
        if round % 3 == 0 {
            let before = [client.info("miss_filter_hits"), client.info("remote_commands")];
            (0..2000)
                .for_each(|n| assert!(client.run(&format!("GET absent{round}:{n}")).is_null()));
            let spared = client.info("miss_filter_hits") - before[0];
            let hops = client.info("remote_commands") - before[1];
            assert!(hops * 100 < (hops + spared) * 4, "{hops} of {spared} in round {round}");
        }
    }
    assert!(client.info("miss_filter_bytes") < LIVE * 4);
}

#[test]
fn a_large_replica_is_sent_without_a_copy_for_each_reply() {
    let server = Server::start("--maxmemory 64mb");
    let mut readers = readers(&server);
    readers[0].run(&format!("SET k {}", "v".repeat(30_000)));
    replicate(&mut readers, "GET k");
    readers.iter_mut().for_each(|reader| drop(reader.run(&format!("MGET{}", " k".repeat(3000)))));
    assert!(server.memory("VmHWM") < 60 << 20);
}

#[test]
fn replicas_give_way_to_writes_where_nothing_may_be_evicted() {
    let server = Server::start("--maxmemory 16mb --maxmemory-policy noeviction");
    let mut readers = readers(&server);
    readers[0].run("SET k v");
    replicate(&mut readers, "GET k");
    let value = "v".repeat(500_000);
    assert!((0..40).any(|n| readers[0].run(&format!("SET {n} {value}")) != "+OK"));
    eventually("the replicas are freed", || readers[0].info("replica_bytes") == 0);
}

#[test]
fn both_can_be_switched_off() {
    let server = Server::start("--replica-memory 0 --miss-filter-bits 0");
    let mut client = server.client();
    client.pipeline((0..50).map(|n| format!("SET k{n} v")));
    (0..20).for_each(|_| drop(client.pipeline((0..100).map(|n| format!("GET k{n}")))));
    for field in ["replica_hits", "replica_bytes", "miss_filter_hits", "miss_filter_bytes"] {
        assert_eq!(client.info(field), 0);
    }
    assert!(client.info("remote_commands") > 1000);
}

#[test]
fn readers_never_see_a_value_older_than_an_acknowledged_write() {
    let (server, keys) = (Server::start("--miss-filter-bits 12"), keys_on_distinct_shards("k", 4));
    let acknowledged = AtomicUsize::new(0);
    let write = |client: &mut Client, round| {
        keys.iter().for_each(|key| drop(client.run(&format!("SET {key} {round}"))));
        // A key that is new each time is the miss filter's business.
        client.run(&format!("SET new{round} v"));
        acknowledged.store(round, SeqCst);
        linger(client, &keys);
    };
    race(&server, 1, write, |client| {
        for key in &keys {
            let least = acknowledged.load(SeqCst);
            assert!(number(&client.run(&format!("GET {key}"))) >= least);
        }
        let least = acknowledged.load(SeqCst);
        assert!(least == 0 || client.run(&format!("GET new{least}")) == "v");
    });
    assert!(server.client().info("replica_invalidations") > 0);
}

#[test]
fn readers_never_see_a_torn_write_or_a_later_write_without_the_earlier() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 4));
    let [a, b, c, d] = &keys[..] else { unreachable!() };
    let write = |client: &mut Client, round: usize| {
        let pair = [
            format!("MSET {a} {round} {b} {round}"),
            format!("MULTI;SET {a} {round};SET {b} {round};EXEC"),
            format!("MULTI;SET {a} {round};COPY {a} {b} REPLACE;EXEC"),
        ];
        client.pipeline(format!("{};SET {c} {round};SET {d} {round}", pair[round % 3]).split(';'));
        linger(client, &keys);
    };
    race(&server, 1, write, |client| {
        let pair = client.run(&format!("MGET {a} {b}"));
        assert_eq!(pair.items()[0], pair.items()[1]);
        // Read against the order of writing, each key is at least as new as the one before.
        let gets = || keys.iter().rev().map(|key| format!("GET {key}"));
        for replies in [client.pipeline(gets()), gets().map(|get| client.run(&get)).collect()] {
            assert!(replies.iter().map(number).is_sorted(), "{replies:?}");
        }
    });
    assert!(server.client().info("replica_invalidations") > 0);
}

#[test]
fn a_batch_takes_one_message_to_each_other_shard_and_one_back() {
    let server = Server::start("--replica-memory 0");
    let mut client = server.client();
    let mut counts = |request: &str| {
        client.run("CONFIG RESETSTAT");
        client.run(request);
        ["shard_messages", "shard_wakeups"].map(|field| client.info(field))
    };
    // Too many for a visit. INFO borrows the stores, which may take messages too.
    let keys: String = (0..1000).map(|n| format!(" k{n}")).collect();
    let [messages, wakeups] = counts(&format!("MGET{keys}"));
    assert!((6..=30).contains(&messages) && wakeups >= 1, "{messages}, {wakeups}");
}
