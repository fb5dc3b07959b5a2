//! DUMP and RESTORE, to and from a real Redis.

mod damage;
pub mod payloads;

use payloads::{listpack, packed, seal};
use shale_tests::{Client, Server, Value};

use crate::ssd::{Disk, push_out};

fn restore(client: &mut Client, key: &str, payload: &[u8]) -> Value {
    client.call([b"RESTORE", key.as_bytes(), b"0", payload, b"REPLACE"])
}

/// All that a key holds, in a form that does not depend on the server.
fn contents(client: &mut Client, key: &str) -> Vec<Value> {
    let kind = client.run(&format!("TYPE {key}"));
    let mut read = |command: &str| client.run(&command.replace('$', key));
    let sorted = |reply: Value, width| {
        let mut groups: Vec<_> = reply.items().chunks(width).collect();
        groups.sort();
        groups.concat()
    };
    let respelled = |score: &Value| {
        Value::Line((score.to_string().parse::<f64>().unwrap() + 0.0).to_string().into())
    };
    let items = match &*kind.to_string() {
        "+string" => vec![read("GET $")],
        "+list" => read("LRANGE $ 0 -1").items().into(),
        "+set" => sorted(read("SMEMBERS $"), 1),
        "+hash" => sorted(read("HGETALL $"), 2),
        "+zset" => {
            let reply = read("ZRANGE $ 0 -1 WITHSCORES");
            reply.items().chunks(2).flat_map(|it| [it[0].clone(), respelled(&it[1])]).collect()
        }
        "+stream" => vec![without(&read("XINFO STREAM $ FULL COUNT 0"), UNSHARED)],
        other => panic!("{key} is {other}"),
    };
    [vec![kind], items].concat()
}

/// What XINFO tells of the layout, and what 7.0 does not have.
const UNSHARED: &[&str] = &["radix-tree-keys", "radix-tree-nodes", "active-time"];

/// A reply without some of its fields.
fn without(reply: &Value, names: &[&str]) -> Value {
    let Value::List(kind, items) = reply else { return reply.clone() };
    let kept = items.chunks(2).filter(|pair| !names.iter().any(|name| pair[0] == *name));
    Value::List(*kind, kept.flatten().map(|item| without(item, names)).collect())
}

/// Words on both sides of each bound between the forms of integers and of strings.
fn edge_words() -> Vec<String> {
    let bounds = [7, 12, 15, 23, 31, 63].map(|bits| 1i128 << bits);
    let integers = bounds.into_iter().flat_map(|bound| [bound - 1, bound, -bound, -bound - 1]);
    let mut rng = fastrand::Rng::with_seed(1);
    let noise = [63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379, 16_383, 16_384]
        .map(|len| (0..len).map(|_| rng.alphanumeric()).collect());
    let odd = ["", "0", "-0", "007", &"ab".repeat(400)].map(String::from);
    integers.map(|it| it.to_string()).chain(noise).chain(odd).collect()
}

/// The commands for each of many values of the key `k`, separated by semicolons.
fn recipes() -> Vec<String> {
    let spread = |count: usize, pattern: &str| {
        (0..count).map(|n| pattern.replace('#', &n.to_string())).collect::<Vec<_>>().join(" ")
    };
    let each_word = |pattern: &str| {
        edge_words().iter().map(|word| pattern.replace('#', word)).collect::<Vec<_>>().join(";")
    };
    let mut recipes: Vec<_> = edge_words().iter().map(|word| format!("SET k {word}")).collect();
    for (command, pattern) in
        [("RPUSH", "item#"), ("SADD", "m#"), ("SADD", "-1#"), ("HSET", "f# #"), ("ZADD", "#.1 m#")]
    {
        recipes.extend([1, 100, 3000].map(|len| format!("{command} k {}", spread(len, pattern))));
    }
    recipes.extend(["RPUSH k #", "SADD k #", "HSET k # #", "ZADD k 1 #"].map(each_word));
    recipes.extend(["SADD k 1 -70000", "SADD k 1 -5000000000"].map(String::from));
    recipes.push("ZADD k -inf a inf b 1e300 c 5e-324 d -0 e 4000000000000000000 f".into());

    let entries: Vec<_> =
        (1..350).map(|n| format!("XADD k {}-{} f {n}", n / 3 + 1, n % 3)).collect();
    let read = "XGROUP CREATE k g 0;XREADGROUP GROUP g c COUNT 5 STREAMS k >";
    recipes.extend([
        each_word("XADD k 5-* # #"),
        "XADD k 1-18446744073709551615 a 1;XADD k 18446744073709551615-0 a 2 b 3".into(),
        "XGROUP CREATE k g $ MKSTREAM".into(),
        "XADD k 7-7 a 1;XDEL k 7-7".into(),
        format!("{};{read}", entries.join(";")),
        format!(
            "{};{read};XREADGROUP GROUP g d COUNT 2 STREAMS k >;XCLAIM k g d 0 1-2 RETRYCOUNT 9;\
            XGROUP CREATECONSUMER k g idle;XGROUP CREATE k h 50;XDEL k 2-0 60-1;XTRIM k MINID 40",
            entries.join(";")
        ),
    ]);
    recipes
}

