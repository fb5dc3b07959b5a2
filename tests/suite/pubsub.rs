//! Messages, keyspace events and invalidations: their order, and their limits.

use std::collections::BTreeSet;
use std::thread;

use shale_tests::{Client, Server, eventually};

use crate::ssd::{Disk, push_out};

fn listener(server: &Server, command: &str) -> Client {
    let mut client = server.client();
    client.run(command);
    client
}

fn next_message(client: &mut Client) -> String {
    client.reply().items().last().unwrap().to_string()
}

#[test]
fn a_publishers_messages_come_in_order_and_after_its_writes() {
    const MESSAGES: usize = 3000;
    let server = Server::start("");
    let script = "#!lua\nredis.call('set',KEYS[1],1)redis.call('publish','news',ARGV[1])";
    let commands = (0..MESSAGES).flat_map(|n| {
        let (set, publish) = (format!("SET k{n} 1"), format!("PUBLISH news {n}"));
        match n % 4 {
            0 => vec![set, publish],
            1 => vec!["MULTI".into(), publish, set, "EXEC".into()],
            _ => vec![format!("EVAL {script} 1 k{n} {n}")],
        }
    });
    thread::scope(|scope| {
        for _ in 0..3 {
            let (mut subscriber, mut reader) =
                (listener(&server, "SUBSCRIBE news"), server.client());
            scope.spawn(move || {
                for n in 0..MESSAGES {
                    assert_eq!(next_message(&mut subscriber), n.to_string());
                    assert_eq!(reader.run(&format!("GET k{n}")), "1");
                }
            });
        }
        server.client().pipeline(commands);
    });
}

#[test]
fn each_message_that_counted_a_subscriber_comes_before_its_unsubscribe_is_confirmed() {
    let server = Server::start("");
    let (mut subscriber, mut publisher, mut heard) = (server.client(), server.client(), 0);
    let counted: i64 = thread::scope(|scope| {
        let publish = |_| {
            publisher
                .pipeline(["PUBLISH c m"; 20])
                .iter()
                .filter_map(|it| it.integer())
                .sum::<i64>()
        };
        let publishing = scope.spawn(|| (0..1500).map(publish).sum());
        while !publishing.is_finished() {
            assert_eq!(subscriber.run("SUBSCRIBE c"), "*[subscribe, c, :1]");
            subscriber.send("UNSUBSCRIBE\r\n");
            while subscriber.reply() == "*[message, c, m]" {
                heard += 1;
            }
            assert_eq!(subscriber.run("PING"), "+PONG");
        }
        publishing.join().unwrap()
    });
    assert_eq!(heard, counted);
}

