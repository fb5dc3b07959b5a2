//! Concurrent clients cannot tell that keys are on different shards.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use shale_tests::{Client, Server, Value};

use crate::keys_on_distinct_shards;

pub const ROUNDS: usize = 1500;

/// Runs `write` for some rounds on each of `writers` connections, and `read` all the while.
pub fn race(
    server: &Server,
    writers: usize,
    write: impl Fn(&mut Client, usize) + Sync,
    read: impl Fn(&mut Client) + Sync,
) {
    let (is_done, write) = (AtomicBool::new(false), &write);
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let mut client = server.client();
                while !is_done.load(Relaxed) {
                    read(&mut client);
                }
            });
        }
        let writer = |nth: usize| {
            scope.spawn(move || {
                let mut client = server.client();
                (0..ROUNDS).for_each(|round| write(&mut client, round * writers + nth));
            })
        };
        let results: Vec<_> =
            (0..writers).map(writer).collect::<Vec<_>>().into_iter().map(|it| it.join()).collect();
        is_done.store(true, Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
}

fn pairs(keys: &[String], value: impl std::fmt::Display) -> String {
    keys.iter().map(|key| format!("{key} {value}")).collect::<Vec<_>>().join(" ")
}

fn assert_all_equal(reply: &Value) {
    assert!(reply.items().iter().all(|item| *item == reply.items()[0]), "{reply:?}");
}

#[test]
fn writes_to_several_keys_are_seen_whole_or_not_at_all() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 4));
    let all = keys.join(" ");
    let write = |client: &mut Client, round| {
        let (command, allowed) = match round % 5 {
            0 | 1 => (format!("MSETNX {}", pairs(&keys, round)), [":0", ":1"]),
            2 => (format!("MSET {}", pairs(&keys, round)), ["+OK"; 2]),
            3 => (format!("DEL {all}"), [":0", ":4"]),
            _ => ("FLUSHALL".to_owned(), ["+OK"; 2]),
        };
        assert!(allowed.contains(&&*client.run(&command).to_string()), "{command}");
    };
    race(&server, 3, write, |client| {
        assert_all_equal(&client.run(&format!("MGET {all}")));
        for count in client.pipeline([&format!("EXISTS {all}"), "DBSIZE"]) {
            assert!(count == ":0" || count == ":4", "{count}");
        }
    });
}

#[test]
fn a_value_that_is_renamed_around_is_always_in_one_place_and_loses_no_update() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 4));
    server.client().run(&format!("SET {} token", keys[0]));
    let write = |client: &mut Client, round: usize| {
        let (from, to) = (&keys[round % 4], &keys[round / 4 % 4]);
        client.pipeline([
            format!("RENAME {from} {to}"),
            format!("SET {from} token XX"),
            "INCR rounds".into(),
        ]);
    };
    race(&server, 5, write, |client| {
        assert_eq!(client.run(&format!("EXISTS {}", keys.join(" "))), ":1")
    });
    assert_eq!(server.client().run("GET rounds").to_string(), (5 * ROUNDS).to_string());
}

#[test]
fn a_copy_across_shards_takes_its_place_among_pipelined_writes() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 4));
    let write = |client: &mut Client, round| {
        let mut commands: Vec<_> =
            keys[..3].iter().map(|key| format!("SET {key} {round}")).collect();
        commands.push(format!("COPY {} {} REPLACE", keys[2], keys[3]));
        client.pipeline(commands);
    };
    race(&server, 1, write, |client| {
        // Read against the order of writing, each key is at least as new as the one before.
        let gets = || keys.iter().rev().map(|key| format!("GET {key}"));
        for replies in [client.pipeline(gets()), gets().map(|get| client.run(&get)).collect()] {
            let rounds: Vec<Option<u32>> =
                replies.iter().map(|it| it.to_string().parse().ok()).collect();
            assert!(rounds.is_sorted(), "{rounds:?}");
        }
    });
}

#[test]
fn keys_with_one_deadline_expire_together() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 4));
    let mut client = server.client();
    for _ in 0..100 {
        let time = client.run("TIME");
        let [seconds, micros] =
            [0, 1].map(|it| time.items()[it].to_string().parse::<u64>().unwrap());
        client.pipeline(
            keys.iter()
                .map(|key| format!("SET {key} v PXAT {}", seconds * 1000 + micros / 1000 + 3)),
        );
        loop {
            let reply = client.run(&format!("MGET {}", keys.join(" ")));
            assert_all_equal(&reply);
            if reply.items()[0].is_null() {
                break;
            }
        }
    }
}

#[test]
fn claims_loans_and_waits_for_memory_mix_without_deadlock() {
    let (server, keys) = (Server::start("--maxmemory 4mb"), keys_on_distinct_shards("k", 4));
    let write = |client: &mut Client, round: usize| {
        let value = "v".repeat([10, 3000, 150_000][round % 3]);
        let commands = [
            format!("MSETNX {}", pairs(&keys, &value[..10])),
            format!("SET {{{}}}{round} {value}", keys[round / 500 % 4]),
            format!("DEL {}", keys.join(" ")),
        ];
        let replies = client.pipeline(commands);
        assert!(replies[0].integer().is_some() && replies[1] == "+OK", "{replies:?}");
    };
    race(&server, 4, write, |client| assert!(client.run("DBSIZE").integer().is_some()));
    assert!(server.client().info("evicted_keys") > 0);
}

#[test]
fn clients_that_vanish_leave_no_key_claimed() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let there_and_back =
        format!("RENAME {0} {1}\r\nRENAME {1} {0}\r\nDBSIZE\r\n", keys[0], keys[1]);
    let mut client = server.client();
    client.run(&format!("SET {} v", keys[0]));
    for _ in 0..200 {
        server.client().send(there_and_back.repeat(20));
        assert_eq!(client.run(&format!("EXISTS {}", keys.join(" "))), ":1");
    }
}
