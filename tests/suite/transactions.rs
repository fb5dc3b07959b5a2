//! MULTI and WATCH with other clients, time and memory in play.

use shale_tests::{Client, Server, eventually};

use crate::atomicity::{ROUNDS, race};
use crate::keys_on_distinct_shards;
use crate::memory::{MIB, OOM, fill};

/// Whether a transaction goes through after `WATCH k` and then `meanwhile`.
fn commits(client: &mut Client, meanwhile: impl FnOnce()) -> bool {
    assert_eq!(client.run("WATCH k"), "+OK");
    meanwhile();
    !client.pipeline(["MULTI", "PING", "EXEC"])[2].is_null()
}

#[test]
fn a_watch_breaks_on_any_change_by_another_client_and_on_nothing_else() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    let cases = [
        ("SET k 1", "SET k 1", false),
        ("SET k 1", "EXPIRE k 100", false),
        ("SET k 1", "FLUSHALL", false),
        ("SET k 1", "FLUSHDB,SET k 1", false),
        ("SET k 1", "SWAPDB 0 1,SWAPDB 0 1", false),
        ("SET k 1", "RENAME k far,RENAME far k", false),
        ("SET k 1,MOVE k 1", "SWAPDB 0 1", false),
        ("PING", "SET k 1,DEL k", false),
        ("PING", "SET k 1 PXAT 1", false),
        ("SADD k 1", "MULTI,SADD k 2,DBSIZE,EXEC", false),
        ("PING", "FLUSHALL,SWAPDB 0 1,DEL k", true),
        ("SET k 1", "GET k,SETNX k 2,COPY k far,LPUSH k x,SELECT 1,SET k 2,FLUSHDB,SELECT 0", true),
        ("SADD k 1", "SADD k 1,SREM k 2,SUNIONSTORE far k", true),
        ("ZADD k 1 a", "ZADD k 1 a", true),
    ];
    for (before, meanwhile, expected) in cases {
        other.pipeline(["FLUSHALL"].into_iter().chain(before.split(',')));
        assert_eq!(
            commits(&mut client, || drop(other.pipeline(meanwhile.split(',')))),
            expected,
            "{meanwhile}"
        );
    }
}

#[test]
fn a_watch_breaks_when_the_key_expires_or_is_evicted_but_not_if_it_had_expired_before() {
    let server = Server::start("--maxmemory 8mb");
    let (mut client, mut other) = (server.client(), server.client());
    assert_eq!(client.pipeline(["SET k 1 PX 2000", "WATCH k"]), ["+OK"; 2]);
    eventually("it expires", || other.run("DBSIZE") == ":0");
    assert!(client.pipeline(["MULTI", "PING", "EXEC"])[2].is_null());

    other.run("SET k 1 PXAT 1");
    assert!(commits(&mut client, || {}));

    other.run("SET k 1");
    assert!(!commits(&mut client, || _ = fill(&mut other, "other", 1000, 30 * MIB, "")));
}

#[test]
fn a_full_server_refuses_a_transaction_whole_but_runs_one_that_only_reads_and_deletes() {
    let server = Server::start("--maxmemory 8mb --maxmemory-policy noeviction");
    let (mut writer, mut reader, mut other) = (server.client(), server.client(), server.client());
    let large = format!("SET large {}", "v".repeat(MIB));
    assert_eq!(writer.pipeline(["MULTI", "SET small 1", &large]), ["+OK", "+QUEUED", "+QUEUED"]);
    reader.pipeline(["MULTI", "STRLEN k0", "DEL k1"]);
    fill(&mut other, "k", 1000, 10 * MIB, "");
    assert_eq!(
        writer.run("EXEC").to_string(),
        format!("-EXECABORT Transaction discarded because of: {}", &OOM[1..])
    );
    let spoiled = "-EXECABORT Transaction discarded because of previous errors.";
    assert_eq!(
        writer.pipeline(["MULTI", &large, "EXEC", "EXISTS small"]),
        ["+OK", OOM, spoiled, ":0"]
    );
    assert_eq!(reader.run("EXEC"), "*[:1000, :1]");
}

