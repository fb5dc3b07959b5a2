//! How many clients there may be, how idle and how slow, and what they cost.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use shale_tests::{Client, Server, encode, eventually, free_port};

use super::{field, id_of, limit_files, line_of, many_files, send_until_it_waits};

const FULL: &str = "-ERR max number of clients reached";

fn first_words(port: u16) -> String {
    let mut text = String::new();
    Client::connect(("127.0.0.1", port)).unwrap().socket().read_to_string(&mut text).unwrap();
    text
}

#[test]
fn ten_thousand_idle_connections_take_under_8_kb_each_even_after_large_values() {
    const COUNT: usize = 10_000;
    let _files = many_files();
    let (mut sockets, server) = (Vec::new(), Server::start("--maxclients 10001"));
    let (mut admin, value) = (server.client(), vec![b'v'; 24 << 10]);
    let large = [encode([&b"SET"[..], b"k", &value]), encode(["GET", "k"])].concat();
    let mut replies = vec![0; "+OK\r\n$24576\r\n\r\n".len() + value.len()];
    assert_eq!(admin.call([&b"SET"[..], b"k", &value]), "+OK");
    let before = server.memory("VmRSS");
    let each = || server.memory("VmRSS").saturating_sub(before) / COUNT;

    for _ in 0..COUNT / 500 {
        let connect = |_| TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        let mut group: Vec<_> = (0..500).map(connect).collect();
        group.iter_mut().for_each(|socket| socket.write_all(b"PING\r\n").unwrap());
        group.iter_mut().for_each(|socket| socket.read_exact(&mut [0; 7]).unwrap());
        sockets.append(&mut group);
    }
    assert_eq!(admin.info("connected_clients"), COUNT + 1);
    assert_eq!(server.client().remaining_replies(), [FULL]);
    assert!(each() <= 8000, "{} bytes each", each());

    for group in sockets.chunks_mut(50) {
        group.iter_mut().for_each(|socket| socket.write_all(&large).unwrap());
        group.iter_mut().for_each(|socket| socket.read_exact(&mut replies).unwrap());
    }
    eventually("the buffers are given back", || each() <= 8000);
    sockets[0].write_all(&large).unwrap();
    sockets[0].read_exact(&mut replies).unwrap();
    assert!(replies.ends_with(b"vvv\r\n"));
}

#[test]
fn a_request_that_stalls_halfway_survives_the_shrinking_of_its_buffer() {
    let server = Server::start("");
    let (mut admin, mut client) = (server.client(), server.client());
    let id = id_of(&mut client);
    client.call(["ECHO", &"v".repeat(300_000)]);
    client.send("*2\r\n$4\r\nECHO\r\n$6\r\nabc");
    eventually("it shrinks", || line_of(&mut admin, id).contains(" qbuf=21 qbuf-free=1003 "));
    client.send("def\r\n");
    assert_eq!(client.reply(), "abcdef");
}

#[test]
fn a_newcomer_who_finds_no_place_or_descriptor_is_told_so_at_either_door() {
    let memcached = free_port();
    let server = Server::start(&format!("--maxclients 1 --memcached-port {memcached}"));
    let mut client = server.client();
    let assert_full = |client: &mut Client| {
        for _ in 0..3 {
            assert_eq!(server.client().remaining_replies(), [FULL]);
            assert_eq!(first_words(memcached), "ERROR Too many open connections\r\n");
            assert_eq!(client.run("PING"), "+PONG");
        }
    };
    assert_full(&mut client);

    assert_eq!(client.run("CONFIG SET maxclients 100"), "+OK");
    let open = std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count();
    limit_files(server.pid(), open + 5);
    let admitted = |_| {
        let mut client = server.client();
        client.send("PING\r\n");
        (client.reply() != FULL).then_some(client)
    };
    let mut others: Vec<_> = (0..20).map_while(admitted).collect();
    assert!((1..20).contains(&others.len()), "{}", others.len());
    assert_full(&mut client);
    assert_eq!(client.info("rejected_connections"), 13);
    others.pop();
    eventually("a newcomer takes the place", || admitted(0).is_some());
}

#[test]
fn timeout_closes_idle_clients_but_none_that_expects_something() {
    let server = Server::start("");
    let [mut admin, mut subscriber, mut monitor, mut blocked, mut paused, mut idle] =
        [(); 6].map(|()| server.client());
    subscriber.run("SUBSCRIBE news");
    send_until_it_waits(&mut admin, &mut blocked, "BLPOP list 0");
    admin.run("CLIENT PAUSE 600000 WRITE");
    send_until_it_waits(&mut admin, &mut paused, "RPUSH list x");
    monitor.run("MONITOR");
    admin.pipeline(["HELLO 3", "SUBSCRIBE nothing"]);
    assert_eq!(idle.run("CONFIG SET timeout 1"), "+OK");
    assert!(idle.remaining_replies().is_empty());

    let last = admin.pipeline(["CONFIG SET timeout 0", "CLIENT UNPAUSE", "PUBLISH news hello"]);
    assert_eq!(last[2], ":1");
    assert_eq!([paused.reply(), blocked.reply()], [":1", "*[list, x]"]);
    assert_eq!(subscriber.reply(), "*[message, news, hello]");
    assert!(monitor.reply().to_string().starts_with('+'));
}

