//! `maxmemory-clients` and CLIENT NO-EVICT.

use std::io::Write;

use shale_tests::{Client, Server, encode, eventually};

use super::doors::{DOORS, Door, Home};
use super::{field, id_of, line_of};

const MIB: usize = 1 << 20;

/// A client that stays whatever happens.
fn admin_of(server: &Server) -> Client {
    let mut admin = server.client();
    assert_eq!(admin.run("CLIENT NO-EVICT ON"), "+OK");
    admin
}

/// The client may be closed halfway.
fn offer(client: &Client, input: &[u8]) {
    let _ = client.socket().write_all(input);
}

/// A client whose transaction takes about that many MiB.
fn holding(server: &Server, admin: &mut Client, mebibytes: usize) -> (Client, i64) {
    let mut client = server.client();
    let id = id_of(&mut client);
    client.run("MULTI");
    (0..mebibytes * 64).for_each(|_| _ = client.call(["EXISTS", &"k".repeat(MIB / 64)]));
    assert!(field(&line_of(admin, id), "tot-mem").parse::<usize>().unwrap() > mebibytes * MIB);
    (client, id)
}

#[test]
fn it_is_a_size_or_a_percentage_as_in_redis() {
    let (shale, redis) = (Server::start("--maxmemory-clients 7%"), Server::redis());
    let (mut shale, mut redis) = (shale.client(), redis.client());
    assert_eq!(shale.run("CONFIG GET maxmemory-clients"), "*[maxmemory-clients, 7%]");
    for value in ["1gb", "5%", "100%", "101%", "0%", "-1", "-5%", "%", "1k%", "1.5%", "x", "1", "0"]
    {
        let requests =
            [&format!("CONFIG SET maxmemory-clients {value}"), "CONFIG GET maxmemory-clients"];
        assert_eq!(shale.pipeline(requests), redis.pipeline(requests), "{value}");
    }
}

#[test]
fn sixty_clients_that_leave_8_mb_unread_cannot_take_the_machine() {
    let keys: Vec<_> = (0..1000).map(|n| format!("k{n}")).collect();
    let requests = [
        encode(["MGET"].into_iter().chain(keys.iter().map(String::as_str))),
        encode(["LRANGE", "list", "0", "-1"]),
        b"MULTI\r\nLRANGE list 0 -1\r\nEXEC\r\n".into(),
        b"EVAL \"return redis.call('LRANGE', 'list', 0, -1)\" 0\r\n".into(),
        b"MULTI\r\nEVAL return 0\r\nLRANGE list 0 -1\r\nEXEC\r\n".into(),
        format!("WATCH w\r\nMULTI\r\nGET {}\r\nEXEC\r\n", keys.join("\r\nGET ")).into(),
    ];
    // With one shard a connection builds its own reply, and with more the shards build them all first.
    for (request, shards) in requests.iter().flat_map(|it| [(it, 1), (it, 4)]) {
        let server = Server::start(&format!("--maxmemory-clients 32mb --shards {shards}"));
        let (mut admin, value) = (admin_of(&server), "v".repeat(8000));
        for key in &keys {
            admin.pipeline([format!("SET {key} {value}"), format!("RPUSH list {value}")]);
        }
        let mut clients: Vec<_> = (0..60).map(|_| server.client()).collect();
        clients.iter_mut().for_each(|client| assert_eq!(client.run("PING"), "+PONG"));
        let before = server.memory("VmHWM");
        // So that they all arrive in one turn.
        server.signal("STOP");
        clients.iter_mut().for_each(|client| client.send(request));
        server.signal("CONT");
        eventually("few are left", || admin.info("connected_clients") <= 5);
        let growth = server.memory("VmHWM") - before;
        assert!(
            growth < 160 * MIB,
            "{} MiB for {:.20}",
            growth / MIB,
            request.escape_ascii().to_string()
        );
        assert!((56..60).contains(&admin.info("evicted_clients")));
        assert!(admin.info("mem_clients_normal") <= 32 * MIB);
        assert_eq!(admin.info("client_output_buffer_limit_disconnections"), 0);
    }
}

