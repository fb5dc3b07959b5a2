//! What the differential test cannot compare of collections: order, chance, size and limits.

use std::collections::HashSet;
use std::ops::Range;

use shale_tests::{Client, Server, Value, eventually};

use crate::keys_on_distinct_shards;
use crate::memory::{MIB, OOM};

/// The command that adds to each type, with `#` for an element's number, and the one that counts.
const TYPES: [(&str, &str, &str); 4] = [
    ("HSET", "f# v#", "HLEN"),
    ("RPUSH", "e#", "LLEN"),
    ("SADD", "m#", "SCARD"),
    ("ZADD", "# m#", "ZCARD"),
];

fn add(client: &mut Client, command: &str, pattern: &str, numbers: Range<usize>) -> Vec<Value> {
    let numbers: Vec<_> = numbers.map(|n| pattern.replace('#', &n.to_string())).collect();
    client.pipeline(numbers.chunks(500).map(|words| format!("{command} {}", words.join(" "))))
}

fn strings(list: &Value) -> HashSet<String> {
    list.items().iter().map(Value::to_string).collect()
}

#[test]
fn answers_that_are_new_in_7_2_or_depend_on_order() {
    let server = Server::start("");
    let mut client = server.client();
    let cases = [
        ("ZADD z 1.1 a 1e20 b -0 c 0.00001234 d", ":4"),
        ("ZRANGE z 0 -1 WITHSCORES", "*[c, 0, d, 1.234e-5, a, 1.1, b, 1e+20]"),
        ("ZRANK z a WITHSCORE", "*[:2, 1.1]"),
        ("ZREVRANK z none WITHSCORE", "*-1"),
        ("ZRANK z a WITHSCORES", "-ERR syntax error"),
        ("HSET h b 1 a 2 c 3 b 4", ":3"),
        ("HGETALL h", "*[b, 4, a, 2, c, 3]"),
        ("HINCRBYFLOAT h a inf", "-ERR value is NaN or Infinity"),
        ("SADD s 10 -3 2", ":3"),
        ("SMEMBERS s", "*[-3, 2, 10]"),
        ("COMMAND GETKEYS ZUNIONSTORE d 2 a b WEIGHTS 1 2", "*[d, a, b]"),
        ("COMMAND GETKEYS SORT a BY store STORE b", "*[a, b]"),
        ("COMMAND GETKEYS LMPOP 3 a LEFT", "-ERR Invalid arguments specified for command"),
        ("OBJECT REFCOUNT s", ":1"),
        ("OBJECT IDLETIME s", ":0"),
    ];
    for (request, expected) in cases {
        assert_eq!(client.run(request), expected, "{request}");
    }
}

#[test]
fn a_collection_is_packed_up_to_redis_s_default_thresholds() {
    let server = Server::start("");
    let mut client = server.client();
    let cases = [
        ("HSET", "f# v", 128, ["listpack", "hashtable"]),
        ("SADD", "m#", 128, ["listpack", "hashtable"]),
        ("SADD", "#", 512, ["intset", "hashtable"]),
        ("ZADD", "1 m#", 128, ["listpack", "skiplist"]),
    ];
    for (command, pattern, most, encodings) in cases {
        for (numbers, encoding) in [0..most, most..most + 1].into_iter().zip(encodings) {
            add(&mut client, &format!("{command} k"), pattern, numbers);
            assert_eq!(client.run("OBJECT ENCODING k"), encoding);
        }
        client.run("DEL k");
    }
    // A list's limit is 8 KiB.
    for (numbers, encoding) in [(0..1000, "listpack"), (1000..2000, "quicklist")] {
        add(&mut client, "RPUSH k", "e#", numbers);
        assert_eq!(client.run("OBJECT ENCODING k"), encoding);
    }
}

#[test]
fn a_weight_ends_at_its_first_nul() {
    let server = Server::start("");
    let replies = server.client().pipeline(["RPUSH l a b", "MSET wa 1 wb \x005", "SORT l BY w*"]);
    assert_eq!(replies[2], "*[b, a]");
}