#[test]
fn a_normal_client_is_closed_at_its_output_limits() {
    let server = Server::start("");
    let mut admin = server.client();
    admin.call(["SET", "large", &"v".repeat(1 << 20)]);
    admin.call(["CONFIG", "SET", "client-output-buffer-limit", "normal 1mb 0 0"]);
    let mut client = server.client();
    assert_eq!(client.run("GETRANGE large 1 500000").bytes().len(), 500_000);
    client.send("GET large\r\n");
    assert!(client.remaining_replies().is_empty());

    admin.call(["CONFIG", "SET", "client-output-buffer-limit", "normal 0 2mb 1"]);
    let mut client = server.client();
    let id = id_of(&mut client);
    client.send("GET large\r\n".repeat(64));
    eventually("the slow client is closed", || line_of(&mut admin, id).is_empty());
    assert!(client.remaining_replies().len() < 64);

    // Small replies pass any limit, or nobody could take it back.
    assert_eq!(admin.call(["CONFIG", "SET", "client-output-buffer-limit", "normal 1 1 0"]), "+OK");
    assert_eq!(admin.info("client_output_buffer_limit_disconnections"), 2);
}

#[test]
fn a_client_that_reads_nothing_can_be_seen_and_killed_even_once_it_has_stopped_sending() {
    let server = Server::start("");
    let (mut admin, mut client) = (server.client(), server.client());
    admin.call(["SET", "large", &"v".repeat(1 << 20)]);
    let id = id_of(&mut client);
    client.send("GET large\r\n".repeat(64));
    client.socket().shutdown(Shutdown::Write).unwrap();
    eventually("its backlog shows", || {
        field(&line_of(&mut admin, id), "omem").parse::<usize>().unwrap() > 32 << 20
    });
    assert_eq!(field(&line_of(&mut admin, id), "events"), "rw");
    assert_eq!(admin.run(&format!("CLIENT KILL ID {id}")), ":1");
    eventually("its socket is closed", || admin.info("connected_clients") == 1);
}

#[test]
fn a_client_with_300_mb_unread_stays_for_as_long_as_it_sends() {
    let server = Server::start("");
    let mut admin = server.client();
    let mut client = client_at_the_output_limit(&server, &mut admin);
    // Seven seconds, where five of silence would close it.
    for _ in 0..28 {
        assert!(admin.run("BLPOP clock 0.25").is_null());
        client.send("INCR n\r\n");
    }
    (0..300).for_each(|_| assert_eq!(client.reply().bytes().len(), 1 << 20));
    (1..=28).for_each(|n| assert_eq!(client.reply().integer(), Some(n)));
}

/// Asks for 300 MB, and reads nothing.
fn client_at_the_output_limit(server: &Server, admin: &mut Client) -> Client {
    let mut client = server.client();
    admin.call(["SET", "large", &"v".repeat(1 << 20)]);
    let id = id_of(&mut client);
    client.send("GET large\r\n".repeat(300));
    eventually("its requests wait", || {
        field(&line_of(admin, id), "omem").parse::<usize>().unwrap() > 240 << 20
    });
    client
}

#[test]
fn a_client_with_300_mb_unread_stays_while_it_is_blocked_in_a_write() {
    let server = Server::start("--shards 1 --enable-debug-command yes");
    let mut admin = server.client();
    let mut client = client_at_the_output_limit(&server, &mut admin);
    // The worker reads nothing meanwhile, and the pipeline is more than the sockets hold.
    admin.send("DEBUG SLEEP 6\r\n");
    client.send(encode(["SET", "k", &"v".repeat(10_000)]).repeat(3000));
    assert_eq!(admin.reply(), "+OK");
    (0..300).for_each(|_| assert_eq!(client.reply().bytes().len(), 1 << 20));
    (0..3000).for_each(|_| assert_eq!(client.reply(), "+OK"));
}

#[test]
fn a_client_with_300_mb_unread_stays_while_it_reads_too_slowly_to_end_a_write() {
    let server = Server::start("");
    let mut admin = server.client();
    let client = client_at_the_output_limit(&server, &mut admin);
    for _ in 0..28 {
        assert!(admin.run("BLPOP clock 0.25").is_null());
        client.socket().read_exact(&mut [0; 32 << 10]).unwrap();
    }
    assert_eq!(admin.info("client_output_buffer_limit_disconnections"), 0);
}

#[test]
fn a_stranger_cannot_pile_up_replies() {
    let server = Server::start("--requirepass secret");
    let (mut admin, stranger) = (server.client(), server.client());
    admin.run("AUTH secret");
    let requests = "HELLO\r\n".repeat(1000);
    eventually("it is closed", || stranger.socket().write_all(requests.as_bytes()).is_err());
    assert_eq!(admin.info("client_output_buffer_limit_disconnections"), 1);
}