fn make(client: &mut Client, recipe: &str) {
    for reply in client.pipeline(["DEL k"].into_iter().chain(recipe.split(';'))) {
        assert!(!reply.to_string().starts_with('-'), "{reply:?}");
    }
}

/// A Redis that looks into every part of a payload.
fn strict_redis() -> (Server, Client) {
    let redis = Server::redis();
    let mut client = redis.client();
    assert_eq!(client.run("CONFIG SET sanitize-dump-payload yes"), "+OK");
    (redis, client)
}

#[test]
fn values_of_every_type_and_size_pass_to_and_from_redis() {
    let (shale, (_redis, theirs)) = (Server::start(""), strict_redis());
    let mut clients = [shale.client(), theirs];
    for recipe in recipes() {
        for _ in 0..2 {
            clients.reverse();
            let [source, target] = &mut clients;
            make(source, &recipe);
            let (payload, wanted) = (source.run("DUMP k"), contents(source, "k"));
            for client in [source, target] {
                assert_eq!(restore(client, "copy", payload.bytes()), "+OK", "{recipe:.80}");
                assert_eq!(contents(client, "copy"), wanted, "{recipe:.80}");
            }
        }
    }
}

#[test]
fn old_encodings_mean_what_they_mean_to_redis() {
    let (shale, (_redis, mut theirs)) = (Server::start(""), strict_redis());
    let mut ours = shale.client();
    let single_item = b"\x12\x01\x01\x05plain".into();
    for body in payloads::short_and_old().into_iter().chain([payloads::old_stream(), single_item]) {
        let [ours, theirs] = [&mut ours, &mut theirs].map(|client| {
            assert_eq!(restore(client, "k", &seal(&body, 9)), "+OK", "{body:x?}");
            contents(client, "k")
        });
        assert_eq!(ours, theirs, "{body:x?}");
    }
}

#[test]
fn the_encodings_that_are_new_in_7_2_are_read() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(restore(&mut client, "s", &seal(&packed(20, &listpack("a 7")), 11)), "+OK");
    assert_eq!(client.run("SMEMBERS s"), "*[a, 7]");
    assert_eq!(restore(&mut client, "x", &seal(&payloads::new_stream(), 11)), "+OK");
    assert_eq!(client.run("XRANGE x - +"), "*[*[1-0, *[f, a]], *[3-0, *[g, c, h, d]]]");
    let info = client.run("XINFO STREAM x FULL").to_string();
    for part in [
        "max-deleted-entry-id, 2-0, entries-added, :3",
        "name, c, seen-time, :9000, active-time, :1000, pel-count, :1, pending, *[*[1-0, :1000, :5]]",
        "name, d, seen-time, :9000, active-time, :-1",
    ] {
        assert!(info.contains(part), "{info}");
    }

    // The times of activity survive a payload that 7.0 can read.
    let payload = client.run("DUMP x");
    assert_eq!(restore(&mut client, "y", payload.bytes()), "+OK");
    assert_eq!(client.run("XINFO STREAM y FULL").to_string(), info);
}

#[test]
fn a_payload_has_the_oldest_version_that_holds_its_value() {
    let server = Server::start("");
    let mut client = server.client();
    let cases = [
        ("SET k v", 6),
        ("HSET k f v", 6),
        ("ZADD k 1 m", 8),
        ("XADD k 1 f v", 9),
        ("XADD k MAXLEN 0 1 f v", 10),
    ];
    for (recipe, version) in cases {
        make(&mut client, recipe);
        let payload = client.run("DUMP k");
        assert_eq!(payload.bytes()[payload.bytes().len() - 10], version, "{recipe}");
    }
}

#[test]
fn restore_sends_the_events_that_it_sends_in_redis() {
    let payload = seal(b"\0\x01v", 6);
    let [ours, theirs] = [Server::start(""), Server::redis()].map(|server| {
        let (mut client, mut listener) = (server.client(), server.client());
        assert_eq!(client.run("CONFIG SET notify-keyspace-events Kgn"), "+OK");
        listener.run("SUBSCRIBE __keyspace@0__:k");
        for time in ["0", "0", "1", "1", "0"] {
            client.call([b"RESTORE", &b"k"[..], time.as_bytes(), &payload, b"REPLACE", b"ABSTTL"]);
        }
        [(); 7].map(|()| listener.reply().items()[2].to_string())
    });
    assert_eq!(ours, ["new", "restore", "new", "restore", "del", "new", "restore"]);
    assert_eq!(ours, theirs);
}

#[test]
fn keys_on_the_ssd_are_dumped_guarded_and_replaced() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--maxmemory 2mb --ssd-size 64mb"));
    let mut client = server.client();
    client.pipeline(["RPUSH list a b", "SET busy 1", "SET replaced 1"]);
    push_out(&mut client);
    let payload = client.run("DUMP list");
    assert!(client.info("ssd_reads") > 0);
    let refusal = client.call([&b"RESTORE"[..], b"busy", b"0", payload.bytes()]);
    assert_eq!(refusal, "-BUSYKEY Target key name already exists.");
    assert_eq!(restore(&mut client, "replaced", payload.bytes()), "+OK");
    push_out(&mut client);
    assert_eq!(client.run("LRANGE replaced 0 -1"), "*[a, b]");
}