#[test]
fn one_reply_stops_growing_at_the_limit() {
    let reads = "LRANGE list 0 -1\r\n".repeat(200);
    for request in [reads.clone(), format!("WATCH other\r\nMULTI\r\n{reads}EXEC\r\n")] {
        let server = Server::start("--maxmemory-clients 8mb");
        let (mut admin, mut client) = (admin_of(&server), server.client());
        admin.pipeline(vec![format!("RPUSH list {}", "v".repeat(8000)); 250]);
        let before = server.memory("VmHWM");
        client.send(request);
        eventually("it goes", || admin.info("evicted_clients") == 1);
        let growth = server.memory("VmHWM") - before;
        assert!(growth < 64 * MIB, "{} MiB", growth / MIB);
        assert_eq!(admin.info("client_output_buffer_limit_disconnections"), 0);
    }
}

#[test]
fn a_client_of_any_listener_is_evicted() {
    let home = Home::new();
    let doors = home.start("--maxmemory-clients 4mb");
    let mut admin = admin_of(&doors.server);
    admin.run("SETRANGE large 500000 x");
    for (count, door) in (1..).zip(DOORS) {
        let mut link = doors.connect(door);
        let verb = if door == Door::Memcached { "get" } else { "MGET" };
        link.send(format!("{verb}{}\r\n", " large".repeat(100)));
        eventually(&format!("{door:?} goes"), || admin.info("evicted_clients") == count);
        assert_eq!(link.replies.lines().count(), 0, "{door:?}");
    }
}

#[test]
fn a_blocked_command_counts_until_it_is_served() {
    let server = Server::start("");
    let (mut admin, mut client) = (server.client(), server.client());
    let (id, key) = (id_of(&mut client), "k".repeat(60_000));
    let memory =
        |admin: &mut Client| field(&line_of(admin, id), "tot-mem").parse::<usize>().unwrap();
    client.send(encode(["BLPOP"].into_iter().chain([&*key; 100]).chain(["0"])));
    eventually("it blocks", || admin.info("blocked_clients") == 1);
    eventually("its input is freed", || field(&line_of(&mut admin, id), "qbuf") == "0");
    assert!(memory(&mut admin) > 5 * MIB);
    admin.call(["RPUSH", &key, "element"]);
    eventually("the command is freed", || memory(&mut admin) < MIB);
}

#[test]
fn each_kind_of_a_clients_memory_counts() {
    let each = |words: &str| {
        let request = |n| format!("{words} {n:04}{}\r\n", "x".repeat(10_000)).into_bytes();
        (0..300).flat_map(request).collect::<Vec<_>>()
    };
    let kinds = [
        ("input", format!("*2\r\n$4\r\nECHO\r\n$9000000\r\n{}", "x".repeat(3 * MIB)).into()),
        ("one request", encode(["MSET", "never", &"x".repeat(3 * MIB)])),
        ("input behind a blocked command", [b"BLPOP none 0\r\n".into(), each("ECHO")].concat()),
        ("replies", b"GET large\r\n".repeat(100)),
        ("a transaction", [b"MULTI\r\n".into(), each("EXISTS")].concat()),
        ("watches", each("WATCH")),
        ("channels", each("SUBSCRIBE")),
        ("patterns", each("PSUBSCRIBE")),
        ("shard channels", each("SSUBSCRIBE")),
        ("prefixes", each("CLIENT TRACKING ON BCAST PREFIX")),
    ];
    let server = Server::start("--maxmemory 200mb --maxmemory-clients 1%");
    let (mut admin, mut bystander) = (admin_of(&server), server.client());
    admin.run("SETRANGE large 200000 x");
    for (count, (kind, input)) in (1..).zip(kinds) {
        let mut client = server.client();
        let mut replies = client.socket().try_clone().unwrap();
        std::thread::scope(|scope| {
            // Or the confirmations would be what counts.
            if kind != "replies" {
                scope.spawn(move || std::io::copy(&mut replies, &mut std::io::sink()));
            }
            offer(&client, &input);
            eventually(&format!("it goes for {kind}"), || admin.info("evicted_clients") == count);
        });
        client.remaining_replies();
        assert_eq!(bystander.run("EXISTS never"), ":0", "{kind}");
    }
    assert!(server.log().contains("maxmemory-clients is reached"));
    admin.run("CONFIG RESETSTAT");
    assert_eq!(admin.info("evicted_clients"), 0);
}

