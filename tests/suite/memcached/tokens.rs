//! A CAS token names one version of a value, wherever that is kept.

use std::collections::HashSet;

use shale_tests::eventually;

use super::{Both, Text};
use crate::keys_on_distinct_shards;
use crate::snapshots::redis_on;
use crate::ssd::{Disk, push_out, unpacked};

impl Text {
    #[track_caller]
    fn token(&mut self, key: &str) -> u64 {
        let reply = self.run(&format!("gets {key}|"));
        reply.split(['|', ' ']).nth(4).expect("the key exists").parse().unwrap()
    }

    fn cas(&mut self, key: &str, token: u64, value: &str) -> String {
        self.run(&format!("cas {key} 0 0 {} {token}|{value}|", value.len()))
    }
}

fn stop(mut both: Both) {
    both.signal("TERM");
    assert!(both.server.wait().success());
}

#[test]
fn every_write_of_a_redis_client_ends_a_token_even_if_the_value_stays() {
    let server = Both::start("");
    let (mut text, mut redis, mut seen) = (server.text(), server.client(), HashSet::new());
    let [key, other] = &keys_on_distinct_shards("k", 2)[..] else { unreachable!() };
    let run = |redis: &mut shale_tests::Client, commands: &str| {
        redis.pipeline(commands.replace("$k", key).replace("$o", other).split(';'));
    };
    let any_string = [
        "APPEND $k ",
        "SETRANGE $k 0 1",
        "SETBIT $k 0 0;SETBIT $k 0 1;SETBIT $k 0 0",
        "BITFIELD $k INCRBY u8 0 1",
        "RENAME $k $o;RENAME $o $k",
        "RENAME $k {$k};RENAME {$k} $k",
        "COPY $k $o REPLACE;SET $k 2;COPY $o $k REPLACE",
        "MOVE $k 1;SELECT 1;MOVE $k 0;SELECT 0",
        "BITOP OR $k $k $k",
        "MULTI;APPEND $k ;GET $o;EXEC",
        "EVAL return(redis.call('append',KEYS[1],'')) 1 $k",
        "SET $k 1",
        "MSET $k 1 $o 1",
        "DEL $k;SET $k 1",
    ];
    let large = any_string.map(|commands| (100_000, commands));
    let small = any_string.into_iter().chain(["INCRBY $k 0", "INCRBYFLOAT $k 0"]);
    for (len, commands) in small.map(|commands| (1, commands)).chain(large) {
        text.run(&format!("set {key} 5 0 {len}|{}|", "1".repeat(len)));
        let token = text.token(key);
        run(&mut redis, "GET $k;EXPIRE $k 1000;PERSIST $k;COPY $k $o REPLACE;MSETNX $k 1 $o 1");
        assert!(text.token(key) == token && seen.insert(token) && seen.insert(text.token(other)));
        run(&mut redis, commands);
        assert_eq!(text.cas(key, token, "x"), "EXISTS|", "{commands}");
        assert!(seen.insert(text.token(key)), "{commands}");
    }
    assert_eq!(redis.info("total_error_replies"), 0);
}

#[test]
fn clients_that_count_by_cas_lose_no_step() {
    let server = Both::start("");
    server.text().run("set n 0 0 1|0|");
    let count = |mut text: Text| {
        let mut steps = 0;
        while steps < 100 {
            let reply = text.run("gets n|");
            let words: Vec<u64> = reply.split(['|', ' ']).flat_map(str::parse).collect();
            steps += usize::from(text.cas("n", words[2], &(words[3] + 1).to_string()) == "STORED|");
        }
    };
    std::thread::scope(|scope| {
        (0..4).map(|_| server.text()).for_each(|text| _ = scope.spawn(move || count(text)));
        (0..100).for_each(|_| _ = server.client().run("INCR n"));
    });
    assert_eq!(server.client().run("GET n"), "500");
}

/// Stores items of each way of keeping one, and returns the request that reads them.
fn store_samples(text: &mut Text) -> String {
    let mut keys = Vec::new();
    for (n, len) in [0, 10, 1000, 1010, 1020, 5000, 30_000, 200_000].into_iter().enumerate() {
        for (flags, exptime) in [(0, 0), (len + 1, 1000)] {
            keys.push(format!("sample{n}-{flags}"));
            text.run(&format!(
                "set sample{n}-{flags} {flags} {exptime} {len}|{}|",
                "v".repeat(len)
            ));
        }
    }
    format!("gets {}|", keys.join(" "))
}

