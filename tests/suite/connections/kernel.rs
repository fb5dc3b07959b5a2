//! What the kernel and the runtime may do to a connection: full rings, short writes and signals.

use std::io::{Read, Write};
use std::net::TcpStream;

use shale_tests::{Server, encode, eventually, free_port};

use super::{field, limit_files, many_files};

fn expect_from_each(sockets: &mut [TcpStream], expected: &[u8]) {
    let mut reply = vec![0; expected.len()];
    for socket in sockets {
        socket.read_exact(&mut reply).unwrap();
        assert!(reply == expected, "{}", reply.escape_ascii());
    }
}

fn send_from_each(sockets: &mut [TcpStream], request: &[u8]) {
    sockets.iter_mut().for_each(|socket| socket.write_all(request).unwrap());
}

fn connect(server: &Server, count: usize) -> Vec<TcpStream> {
    (0..count).map(|_| server.client().socket().try_clone().unwrap()).collect()
}

#[test]
fn a_worker_loses_nothing_when_more_happens_at_once_than_its_ring_holds() {
    let _files = many_files();
    let server = Server::start("--shards 1");
    let (mut admin, mut sockets) = (server.client(), connect(&server, 3200));
    server.signal("STOP");
    send_from_each(&mut sockets, b"SUBSCRIBE c\r\n");
    server.signal("CONT");
    expect_from_each(&mut sockets, b"*3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n");
    // One turn then has a write for each, and they all complete before the worker looks.
    assert_eq!(admin.run("PUBLISH c m"), ":3200");
    expect_from_each(&mut sockets, b"*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$1\r\nm\r\n");
    assert_eq!(admin.run("CLIENT KILL TYPE pubsub"), ":3200");
    sockets.iter_mut().for_each(|socket| assert_eq!(socket.read(&mut [0]).unwrap(), 0));
}

#[test]
fn a_reply_in_more_pieces_than_a_write_takes_survives_signals_and_a_reader_that_leaves() {
    let server = Server::start("--shards 1");
    let (mut client, mut leaver) = (server.client(), server.client());
    let values =
        [16_384, 16_385, 17_000].map(|len| (1..).map(|n: u32| n as u8).take(len).collect());
    for (key, value) in [b"a", b"b", b"c"].into_iter().zip(&values as &[Vec<u8>; 3]) {
        client.call([&b"SET"[..], key, value]);
    }
    let request = encode(["MGET"].into_iter().chain(["a", "b", "c"].repeat(400)));
    for it in [&mut client, &mut leaver] {
        it.send(&request);
        eventually("the reply begins", || it.has_reply());
    }
    server.signal("STOP");
    drop(leaver);
    server.signal("CONT");
    let reply = client.reply();
    assert_eq!(reply.items().len(), 1200);
    assert!(reply.items().iter().zip(values.iter().cycle()).all(|(it, value)| it.bytes() == value));
    eventually("the other is closed", || client.info("connected_clients") == 1);
}

#[test]
fn idle_connections_keep_a_mebibyte_of_grown_buffers_at_most_for_each_worker() {
    const COUNT: usize = 300;
    let _files = many_files();
    let server = Server::start("--shards 1");
    let (mut admin, mut sockets) = (server.client(), connect(&server, COUNT));
    let request = encode(["SET", "k", &"v".repeat(6000)]);
    send_from_each(&mut sockets, &request);
    expect_from_each(&mut sockets, b"+OK\r\n");
    eventually("the other buffers are given back", || {
        let list = admin.run("CLIENT LIST").to_string();
        let sizes = list.lines().map(|line| field(line, "qbuf-free").parse::<usize>().unwrap());
        sizes.filter(|&size| size > 1024).sum::<usize>() <= 1 << 20
    });
    send_from_each(&mut sockets, &request);
    expect_from_each(&mut sockets, b"+OK\r\n");
}

#[test]
fn without_descriptors_the_admin_port_does_not_fill_the_log_and_serves_again_later() {
    let port = free_port();
    let server = Server::start(&format!("--admin-port {port} --loglevel verbose"));
    let health = || {
        let (mut socket, mut page) =
            (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
        socket.write_all(b"GET /health HTTP/1.1\r\n\r\n").unwrap();
        socket.read_to_string(&mut page).map(|_| page).unwrap()
    };
    limit_files(server.pid(), 3);
    let _visitor = TcpStream::connect(("127.0.0.1", port)).unwrap();
    eventually("a repeated warning is demoted", || server.log().contains("DEBUG cannot accept"));
    limit_files(server.pid(), 1000);
    assert!(health().starts_with("HTTP/1.1 200"));
}