#[test]
fn a_subscriber_that_falls_behind_goes_and_its_publisher_stays() {
    let server = Server::start("--maxmemory-clients 4mb");
    let (mut publisher, mut subscriber) = (server.client(), server.client());
    publisher.call(["CONFIG", "SET", "client-output-buffer-limit", "pubsub 0 0 0"]);
    subscriber.run("SUBSCRIBE c");
    let message = "m".repeat(10_000);
    assert!((0..5000).any(|_| publisher.call(["PUBLISH", "c", &message]) == ":0"));
    assert_eq!(publisher.info("evicted_clients"), 1);
}

#[test]
fn a_lower_limit_takes_the_largest_first_and_no_more_than_it_must() {
    let server = Server::start("");
    let mut admin = admin_of(&server);
    let clients = [2, 5, 1, 3].map(|mebibytes| holding(&server, &mut admin, mebibytes));
    let steps = [("12mb", "2 5 1 3"), ("10mb", "2 1 3"), ("4mb", "2 1"), ("1", "")];
    for (limit, expected) in steps {
        assert_eq!(admin.run(&format!("CONFIG SET maxmemory-clients {limit}")), "+OK");
        let sizes = ["2", "5", "1", "3"].into_iter().zip(&clients);
        let left = sizes.filter(|(_, (_, id))| !line_of(&mut admin, *id).is_empty());
        assert_eq!(left.map(|(size, _)| size).collect::<Vec<_>>().join(" "), expected, "{limit}");
    }
    let lifted = ["CONFIG SET maxmemory-clients 0", "SETRANGE k 200000 x", "GETRANGE k 1 -1"];
    assert_eq!(server.client().pipeline(lifted)[2].to_string().len(), 200_000);
}

#[test]
fn the_unused_end_of_an_input_buffer_does_not_count() {
    let server = Server::start("--maxmemory-clients 6mb");
    assert_eq!(server.client().call(["EXISTS", &"k".repeat(5 * MIB)]), ":0");
}

#[test]
fn a_percentage_follows_maxmemory() {
    let server = Server::start("--maxmemory 100mb --maxmemory-clients 10%");
    let mut admin = admin_of(&server);
    let (_client, id) = holding(&server, &mut admin, 4);
    assert_eq!(admin.run("CONFIG SET maxmemory 30mb"), "+OK");
    assert_eq!(line_of(&mut admin, id), "");
}

#[test]
fn no_evict_protects_a_client_whose_memory_still_counts() {
    let server = Server::start("--maxmemory-clients 4mb");
    let (mut admin, mut large) = (admin_of(&server), admin_of(&server));
    let (_small, small) = holding(&server, &mut admin, 1);
    (0..50).for_each(|n| _ = large.call(["WATCH", &format!("{n}{}", "k".repeat(100_000))]));
    assert_eq!(line_of(&mut admin, small), "");
    large.run("SETRANGE value 10000 x");
    assert_eq!(large.call(["MGET"].into_iter().chain(["value"; 1000])).items().len(), 1000);
    large.send("CLIENT NO-EVICT OFF\r\n");
    large.remaining_replies();
    assert_eq!(admin.info("evicted_clients"), 2);
}

#[test]
fn clients_that_take_their_replies_are_not_charged_for_them_afterwards() {
    let server = Server::start("--maxmemory-clients 4mb");
    let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
    clients[0].run("SETRANGE value 10000 x");
    for client in &mut clients {
        client.pipeline(["MULTI", "GET value", "EXEC"]);
        assert_eq!(client.call(["MGET"].into_iter().chain(["value"; 150])).items().len(), 150);
    }
    assert_eq!(clients[0].info("evicted_clients"), 0);
}
