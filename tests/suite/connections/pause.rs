//! CLIENT PAUSE.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use shale_tests::{Client, Server, eventually, free_port};

use super::{line_of, send_until_it_waits};

const PAUSE_WRITES: &str = "CLIENT PAUSE 600000 WRITE";

/// Waits until every shard has had a second of upkeep.
fn let_upkeep_run(client: &mut Client) {
    let start = client.info("uptime_in_seconds");
    eventually("a second passes", || client.info("uptime_in_seconds") > start + 1);
}

#[test]
fn a_pause_of_writes_holds_all_that_may_write_and_lets_reads_through() {
    let server = Server::start("");
    let [mut admin, mut in_transaction, mut leaver] = [(); 3].map(|()| server.client());
    admin.run("MSET k old doomed 1");
    in_transaction.pipeline(["MULTI", "INCR n"]);
    assert_eq!(admin.run(PAUSE_WRITES), "+OK");
    in_transaction.send("EXEC\r\n");
    let cases = [
        ("SET k new", "+OK"),
        ("PUBLISH news x", ":0"),
        ("PFCOUNT none", ":0"),
        ("EVAL \"return 1\" 0", ":1"),
        ("DELMATCH doomed", ":1"),
    ];
    let mut held = cases.map(|(command, reply)| {
        let mut client = server.client();
        send_until_it_waits(&mut admin, &mut client, &format!("GET k\r\n{command}\r\nPING"));
        assert_eq!(client.reply(), "old");
        (client, reply)
    });
    let id = send_until_it_waits(&mut admin, &mut leaver, "SET left 1");
    drop(leaver);
    eventually("one that leaves is forgotten", || line_of(&mut admin, id).is_empty());

    assert_eq!(admin.pipeline(["MULTI", "MGET k n", "EXEC"])[2], "*[*[old, $-1]]");
    assert_eq!(admin.call(["EVAL_RO", "return 2", "0"]), ":2");
    assert_eq!(admin.call(["EVAL", "#!lua flags=no-writes\nreturn 3", "0"]), ":3");
    assert!(!in_transaction.has_reply());
    assert_eq!(admin.run("CLIENT UNPAUSE"), "+OK");
    for (client, reply) in &mut held {
        assert_eq!([client.reply(), client.reply()], [*reply, "+PONG"]);
    }
    assert_eq!(in_transaction.reply(), "*[:1]");
    assert_eq!(admin.run("MGET k left"), "*[new, $-1]");
}

#[test]
fn a_pause_of_all_ends_by_itself_and_holds_the_memcached_port_too() {
    let port = free_port();
    let server = Server::start(&format!("--memcached-port {port}"));
    let (mut admin, started) = (server.client(), Instant::now());
    let replies = admin.pipeline(["CLIENT PAUSE 300", "PING"]);
    assert!(replies == ["+OK", "+PONG"] && started.elapsed().as_millis() >= 300);

    admin.run(PAUSE_WRITES);
    let mut client = Client::connect(("127.0.0.1", port)).unwrap();
    client.send("set k 0 0 1\r\nv\r\n");
    eventually("it is held", || admin.run("CLIENT LIST").to_string().contains(" flags=b "));
    assert_eq!(admin.pipeline(["EXISTS k", "CLIENT UNPAUSE"]), [":0", "+OK"]);
    assert_eq!(client.reply(), "STORED");
}

#[test]
fn no_write_takes_effect_once_a_pause_has_been_acknowledged() {
    let (server, is_over) = (Server::start(""), AtomicBool::new(false));
    let mut admin = server.client();
    let changed = thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let mut client = server.client();
                while !is_over.load(Relaxed) {
                    client.pipeline(["INCR a", "INCR b", "INCR c"].repeat(20));
                }
            });
        }
        let rounds = (0..100).filter(|_| {
            admin.run(PAUSE_WRITES);
            let counts = [(); 3].map(|()| admin.run("MGET a b c"));
            admin.run("CLIENT UNPAUSE");
            counts[0] != counts[2]
        });
        let changed = rounds.count();
        is_over.store(true, Relaxed);
        changed
    });
    assert_eq!(changed, 0);
}

#[test]
fn keys_are_neither_swept_nor_evicted_during_a_pause() {
    let server = Server::start("--maxmemory 100mb");
    let mut admin = server.client();
    let value = "v".repeat(100_000);
    admin.pipeline((0..300).map(|n| format!("SET key{n} {value}")));
    admin.pipeline(["MULTI", "SET brief 1 PX 100", PAUSE_WRITES, "EXEC"]);
    assert_eq!(admin.run("CONFIG SET maxmemory 20mb"), "+OK");
    let_upkeep_run(&mut admin);
    assert_eq!([admin.info("expired_keys"), admin.info("evicted_keys")], [0, 0]);
    assert_eq!(admin.run("DBSIZE"), ":301");

    admin.run("CLIENT UNPAUSE");
    eventually("both resume", || admin.info("expired_keys") == 1 && admin.info("evicted_keys") > 0);
}

#[test]
fn no_read_expires_a_key_during_a_pause() {
    for server in [Server::start("--shards 1"), Server::start("")] {
        let mut client = server.client();
        let sets = ["a", "b", "c", "d"].map(|key| format!("SET {key} 1 PX 50"));
        client.pipeline(
            ["MULTI"].into_iter().chain(sets.iter().map(|it| &**it)).chain([PAUSE_WRITES, "EXEC"]),
        );
        eventually("their time is up", || client.run("EXISTS a b c d") == ":0");
        for (request, reply) in [
            ("GET a", "$-1"),
            ("TTL b", ":-2"),
            ("MEMORY USAGE c", "$-1"),
            ("SUNION a b c d", "*[]"),
            ("EVAL_RO return(redis.call('get','d')) 0", "$-1"),
            ("KEYS *", "*[]"),
            ("RANDOMKEY", "$-1"),
            ("WATCH a b", "+OK"),
            ("CLIENT TRACKING ON", "+OK"),
            ("SINTER a b c d", "*[]"),
        ] {
            assert_eq!(client.run(request), reply);
            assert!(client.run("DBSIZE") == ":4" && client.info("expired_keys") == 0, "{request}");
        }
        client.run("CLIENT UNPAUSE");
        assert_eq!(client.run("MGET a b c d"), "*[$-1, $-1, $-1, $-1]");
        assert_eq!(client.info("expired_keys"), 4);
    }
}