#[test]
fn random_members_are_members_and_pops_take_each_once() {
    let server = Server::start("");
    let mut client = server.client();
    for len in [50, 2000] {
        add(&mut client, "SADD s", "m#", 0..len);
        let mut left = strings(&client.run("SMEMBERS s"));
        assert_eq!(strings(&client.run(&format!("SRANDMEMBER s -{}", len * 40))), left);
        let sample = strings(&client.run("SRANDMEMBER s 30"));
        assert!(sample.len() == 30 && sample.is_subset(&left));
        while !left.is_empty() {
            assert!(left.remove(&client.run("SPOP s").to_string()));
            assert!(
                client
                    .run("SPOP s 9")
                    .items()
                    .iter()
                    .all(|member| left.remove(&member.to_string()))
            );
        }
        assert_eq!(client.run("EXISTS s"), ":0");
    }
}

#[test]
fn scans_return_every_lasting_element_while_the_collection_grows() {
    let server = Server::start("");
    let mut client = server.client();
    for (scan, (command, pattern, _)) in
        [("HSCAN", TYPES[0]), ("SSCAN", TYPES[2]), ("ZSCAN", TYPES[3])]
    {
        let command = format!("{command} {scan}");
        add(&mut client, &command, pattern, 1000..2000);
        let (mut seen, mut cursor) = (HashSet::new(), "0".to_owned());
        for round in 0.. {
            let reply = client.run(&format!("{scan} {scan} {cursor} COUNT 50 MATCH ?1???"));
            seen.extend(
                reply.items()[1]
                    .items()
                    .iter()
                    .map(Value::to_string)
                    .filter(|it| it.starts_with(['f', 'm'])),
            );
            cursor = reply.items()[0].to_string();
            if cursor == "0" {
                break;
            }
            add(
                &mut client,
                &command,
                pattern,
                10_000 + round.min(40) * 500..10_500 + round.min(40) * 500,
            );
        }
        assert_eq!(seen.len(), 1000, "{scan}");
    }
}

#[test]
fn an_absurd_count_is_an_error() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline([
        "SADD s m",
        "HSET h f v",
        "ZADD z 1 m",
        &format!("SADD wide {}", "m".repeat(1 << 20)),
    ]);
    let requests = "SRANDMEMBER s -2000000000,HRANDFIELD h -2000000000 WITHVALUES,\
        ZRANDMEMBER z -4000000000000000000 WITHSCORES,SRANDMEMBER wide -100000";
    for request in requests.split(',') {
        assert_eq!(client.run(request), "-ERR value is out of range", "{request}");
    }
    assert_eq!(client.pipeline(["SRANDMEMBER s 2000000000", "SPOP s 2000000000"]), ["*[m]"; 2]);
}

#[test]
fn a_collection_that_outgrows_the_budget_is_refused_and_stays_as_it_was() {
    for policy in ["allkeys-lru", "noeviction"] {
        let server = Server::start(&format!("--maxmemory 16mb --maxmemory-policy {policy}"));
        let mut client = server.client();
        for (command, pattern, count) in TYPES {
            let pattern = format!("{pattern}{}", "x".repeat(100));
            let replies = add(&mut client, &format!("{command} k"), &pattern, 0..200_000);
            let accepted = replies.iter().filter(|reply| reply.integer().is_some()).count();
            assert_eq!(replies[replies.len() - 1], OOM);
            assert_eq!(
                client.run(&format!("{count} k")).integer(),
                Some(accepted as i64 * 500),
                "{command}"
            );
            assert!(
                (12 << 20..16 << 20).contains(&client.run("MEMORY USAGE k").integer().unwrap()),
                "{command}"
            );
            client.run("DEL k");
        }
        assert!(server.memory("VmHWM") < (16 + 24) * MIB);
    }
}

