//! What the differential test cannot compare: Redis 7.2's own answers, time, chance and reports.

use std::collections::HashSet;
use std::time::{SystemTime, UNIX_EPOCH};

use shale_tests::{Server, eventually};

fn now() -> u128 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis()
}

#[test]
fn where_redis_changed_after_7_0_the_answer_is_that_of_7_2() {
    let server = Server::start("");
    let mut client = server.client();
    let beyond_int = "-ERR value is out of range, value must between -2147483648 and 2147483647";
    let cases = [
        ("CLIENT SETINFO LIB-NAME mine", "+OK"),
        (
            "CLIENT SETINFO lib-ver é",
            "-ERR lib-ver cannot contain spaces, newlines or special characters.",
        ),
        ("CLIENT SETINFO colour red", "-ERR Unrecognized option 'colour'"),
        ("SELECT 2147483648", beyond_int),
        ("MOVE k 2147483648", beyond_int),
        ("HELLO 3 SETNAME named junk", "-ERR Syntax error in HELLO option 'junk'"),
        (
            "HELLO 3 AUTH nobody secret",
            "-WRONGPASS invalid username-password pair or user is disabled.",
        ),
        ("CLIENT GETNAME", "$-1"),
        ("COMMAND GETKEYS PING", "-ERR The command has no key arguments"),
        ("COMMAND GETKEYSANDFLAGS SET k v", "*[*[k, *[+OW, +update]]]"),
        ("COMMAND GETKEYSANDFLAGS SET k v GET", "*[*[k, *[+RW, +access, +update]]]"),
        ("COMMAND LIST FILTERBY PATTERN MSET*", "*[mset, msetnx]"),
        ("SCAN x", "-ERR invalid cursor"),
        ("SCAN 18446744073709551615", "*[0, *[]]"),
    ];
    for (request, expected) in cases {
        assert_eq!(client.run(request), expected, "{request}");
    }
}

#[test]
fn what_is_not_built_is_an_error() {
    let server = Server::start("");
    for request in ["CONFIG SET shards 1", "BGREWRITEAOF"] {
        assert!(server.client().run(request).to_string().starts_with("-ERR "), "{request}");
    }
}

#[test]
fn a_key_is_neither_seen_after_its_deadline_nor_gone_before_it() {
    let server = Server::start("");
    let mut client = server.client();
    for round in 0..10 {
        let deadline = now() + 20;
        client.run(&format!("SET k{round} v PXAT {deadline}"));
        loop {
            let (asked, reply, answered) = (now(), client.run(&format!("GET k{round}")), now());
            if reply.is_null() {
                assert!(answered > deadline);
                break;
            }
            assert!(asked <= deadline);
        }
    }
}

#[test]
fn keys_that_expire_together_leave_without_being_read() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(
        (0..100_000)
            .flat_map(|n| [format!("SET short{n} v PX 300"), format!("SET long{n} v EX 900")]),
    );
    eventually("only the lasting keys count", || client.run("DBSIZE") == ":100000");
    assert_eq!(client.info("expired_keys"), 100_000);
}

#[test]
fn a_scan_returns_every_lasting_key_while_the_index_grows() {
    let server = Server::start("--maxmemory 64mb");
    let mut client = server.client();
    client.pipeline((0..10_000).map(|n| format!("SET old{n} v")));
    let (mut seen, mut cursor, mut added) = (HashSet::new(), "0".to_owned(), 0);
    loop {
        let reply = client.run(&format!("SCAN {cursor} COUNT 200 MATCH old*"));
        seen.extend(reply.items()[1].items().iter().map(ToString::to_string));
        cursor = reply.items()[0].to_string();
        if cursor == "0" {
            break;
        }
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
        client.pipeline(
            (added..added + 2000).take_while(|&n| n < 300_000).map(|n| format!("SET new{n} v")),
        );
        added += 2000;
    }
    assert!(added > 300_000);
    assert_eq!(seen.len(), 10_000);
}

#[test]
fn randomkey_reaches_every_key_of_its_database_and_no_other() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["SET elsewhere v", "SELECT 1", "SET gone v PXAT 1"]);
    assert!(client.run("RANDOMKEY").is_null());
    let keys: HashSet<_> = (0..20).map(|n| format!("k{n}")).collect();
    client.pipeline(keys.iter().map(|key| format!("SET {key} v")));
    assert_eq!(
        client
            .pipeline(["RANDOMKEY"; 3000])
            .iter()
            .map(ToString::to_string)
            .collect::<HashSet<_>>(),
        keys
    );
}

#[test]
fn info_reports_what_happened() {
    let server = Server::start("--maxmemory 100mb");
    let (mut client, mut other) = (server.client(), server.client());
    other.pipeline(["SET a 1", "SET b 2 EX 1000", "MGET a b c", "NOSUCH"]);
    let info = client.run("INFO").to_string();
    let expected = "redis_version:7.2. shale_version: connected_clients:2 maxmemory:104857600 keyspace_hits:2 \
        keyspace_misses:1 total_error_replies:1 role:master db0:keys=2,expires=1,avg_ttl=";
    for start in expected.split(' ') {
        assert!(info.lines().any(|line| line.starts_with(start)), "{start} in {info}");
    }
    assert_eq!(client.run("INFO CLUSTER nothing"), "# Cluster\r\ncluster_enabled:0\r\n");
    assert_eq!(
        client.run("CONFIG GET maxmemory maxmemory-p*"),
        "*[maxmemory, 104857600, maxmemory-policy, allkeys-lru]"
    );
    assert_ne!(client.run("CLIENT ID"), other.run("CLIENT ID"));
}

#[test]
fn keys_and_values_of_512_mb_work_and_no_string_grows_past_that() {
    let server = Server::start("--maxmemory 2gb");
    let mut client = server.client();
    let mut huge = vec![7; 512 << 20];
    huge[300 << 20] = 8;
    assert_eq!(client.call([&b"SET"[..], b"k", &huge]), "+OK");
    assert_eq!(
        client.run("APPEND k x"),
        "-ERR string exceeds maximum allowed size (proto-max-bulk-len)"
    );
    assert_eq!(client.run("RENAME k elsewhere"), "+OK");
    assert!(client.run("GETDEL elsewhere").bytes() == huge);
    assert_eq!(client.call([&b"SET"[..], &huge, b""]), "+OK");
    assert_eq!(client.call([&b"GETDEL"[..], &huge]), "");
    eventually("their memory is returned", || server.memory("VmRSS") < 40 << 20);
}
