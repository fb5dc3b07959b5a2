//! A connection that ends in order gets the replies that it is owed, whatever it still sends.

use shale_tests::{Client, Server, eventually};

use super::doors::{DOORS, Door, Doors, Home, Link};
use super::{field, id_of, line_of};

const VALUE: usize = 1_000_000;
/// More than the sockets hold.
const OWED: usize = 12;

/// A connection at each door that has asked for large replies and then sent `last`, and reads none.
fn owed(doors: &Doors, admin: &mut Client, last: &str) -> Vec<(Door, Link)> {
    assert_eq!(admin.call(["SET", "k", &"v".repeat(VALUE)]), "+OK");
    let mut links = Vec::from(DOORS.map(|door| (door, doors.connect(door))));
    links.iter_mut().for_each(|(_, link)| link.send("get k\r\n".repeat(OWED) + last));
    eventually("all have run", || admin.info("keyspace_hits") == OWED * DOORS.len());
    links
}

/// Sends more, and only then reads. Gives the last line of each.
#[track_caller]
fn assert_delivered(links: Vec<(Door, Link)>) -> Vec<String> {
    let read = |(door, mut link): (Door, Link)| {
        // More than the sockets hold, but for openssl, which cannot write while nobody reads.
        let junk = if door == Door::Tls { 1 } else { 2_000_000 };
        link.send("ping\r\n".repeat(junk));
        let lines: Vec<_> = link.replies.lines().collect();
        assert_eq!(lines.iter().filter(|line| line.len() == VALUE).count(), OWED, "{door:?}");
        lines.last().unwrap().chars().take(80).collect()
    };
    std::thread::scope(|scope| {
        let readers: Vec<_> = links.into_iter().map(|it| scope.spawn(move || read(it))).collect();
        readers.into_iter().map(|reader| reader.join().unwrap()).collect()
    })
}

#[test]
fn at_a_stop() {
    let home = Home::new();
    let mut doors = home.start("");
    let mut admin = doors.server.client();
    let links = owed(&doors, &mut admin, "");
    doors.server.signal("TERM");
    assert!(admin.remaining_replies().is_empty());
    assert_delivered(links);
    assert!(doors.server.wait().success());
}

#[test]
fn after_quit() {
    let home = Home::new();
    let doors = home.start("");
    let links = owed(&doors, &mut doors.server.client(), "quit\r\n");
    assert_eq!(assert_delivered(links), ["+OK", "+OK", "+OK", "END"]);
}

#[test]
fn after_a_protocol_error() {
    let home = Home::new();
    let doors = home.start("");
    let last = format!("*x\r\n{}\r\n", "x".repeat(20_000));
    let errors = assert_delivered(owed(&doors, &mut doors.server.client(), &last));
    assert_eq!(errors[..3], ["-ERR Protocol error: invalid multibulk length"; 3]);
    assert_eq!(errors[3], "CLIENT_ERROR line too long");
}

#[test]
fn after_a_kill() {
    let home = Home::new();
    let doors = home.start("");
    let mut admin = doors.server.client();
    let links = owed(&doors, &mut admin, "");
    assert_eq!(admin.run("CLIENT KILL TYPE normal"), ":4");
    assert_delivered(links);
}

#[test]
fn after_a_timeout() {
    let server = Server::start("--timeout 1");
    let (mut admin, mut client) = (server.client(), server.client());
    admin.call(["SET", "k", &"v".repeat(VALUE)]);
    let id = id_of(&mut client);
    client.send("GET k\r\n".repeat(OWED));
    eventually("it times out", || line_of(&mut admin, id).is_empty());
    client.send("PING\r\n".repeat(100_000));
    assert_eq!(client.remaining_replies().iter().filter(|it| **it != "+PONG").count(), OWED);
}

#[test]
fn when_all_replies_are_with_the_kernel_already() {
    let server = Server::start("");
    let (mut admin, mut client) = (server.client(), server.client());
    admin.call(["SET", "k", &"v".repeat(VALUE / 2)]);
    client.send("GET k\r\nQUIT\r\n");
    eventually("it has left", || {
        admin.info("keyspace_hits") == 1 && admin.info("connected_clients") == 1
    });
    client.send("PING\r\n");
    assert_eq!(client.remaining_replies().len(), 2);
}

#[test]
fn a_newcomer_hears_its_refusal_after_a_large_first_request() {
    let home = Home::new();
    let doors = home.start("--maxclients 1");
    let mut admin = doors.server.client();
    assert_eq!(field(&admin.run("CLIENT INFO").to_string(), "flags"), "N");
    for door in DOORS {
        let request = "ping\r\n".repeat(if door == Door::Tls { 5000 } else { 2_000_000 });
        // A client that is slow to begin finds its socket closed, and rightly so.
        let attempt = |_| {
            let mut link = doors.connect(door);
            link.requests.write_all(request.as_bytes()).ok().map(|()| link)
        };
        let link = (0..20).find_map(attempt).expect("the server takes the input");
        let refusal = match door {
            Door::Memcached => "ERROR Too many open connections",
            _ => "-ERR max number of clients reached",
        };
        assert_eq!(link.replies.lines().collect::<Vec<_>>(), [refusal], "{door:?}");
    }
}

#[test]
fn a_client_that_stays_after_its_end_holds_no_place_and_soon_no_descriptor() {
    let server = Server::start("--maxclients 2");
    let mut admin = server.client();
    assert_eq!(admin.run("PING"), "+PONG");
    let open = || std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count();
    let (before, mut stayers) = (open(), Vec::new());
    for _ in 0..20 {
        let mut client = server.client();
        client.send("QUIT\r\n");
        assert_eq!(client.remaining_replies(), ["+OK"]);
        eventually("its place is free", || admin.info("connected_clients") == 1);
        stayers.push(client);
    }
    eventually("their sockets are closed", || open() <= before);
}