#[test]
fn a_stored_result_past_the_budget_is_refused_and_leaves_its_destination() {
    let server = Server::start("--maxmemory 16mb --maxmemory-policy noeviction");
    let (mut client, keys) = (server.client(), keys_on_distinct_shards("k", 2));
    add(&mut client, &format!("SADD {}", keys[0]), &format!("#{}", "x".repeat(100)), 0..70_000);
    client.run(&format!("SET {} old", keys[1]));
    let (from, to) = (&keys[0], &keys[1]);
    for request in [
        format!("SUNIONSTORE {to} {from}"),
        format!("ZDIFFSTORE {to} 1 {from}"),
        format!("COPY {from} {to} REPLACE"),
    ] {
        assert_eq!(client.run(&request), OOM);
    }
    assert_eq!(client.run(&format!("GET {to}")), "old");
}

#[test]
fn large_collections_are_evicted_like_any_key_and_their_memory_comes_back() {
    let server = Server::start("--maxmemory 32mb");
    let mut client = server.client();
    for id in 0..200 {
        let (command, pattern, _) = TYPES[id % 4];
        let replies = add(
            &mut client,
            &format!("{command} k{id}"),
            &format!("{pattern}{}", "x".repeat(200)),
            0..2000,
        );
        assert!(replies.iter().all(|reply| reply.integer().is_some()));
    }
    assert!(client.info("evicted_keys") > 100 && server.memory("VmHWM") < (32 + 24) * MIB);
    client.run("FLUSHALL");
    eventually("memory is returned", || {
        client.info("used_memory") < MIB && server.memory("VmRSS") < 24 * MIB
    });
}

#[test]
fn commands_across_shards_do_not_copy_a_large_collection() {
    let server = Server::start("");
    let (mut client, keys) = (server.client(), keys_on_distinct_shards("k", 4));
    let [set, list, small, spare] = [0, 1, 2, 3].map(|shard| &keys[shard]);
    add(&mut client, &format!("SADD {set}"), &format!("#{}", "x".repeat(200)), 0..150_000);
    add(&mut client, &format!("RPUSH {list}"), &format!("#{}", "x".repeat(200)), 0..150_000);
    let peak = server.memory("VmHWM");
    let commands = format!(
        "SADD {small} a,SMOVE {small} {set} a,SMOVE {set} {small} a,SINTER {set} {small},SADD {set} b,\
        SINTERSTORE {spare} {set} {small},DEL {spare},LMOVE {list} {spare} LEFT LEFT,RENAME {list} {spare},\
        RPUSH {spare} c,RENAME {spare} {list},WATCH {set},MULTI,SREM {set} b,LPOP {list},EXEC"
    );
    for _ in 0..50 {
        assert!(
            client
                .pipeline(commands.split(','))
                .iter()
                .all(|reply| !reply.to_string().starts_with('-'))
        );
    }
    assert_eq!(
        client.pipeline([format!("SCARD {set}"), format!("LLEN {list}")]),
        [":150000", ":149950"]
    );
    assert!(server.memory("VmHWM") < peak + 10 * MIB);
}

#[test]
fn results_that_replace_each_other_across_shards_do_not_pile_up() {
    let server = Server::start("--maxmemory 32mb");
    let (mut client, keys) = (server.client(), keys_on_distinct_shards("k", 2));
    add(&mut client, &format!("SADD {}", keys[0]), &format!("#{}", "x".repeat(200)), 0..15_000);
    let replies = client.pipeline(vec![format!("SUNIONSTORE {} {}", keys[1], keys[0]); 50]);
    assert_eq!(replies, [":15000"; 50]);
    assert!(server.memory("VmHWM") < (32 + 24) * MIB);
}

#[test]
fn naming_a_value_many_times_does_not_copy_it_as_often() {
    let server = Server::start("");
    let mut client = server.client();
    add(&mut client, "SADD s", &format!("#{}", "x".repeat(60)), 0..128);
    add(&mut client, "RPUSH l", "1", 0..300);
    client.run(&format!("SETRANGE w1 {MIB} x"));
    assert_eq!(client.run(&format!("SINTERCARD 40000 {}LIMIT 1", "s ".repeat(40_000))), ":1");
    assert_eq!(client.run("SORT l BY w* ALPHA LIMIT 0 1"), "*[1]");
    assert!(server.memory("VmHWM") < 50 * MIB);
}