#[test]
fn transfers_between_shards_keep_the_total_by_every_route() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 4));
    server.client().pipeline(keys.iter().map(|key| format!("HSET {key} balance 0")));
    // These make a transaction run as a batch, on its keys and on all keys.
    let extras =
        ["PING".to_owned(), format!("SINTER {{{}}}a {{{}}}b", keys[0], keys[1]), "DBSIZE".into()];
    let write = |client: &mut Client, round: usize| {
        let change = |key: &String, amount| format!("HINCRBY {key} balance {amount}");
        let (debit, credit) = (change(&keys[round % 4], -7), change(&keys[round / 4 % 4], 7));
        assert_eq!(
            client.pipeline(["MULTI", &debit, &extras[round % 3], &credit, "EXEC"])[4]
                .items()
                .len(),
            3
        );
    };
    race(&server, 4, write, |client| {
        let reads = keys.iter().map(|key| format!("HGET {key} balance"));
        let replies =
            client.pipeline(["MULTI".to_owned()].into_iter().chain(reads).chain(["EXEC".into()]));
        assert_eq!(
            replies[5].items().iter().map(|it| it.to_string().parse::<i64>().unwrap()).sum::<i64>(),
            0
        );
    });
}

#[test]
fn optimistic_increments_lose_no_update() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    server.client().run(&format!("MSET {} 0 {} 0", keys[0], keys[1]));
    let increment = |client: &mut Client, round: usize| loop {
        let watched = &keys[round % 2];
        let seen = &client.pipeline([format!("WATCH {watched}"), format!("GET {watched}")])[1];
        let next = seen.to_string().parse::<usize>().unwrap() + 1;
        let write = format!("MSET {} {next} {} {next}", keys[0], keys[1]);
        if !client.pipeline(["MULTI", &write, "EXEC"])[2].is_null() {
            break;
        }
    };
    race(&server, 3, increment, |client| assert_eq!(client.run("DBSIZE"), ":2"));
    assert_eq!(
        server.client().run(&format!("GET {}", keys[1])).to_string(),
        (3 * ROUNDS).to_string()
    );
}

#[test]
fn elements_that_move_between_shards_are_neither_lost_nor_doubled() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let (a, b) = (&keys[0], &keys[1]);
    server
        .client()
        .pipeline((0..300).flat_map(|n| [format!("RPUSH {a} {n}"), format!("SADD {{{a}}}s m{n}")]));
    let write = |client: &mut Client, round: usize| {
        let (from, to) = if (round / 700).is_multiple_of(2) { (a, b) } else { (b, a) };
        let (list, set) = (
            format!("LMOVE {from} {to} LEFT RIGHT"),
            format!("SMOVE {{{from}}}s {{{to}}}s m{}", round % 300),
        );
        client.pipeline([list, set]);
    };
    race(&server, 3, write, |client| {
        assert_eq!(client.run(&format!("SINTERCARD 2 {{{a}}}s {{{b}}}s")), ":0");
        assert_eq!(client.run(&format!("SUNION {{{a}}}s {{{b}}}s")).items().len(), 300);
        let lengths =
            &client.pipeline(["MULTI", &format!("LLEN {a}"), &format!("LLEN {b}"), "EXEC"])[3];
        assert_eq!(lengths.items().iter().filter_map(|len| len.integer()).sum::<i64>(), 300);
    });
}

#[test]
fn what_a_transaction_has_added_counts_against_its_later_commands_or_is_evicted() {
    for (policy, extra, refusals) in
        [("noeviction", "PING", 11), ("allkeys-lru", "PING", 0), ("allkeys-lru", "DBSIZE", 0)]
    {
        let server = Server::start(&format!("--maxmemory 32mb --maxmemory-policy {policy}"));
        let mut client = server.client();
        client.pipeline(["WATCH k", "MULTI", extra]);
        client.pipeline((0..12).map(|n| format!("SETRANGE k{n} {} x", 20 * MIB)));
        let replies = client.run("EXEC");
        assert_eq!(replies.items().iter().filter(|reply| **reply == OOM).count(), refusals);
        assert!(client.info("used_memory_peak") as usize <= 42 * MIB);
    }
}