#[test]
fn a_slow_subscriber_is_closed_at_its_limit_and_a_quick_one_is_not() {
    let server = Server::start("");
    let (mut slow, mut quick) =
        (listener(&server, "SUBSCRIBE c"), listener(&server, "PSUBSCRIBE *"));
    let (mut publisher, message) = (server.client(), "x".repeat(100_000));
    assert_eq!(
        publisher.call(["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]),
        "+OK"
    );
    let sent = (1..2000).find(|_| {
        let count = publisher.run(&format!("PUBLISH c {message}"));
        assert_eq!(next_message(&mut quick), message);
        count == ":1"
    });
    assert!(slow.remaining_replies().len() < sent.unwrap());
    assert_eq!(publisher.info("client_output_buffer_limit_disconnections"), 1);
    assert_eq!(publisher.run("PUBSUB CHANNELS"), "*[]");
}

#[test]
fn a_clients_own_message_follows_the_whole_reply() {
    let server = Server::start("");
    let mut client = listener(&server, "HELLO 3");
    let replies = client.pipeline(["SUBSCRIBE c", "MULTI", "PUBLISH c m", "PING", "EXEC"]);
    assert_eq!(
        [&replies[0], &replies[4], &client.reply()].map(ToString::to_string),
        [">[subscribe, c, :1]", "*[:1, +PONG]", ">[message, c, m]"]
    );
}

#[test]
fn replies_can_be_skipped_or_turned_off_but_messages_still_come() {
    let server = Server::start("");
    let mut client = listener(&server, "HELLO 3");
    client.send("CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nCLIENT REPLY OFF\r\nINCR n\r\njunk\r\nBLPOP q 0.001\r\n");
    client.send("SET gone 1\r\nDELMATCH gone\r\nMSETNX a 1 b 2\r\nSUBSCRIBE c\r\nCLIENT REPLY ON\r\nMGET n b gone\r\nQUIT\r\n");
    assert_eq!(
        client.remaining_replies(),
        [":2", ">[subscribe, c, :1]", "+OK", "*[3, 2, _]", "+OK"]
    );
}

/// Has keys stored with `options`, and checks that `event` names each one that `lose` makes go.
fn check_losses(server: &Server, event: &str, options: &str, lose: impl FnOnce(&mut Client)) {
    let (mut client, mut events) =
        (server.client(), listener(server, &format!("SUBSCRIBE __keyevent@3__:{event}")));
    client.pipeline(["CONFIG SET notify-keyspace-events Exe", "SELECT 5"]);
    let keys: Vec<_> = (0..600).map(|n| format!("key{n}")).collect();
    client.pipeline(keys.iter().map(|key| format!("SET {key} {}{options}", "v".repeat(500))));
    client.run("SWAPDB 3 5");
    lose(&mut client);
    client.run("SELECT 3");
    let gone: BTreeSet<_> =
        keys.iter().filter(|key| client.run(&format!("EXISTS {key}")) == ":0").cloned().collect();
    assert!(gone.len() > 100, "{}", gone.len());
    let mut named = BTreeSet::new();
    while !gone.is_subset(&named) {
        assert!(named.insert(next_message(&mut events)), "a key was named twice");
    }
}

fn flood(client: &mut Client, megabytes: usize) {
    for round in 0..megabytes {
        client.pipeline((0..1000).map(|n| format!("SET filler{round}:{n} {}", "f".repeat(1000))));
    }
}

fn await_expiry(client: &mut Client) {
    eventually("the keys expire", || !client.run("INFO keyspace").to_string().contains("db3"));
}

#[test]
fn keys_that_expire_or_are_evicted_are_named() {
    check_losses(&Server::start(""), "expired", " PX 1500", await_expiry);
    check_losses(&Server::start("--maxmemory 4mb"), "evicted", "", |client| flood(client, 8));
}

#[test]
fn keys_that_expire_or_are_evicted_on_the_ssd_are_named() {
    let disks = [Disk::new(), Disk::new()];
    check_losses(
        &Server::start(&disks[0].flags("--maxmemory 2mb --ssd-size 64mb")),
        "expired",
        " PX 3000",
        |client| {
            push_out(client);
            await_expiry(client);
        },
    );
    let server = Server::start(&disks[1].flags("--shards 1 --maxmemory 4mb --ssd-size 8mb"));
    check_losses(&server, "evicted", "", |client| flood(client, 24));
}

#[test]
fn a_cache_that_follows_its_invalidations_is_never_left_stale() {
    let server = Server::start("");
    let (mut reader, mut writer) = (listener(&server, "HELLO 3"), server.client());
    reader.run("CLIENT TRACKING ON");
    let mut cached = None;
    let mut read = |cached: &mut Option<String>| {
        reader.send(if cached.is_none() { "GET n\r\nPING\r\n" } else { "PING\r\n" });
        for reply in std::iter::repeat_with(|| reader.reply()).take_while(|it| *it != "+PONG") {
            *cached = (reply != ">[invalidate, *[n]]").then(|| reply.to_string());
        }
    };
    for round in 1..=200 {
        thread::scope(|scope| {
            let writing = scope.spawn(|| (0..5).for_each(|_| drop(writer.run("INCR n"))));
            while !writing.is_finished() {
                read(&mut cached);
            }
        });
        (0..3).for_each(|_| read(&mut cached));
        assert_eq!(cached, Some((round * 5).to_string()));
    }
}

#[test]
fn invalidations_can_go_to_another_connection_and_follow_expiry_scripts_and_flushes() {
    let server = Server::start("--tracking-table-max-keys 100");
    let (mut client, mut target) = (server.client(), server.client());
    let id = target.run("CLIENT ID").integer().unwrap();
    target.run("SUBSCRIBE __redis__:invalidate");
    client.pipeline([
        "SET short 1 PX 300".into(),
        format!("CLIENT TRACKING ON REDIRECT {id}"),
        "GET short".into(),
    ]);
    assert_eq!(target.reply(), "*[message, __redis__:invalidate, *[short]]");
    client.pipeline(["EVAL redis.call('get','read') 0", "SET read 1", "FLUSHALL"]);
    assert_eq!([next_message(&mut target), next_message(&mut target)], ["*[read]", "$-1"]);
    client.pipeline((0..1000).map(|n| format!("GET k{n}")));
    assert!(
        client.info("tracking_total_keys") < 200 && next_message(&mut target).starts_with("*[k")
    );
    client.run("CLIENT TRACKING OFF");
    eventually("the table is freed", || client.info("tracking_total_keys") == 0);
}

#[test]
fn a_reply_that_ends_a_wait_arrives_although_mail_came_just_before_the_wait() {
    let server = Server::start("");
    let (mut client, mut other) = (listener(&server, "HELLO 3"), server.client());
    client.run("SUBSCRIBE c");
    client.send("PUBLISH c m\r\nBLPOP q 0\r\nECHO end\r\n");
    assert_eq!([client.reply(), client.reply()], [":1", ">[message, c, m]"]);
    eventually("it blocks", || other.info("blocked_clients") == 1);
    other.run("RPUSH q job");
    assert_eq!([client.reply(), client.reply()], ["*[q, job]", "end"]);
}

#[test]
fn a_key_stays_tracked_when_it_is_read_just_after_a_write() {
    let server = Server::start("");
    let mut client = listener(&server, "HELLO 3");
    client.pipeline([
        "CLIENT TRACKING ON NOLOOP",
        "RPUSH {s}a 1",
        "SORT {s}a STORE {s}b",
        "LLEN {s}b",
    ]);
    server.client().run("RPUSH {s}b 2");
    assert_eq!(client.reply(), ">[invalidate, *[{s}b]]");
}

#[test]
fn the_table_of_tracked_keys_keeps_to_its_share_of_memory() {
    let server = Server::start("--maxmemory 8mb");
    let mut client = listener(&server, "CLIENT TRACKING ON");
    let before = client.info("used_memory");
    client.pipeline((0..40_000).map(|n| format!("EXISTS absent{n}")));
    assert!((500_000..2 << 20).contains(&(client.info("used_memory") - before)));
    assert!(client.info("tracking_total_keys") < 12_000);
}

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = listener(server, "HELLO 3");
    assert_eq!(client.run(format!("CLIENT TRACKING ON {options}").trim_end()), "+OK");
    client
}

/// The keys of each invalidation so far.
fn invalidations(client: &mut Client) -> Vec<String> {
    client.send("PING\r\n");
    let pushes = std::iter::repeat_with(|| client.reply()).take_while(|it| *it != "+PONG");
    let pushes = pushes.filter(|it| it.to_string().starts_with(">[invalidate"));
    pushes.map(|it| it.items()[1].to_string()).collect()
}

#[test]
fn a_broadcast_has_all_the_keys_of_a_batch_for_each_prefix_as_in_redis() {
    for server in [Server::start("--shards 1"), Server::start(""), Server::redis()] {
        let (mut all, mut some) =
            (tracker(&server, "BCAST"), tracker(&server, "BCAST PREFIX a PREFIX b"));
        for requests in [
            "MSET c 1 b1 1 a2 1 a1 1",
            "DEL a1 a2 b1 c none",
            "SET c 1; INCR a1; INCR a1; SET b1 1; INCR a2",
            "MULTI; INCR c; INCR a1; INCR b1; INCR a2; EXEC",
            "MULTI; RENAME a1 b1; RENAME a2 c; EXEC",
            "EVAL redis.call('mset',unpack(ARGV)) 0 a1 1 a2 1 b1 1 c 1",
        ] {
            let mut writer = server.client();
            writer.pipeline(requests.split("; "));
            assert_eq!(invalidations(&mut all), ["*[a1, a2, b1, c]"], "{requests}");
            assert_eq!(invalidations(&mut some), ["*[a1, a2]", "*[b1]"], "{requests}");
        }
        assert_eq!(all.info("tracking_total_prefixes"), 3);
    }
}

#[test]
fn concurrent_batches_are_broadcast_whole_and_a_huge_one_in_pieces() {
    let server = Server::start("");
    let mut client = tracker(&server, "BCAST");
    thread::scope(|scope| {
        for name in ["a", "b", "c"] {
            let (mut writer, pairs) = (server.client(), (0..8).map(|n| format!(" {name}{n} 1")));
            let request = format!("MSET{}", pairs.collect::<String>());
            scope.spawn(move || (0..100).for_each(|_| drop(writer.run(&request))));
        }
    });
    // On a busy machine a batch may be held up for so long that its first keys go ahead.
    let heard = invalidations(&mut client);
    assert!((300..330).contains(&heard.len()), "{}", heard.len());

    let script = "for i = 1, 3000 do redis.call('set', ('k'):rep(1000) .. i, 1) end";
    server.client().call(["EVAL", script, "0"]);
    let heard = invalidations(&mut client);
    assert!(heard.len() >= 3 && heard.concat().matches('k').count() == 3000 * 1000);
}

#[test]
fn a_served_client_gets_its_reply_before_what_it_has_invalidated() {
    let server = Server::start("");
    let mut pusher = server.client();
    for (options, expected) in [("", 1), ("NOLOOP", 0), ("BCAST PREFIX to", 1)] {
        let mut client = tracker(&server, options);
        client.run("LLEN to");
        client.send("BLMOVE from to LEFT LEFT 0\r\n");
        eventually("it blocks", || pusher.info("blocked_clients") == 1);
        pusher.run("RPUSH from x");
        assert_eq!(client.reply(), "x", "{options}");
        assert_eq!(invalidations(&mut client), vec!["*[to]"; expected], "{options}");
    }
}

#[test]
fn what_a_blocked_read_returns_is_tracked() {
    let server = Server::start("");
    let (mut client, mut writer) = (tracker(&server, ""), server.client());
    client.send("XREAD BLOCK 0 STREAMS s 0\r\n");
    eventually("it blocks", || writer.info("blocked_clients") == 1);
    writer.run("XADD s 1 f v");
    assert!(std::iter::repeat_with(|| client.reply()).any(|it| it.to_string().contains("1-0")));
    writer.run("XADD s 2 f v");
    assert_eq!(invalidations(&mut client), ["*[s]"]);
}

fn read_many(client: &mut Client, prefix: &str, count: usize) {
    client.call(["EXISTS".into()].into_iter().chain((0..count).map(|n| format!("{prefix}{n}"))));
}

#[test]
fn a_flush_empties_the_table_and_gives_its_memory_back() {
    let server = Server::start("");
    let (mut client, mut admin) = (tracker(&server, ""), server.client());
    for flush in ["FLUSHALL", "FLUSHDB ASYNC"] {
        let before = admin.info("used_memory");
        read_many(&mut client, "k", 30_000);
        assert_eq!(admin.info("tracking_total_items"), 30_000);
        admin.run(flush);
        assert_eq!(["keys", "items"].map(|it| admin.info(&format!("tracking_total_{it}"))), [0, 0]);
        admin.run("SET k1 1");
        assert_eq!(invalidations(&mut client), ["_"]);
        eventually("the memory is back", || admin.info("used_memory") < before + (1 << 20));
    }
}

#[test]
fn a_lowered_limit_invalidates_just_the_keys_beyond_it() {
    let server = Server::start("--maxmemory 64mb");
    let (mut client, mut admin) = (tracker(&server, ""), server.client());
    read_many(&mut client, "k", 30_000);
    admin.run("CONFIG SET maxmemory 8mb");
    eventually("it has an eighth of the memory", || admin.info("tracking_total_keys") < 11_000);
    admin.run("CONFIG SET tracking-table-max-keys 10");
    eventually("it has ten keys", || admin.info("tracking_total_keys") == 10);
    let mut heard = BTreeSet::new();
    eventually("the others are invalidated", || {
        heard.extend(invalidations(&mut client));
        heard.len() >= 29_990
    });
    assert_eq!([heard.len(), admin.info("tracking_total_keys")], [29_990, 10]);
}

#[test]
fn a_client_that_fills_the_table_does_not_displace_the_keys_of_others() {
    let server = Server::start("--tracking-table-max-keys 1000");
    let (mut modest, mut hog) = (tracker(&server, ""), tracker(&server, ""));
    read_many(&mut modest, "early", 50);
    read_many(&mut hog, "k", 20_000);
    assert!(invalidations(&mut hog).len() >= 19_000);
    assert_eq!(invalidations(&mut modest), [""; 0]);
    assert_eq!(modest.info("tracking_total_keys"), 1000);
}
