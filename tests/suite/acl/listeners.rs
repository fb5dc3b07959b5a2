//! No other listener is a way round the password or the rules.

use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use shale_tests::{Client, Server, free_port, run, shale};

use super::{NO_AUTH, expect, field};

/// Each of memcached's requests, with the Redis command and the rights to the key that it needs.
const COUNTERPARTS: &[(&str, &str, &str)] = &[
    ("get k", "get", "R"),
    ("gets k k", "get", "R"),
    ("gat 0 k", "getex", "RW"),
    ("gats 0 k", "getex", "RW"),
    ("set k 0 0 1\r\n1", "set", "W"),
    ("add k 0 0 1\r\n1", "set", "W"),
    ("replace k 0 0 1\r\n1", "set", "W"),
    ("cas k 0 0 1 1\r\n1", "set", "W"),
    ("append k 0 0 1\r\n1", "append", "W"),
    ("prepend k 0 0 1\r\n1", "append", "W"),
    ("incr k 1", "incrby", "RW"),
    ("decr k 1", "decrby", "RW"),
    ("touch k 0", "expire", "W"),
    ("delete k", "del", "W"),
    ("flush_all", "flushdb", ""),
    ("stats", "info", ""),
    ("stats reset", "config|resetstat", ""),
    ("verbosity 0", "config|set", ""),
    ("version", "ping", ""),
];

#[test]
fn memcacheds_commands_need_the_rights_of_their_counterparts() {
    let port = Cell::new(0);
    let server = Server::spawn(|| {
        port.set(free_port());
        shale(&format!("--memcached-port {}", port.get()))
    });
    let mut admin = server.client();
    admin.pipeline(["ACL SETUSER admin on nopass +@all", "AUTH admin any"]);
    let mut is_allowed = |request: &str, rules: &str| {
        assert_eq!(admin.run(&format!("ACL SETUSER default reset on nopass {rules}")), "+OK");
        let (mut socket, mut reply) =
            (TcpStream::connect(("127.0.0.1", port.get())).unwrap(), String::new());
        socket.write_all(format!("{request}\r\nquit\r\n").as_bytes()).unwrap();
        socket.read_to_string(&mut reply).unwrap();
        assert!(!reply.is_empty() && (reply.contains("NOPERM") || !reply.contains("ERROR")));
        !reply.starts_with("CLIENT_ERROR NOPERM")
    };
    for &(request, command, rights) in COUNTERPARTS {
        assert!(!is_allowed(request, &format!("~* +@all -{command}")), "{request}");
        for (keys, held) in [("~other", ""), ("%R~k", "R"), ("%W~k", "W"), ("~k", "RW")] {
            let found = is_allowed(request, &format!("{keys} +{command}"));
            assert_eq!(found, held.contains(rights), "{request} with {keys}");
        }
    }
}

#[test]
fn the_unix_socket_asks_for_the_password() {
    let server = Server::start("--requirepass opal --unixsocket socket");
    let ping = |flags: &[&str]| {
        let mut cli = Command::new("redis-cli");
        run(cli.current_dir(server.folder()).args(["-s", "socket"]).args(flags).arg("PING"))
    };
    assert!(ping(&[]).starts_with("NOAUTH"));
    assert_eq!(ping(&["--no-auth-warning", "-a", "opal"]), "PONG\n");
}

#[test]
fn each_node_of_a_cluster_asks_for_the_password_before_it_redirects() {
    let server = Server::start("--requirepass opal --cluster-enabled yes");
    for port in server.port..server.port + 4 {
        let mut client = Client::connect(("127.0.0.1", port)).unwrap();
        expect(&mut client, &[("GET k", NO_AUTH), ("CLUSTER SLOTS", NO_AUTH)]);
        assert_eq!(*field(&client.run("HELLO 2 AUTH default opal"), "mode"), "cluster");
    }
}