#[test]
fn tokens_outlast_moves_between_queues_and_compaction() {
    for eviction in ["s3fifo", "sieve"] {
        let server = Both::start(&format!("--maxmemory 8mb --eviction {eviction}"));
        let (mut text, mut redis) = (server.text(), server.client());
        let read = store_samples(&mut text);
        let (expected, mut round) = (text.run(&read), 0);
        eventually("all of the memory has been evicted, and some compacted", || {
            round += 1;
            let set = |n| format!("SETRANGE {round}:{n} 500 x");
            redis.pipeline((0..400).map(set).chain((0..100).map(|n| format!("DEL {round}:{n}"))));
            assert!(text.run(&read) == expected);
            redis.info("evicted_keys") > 16_000 && redis.info("compacted_segments") > 0
        });
    }
}

#[test]
fn tokens_and_flags_outlast_the_ssd_tier_and_restarts() {
    let disk = Disk::new();
    let mut server = Both::start(&disk.flags("--ssd-size 32mb"));
    let (mut text, mut redis) = (server.text(), server.client());
    let read = store_samples(&mut text);
    // They get their tokens when they have records already.
    push_out(&mut redis);
    let expected = text.run(&read);
    let hits = redis.info("ssd_hits");
    push_out(&mut redis);
    assert!(text.run(&read) == expected && redis.info("ssd_hits") >= hits + 12);

    text.run("set k 0 0 1|a|");
    let mut tokens = vec![text.token("k")];
    drop((text, redis));
    for shards in [4, 3] {
        stop(server);
        server = Both::start(&disk.flags(&format!("--ssd-size 32mb --shards {shards}")));
        let (mut text, last) = (server.text(), tokens[tokens.len() - 1]);
        assert_eq!(text.cas("k", last, "a"), "STORED|");
        assert_eq!(text.cas("k", last, "a"), "EXISTS|");
        tokens.push(text.token("k"));
        assert!(text.run(&read) == expected);
        assert_eq!(server.client().info("ssd_errors"), 0);
    }
    assert!(tokens.is_sorted_by(|earlier, later| earlier < later));
}

#[test]
fn a_snapshot_keeps_flags_and_no_token_and_redis_still_loads_it() {
    let server = Both::start("--rdb-key-save-delay 50000");
    let (mut text, mut redis) = (server.text(), server.client());
    let gets = store_samples(&mut text);
    let get = gets.replacen("gets", "get", 1);
    let expected = text.run(&get);
    redis.pipeline(["HSET hash f v", "SET plain v", "BGSAVE"]);
    // The items get their tokens while the snapshot still needs them.
    text.send(&gets);
    redis.run("CONFIG SET rdb-key-save-delay 0");
    text.run("");
    eventually("it is saved", || redis.info("rdb_bgsave_in_progress") == 0);

    let token = text.token("sample1-11");
    let loaded = Both::start(&format!("--dir {}", server.folder().display()));
    let mut text = loaded.text();
    assert!(text.run(&get) == expected);
    assert_eq!(text.run("get plain|"), "VALUE plain 0 1|v|END|");
    assert_eq!(text.cas("sample1-11", token, "x"), "EXISTS|");
    assert_eq!(redis_on(&server).client().run("DBSIZE"), ":18");
}

#[test]
fn the_files_of_format_version_3_open_whole() {
    for flags in ["--shards 1", "--shards 2 --ssd-size 4mb"] {
        let disk = unpacked(3);
        let server = Both::start(&disk.flags(&format!("--ssd-size 512kb {flags}")));
        let mut text = server.text();
        assert_eq!(text.run("get plain flagged|"), "VALUE plain 0 1|a|VALUE flagged 7 1|b|END|");
        for (key, flags, len, token) in [
            ("whole", 0, 4, 1798103493209371168_u64),
            ("in-pieces", 8, 5000, 1798103493209371169),
            ("in-image", 9, 400_000, 1798103493209371170),
        ] {
            let expected = format!("VALUE {key} {flags} {len} {token}|{}|END|", "v".repeat(len));
            assert!(text.run(&format!("gets {key}|")) == expected, "{key}");
        }
        assert_eq!(server.client().info("ssd_errors"), 0);
    }
}

#[test]
fn the_first_form_of_shales_dumps_loads_with_its_flags() {
    let folder = crate::loading::Folder::with(crate::loading::fixture("shale-1.rdb"));
    let server = Both::start(&folder.flags(""));
    assert_eq!(server.text().run("get k flagged|"), "VALUE k 0 1|v|VALUE flagged 42 2|hi|END|");
    assert_eq!(
        server.client().pipeline(["HGET hash f", "PEXPIRETIME hash"]),
        ["v", ":4102444800000"]
    );
}
