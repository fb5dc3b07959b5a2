//! CONFIG SET of `maxmemory` and its policy.

use std::process::Command;

use shale_tests::{Client, Server, binary, eventually};

use crate::memory::{MIB, OOM, fill};

#[track_caller]
pub fn configure(client: &mut Client, pairs: &str) {
    assert_eq!(client.run(&format!("CONFIG SET {pairs}")), "+OK");
}

fn count(client: &mut Client, prefix: &str) -> usize {
    client.run(&format!("KEYS {prefix}*")).items().len()
}

/// The clock ticks that the server has run for.
fn cpu_time(server: &Server) -> usize {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<usize>().unwrap()).sum()
}

pub fn assert_comes_to_rest(server: &Server) {
    let mut client = server.client();
    eventually("it rests", || {
        let before = cpu_time(server);
        client.run("BLPOP nothing 0.2");
        cpu_time(server) - before <= 1
    });
}

#[test]
fn a_lower_limit_is_reached_unasked_and_resident_memory_follows() {
    let server = Server::start("--maxmemory 1gb");
    let mut client = server.client();
    fill(&mut client, "small", 2000, 50 * MIB, "");
    fill(&mut client, "large", 100_000, 50 * MIB, "");
    configure(&mut client, "maxmemory 16mb");
    eventually("memory is returned", || server.memory("VmRSS") < (16 + 24) * MIB);
    eventually("it is within the limit", || client.info("used_memory") <= 16 * MIB);
    assert!(client.run("DBSIZE").integer() > Some(0));
    assert_eq!(client.info("maxmemory"), 16 * MIB);
}

#[test]
fn no_write_is_refused_while_tiny_keys_and_their_index_are_evicted_for_a_lower_limit() {
    let server = Server::start("--maxmemory 16mb --shards 2");
    let mut client = server.client();
    fill(&mut client, "", 1, 200_000, "");
    let writes = (0..2000).map(|n| format!("SET new{n} {}", "v".repeat(n)));
    let replies = client.pipeline(["CONFIG SET maxmemory 600kb".into()].into_iter().chain(writes));
    assert!(replies.iter().all(|reply| *reply == "+OK"));
    eventually("it is within the limit", || client.info("used_memory") <= 600 << 10);
}

#[test]
fn a_limit_can_grow_far_past_the_first_one() {
    let server = Server::start("--maxmemory 2mb --maxmemory-policy noeviction");
    let mut client = server.client();
    assert!(fill(&mut client, "{a}", 900, 3 * MIB, "") < 2 * MIB / 900);
    configure(&mut client, "maxmemory 120mb");
    assert_eq!(fill(&mut client, "{a}", 900, 80 * MIB, ""), 80 * MIB / 900);
    assert_eq!(client.run(&format!("SETRANGE big {} x", 40 * MIB)), OOM);
}

#[test]
fn with_little_address_space_the_server_starts_and_refuses_a_limit_that_would_not_fit() {
    let server = Server::spawn(|| {
        let mut command = Command::new("sh");
        command.args(["-c", r#"ulimit -v 2000000 && exec "$0" "$@""#]).arg(binary());
        command.args(["--shards", "2", "--maxmemory", "8mb"]);
        command
    });
    let mut client = server.client();
    assert!(client.run("CONFIG SET maxmemory 1gb").to_string().contains("must be at most"));
    configure(&mut client, "maxmemory 32mb");
    let stored = fill(&mut client, "k", 1000, 16 * MIB, "");
    assert_eq!(count(&mut client, "k"), stored);
}

#[test]
fn under_a_limit_of_one_byte_all_is_evicted_and_the_server_comes_to_rest() {
    for flags in ["--shards 1", "--eviction sieve --miss-filter-bits 12", "--eviction fifo"] {
        let server = Server::start(flags);
        let mut client = server.client();
        let stored = fill(&mut client, "k", 500, MIB, "") + fill(&mut client, "l", MIB, MIB, "");
        configure(&mut client, "maxmemory 1");
        assert_eq!(client.pipeline(["SET a 1", "MSET a 1 b 2", "LPUSH c 1"]), [OOM; 3]);
        eventually("all is evicted", || client.info("evicted_keys") == stored);
        assert_eq!(client.pipeline(["DBSIZE", "DEL k0", "SET a 1"]), [":0", ":0", OOM]);
        assert_comes_to_rest(&server);
        configure(&mut client, "maxmemory 0");
        assert_eq!(client.run("SET a 1"), "+OK");
    }
}

#[test]
fn far_over_the_limit_noeviction_keeps_all_and_allows_what_a_full_server_does() {
    let server = Server::start("--maxmemory-policy noeviction");
    let mut client = server.client();
    let stored = fill(&mut client, "k", 5000, 20 * MIB, "");
    client.run("RPUSH list a b");
    for limit in ["4mb", "1"] {
        configure(&mut client, &format!("maxmemory {limit}"));
        assert_eq!(client.pipeline(["SET a 1", "APPEND k0 x", "MSET a 1 b 2"]), [OOM; 3]);
        assert_eq!(
            client.pipeline(["STRLEN k0", "EXPIRE k0 900", "RENAME k0 r", "RENAME r k0"]),
            [":5000", ":1", "+OK", "+OK"]
        );
    }
    assert_eq!(client.pipeline(["LPOP list", "DEL list"]), ["a", ":1"]);
    assert_eq!((count(&mut client, "k"), client.info("evicted_keys")), (stored, 0));
    configure(&mut client, "maxmemory 4mb");
    assert_eq!(client.pipeline(["FLUSHALL", "SET a 1"]), ["+OK"; 2]);
}

#[test]
fn a_new_policy_holds_at_once_for_the_keys_that_are_stored() {
    let policies = ["allkeys-lru", "volatile-lru", "noeviction"];
    for (from, to) in policies.into_iter().flat_map(|from| policies.map(|to| (from, to))) {
        let server = Server::start(&format!("--maxmemory 8mb --maxmemory-policy {from}"));
        let mut client = server.client();
        let lasting = fill(&mut client, "lasting", 1000, 3 * MIB, "");
        let volatile = fill(&mut client, "volatile", 1000, 3 * MIB, " EX 9000");
        let big = |size: usize| format!("SETRANGE big {} x", size * MIB);
        let change = format!("CONFIG SET maxmemory-policy {to}");
        let replies = client.pipeline([change, big(3), "DEL big".into(), big(6)]);
        let (fit, kept) = (
            [1, 3].map(|nth| replies[nth] != OOM),
            [count(&mut client, "lasting") == lasting, count(&mut client, "volatile") == volatile],
        );
        let expected = match to {
            "allkeys-lru" => ([true, true], [false, false]),
            "volatile-lru" => ([true, false], [true, false]),
            _ => ([false, false], [true, true]),
        };
        assert_eq!((fit, kept), expected, "from {from} to {to}");
    }
}

#[test]
fn limit_and_policy_change_together_also_in_a_transaction() {
    let server = Server::start("");
    let mut client = server.client();
    let lasting = fill(&mut client, "lasting", 1000, MIB, "");
    fill(&mut client, "volatile", 1000, MIB, " EX 9000");
    let change = "CONFIG SET maxmemory 1 maxmemory-policy VOLATILE-LFU";
    let replies = client.pipeline(["MULTI", change, "OBJECT FREQ lasting0", "EXEC", "SET a 1"]);
    assert_eq!(replies[3..], ["*[+OK, :0]", OOM]);
    eventually("the volatile keys are gone", || count(&mut client, "volatile") == 0);
    assert_eq!(count(&mut client, "lasting"), lasting);
    assert_eq!(client.run("CONFIG GET maxmemory-policy"), "*[maxmemory-policy, volatile-lfu]");
}

#[test]
fn one_bad_value_leaves_all_settings_as_they_were() {
    let server = Server::start("--maxmemory 64mb");
    let mut client = server.client();
    for (pairs, cause) in [
        ("maxmemory 1 maxmemory-policy lru", "must be one of the following: volatile-lru, "),
        ("maxmemory-policy noeviction maxmemory -1", "argument must be a memory value"),
        ("maxmemory-policy noeviction maxmemory 999999999gb", "argument must be at most "),
        ("maxmemory 1 MAXMEMORY 2", "duplicate parameter"),
        ("maxmemory 1 shards 9", "can't set immutable config"),
    ] {
        assert!(client.run(&format!("CONFIG SET {pairs}")).to_string().contains(cause), "{pairs}");
    }
    assert_eq!(
        client.run("CONFIG GET maxmemory maxmemory-policy"),
        "*[maxmemory, 67108864, maxmemory-policy, allkeys-lru]"
    );
    configure(&mut client, "maxmemory 32mb");
    assert_eq!(client.run("CONFIG GET replica-memory"), "*[replica-memory, 524288]");
    configure(&mut client, "maxmemory 0");
    assert_eq!(client.info("maxmemory"), Server::start("").client().info("maxmemory"));
}
