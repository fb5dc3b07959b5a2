//! Three servers behind twemproxy, set up as docs/scale-out.md says.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use shale_tests::{Client, Program, eventually, free_ports};
use tempfile::NamedTempFile;

use crate::loading::{Folder, launch};

const MANUAL: &str = include_str!("../../docs/scale-out.md");
const KEYS: usize = 90;

/// The manual's text, with our addresses: two ports for each server, and then the proxy's three.
fn localised(text: &str, first: u16) -> String {
    let servers = (1..=3).flat_map(|it| [6379, 11211].map(|port| format!("10.0.0.{it}:{port}")));
    let addresses = servers.chain([22121, 22122].map(|port| format!("127.0.0.1:{port}")));
    // In two steps, since one of our ports may be one of the manual's.
    let text = (first..).zip(addresses).fold(text.to_owned(), |text, (port, address)| {
        assert!(text.contains(&address), "{address}");
        text.replace(&address, &format!("@{port}"))
    });
    assert!(!text.contains("10.0.0."));
    text.replace('@', "127.0.0.1:")
}

fn start_proxy(first: u16) -> (Program, NamedTempFile) {
    let yaml = MANUAL.split_once("```yaml\n").unwrap().1.split_once("```").unwrap().0;
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(localised(yaml, first).as_bytes()).unwrap();
    let line = MANUAL.lines().find_map(|line| line.strip_prefix("nutcracker ")).unwrap();
    assert!(line.contains("--stats-addr 127.0.0.1 "));
    let line = line.replace("22222", &(first + 8).to_string());
    let line = line.replace("nutcracker.yml", file.path().to_str().unwrap());
    // Debian puts it where only root's path looks.
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
    let mut command = Command::new("nutcracker");
    command.env("PATH", path).args(line.split(' ')).args(["--output", "/dev/stderr"]);
    let proxy = Program::start(&mut command);
    let listens = |port| TcpStream::connect(("127.0.0.1", port)).is_ok();
    eventually("the proxy listens", || (first + 6..first + 9).all(listens));
    (proxy, file)
}

struct Memcached(BufReader<TcpStream>);

impl Memcached {
    /// Returns the reply's first line, or the value if it has one.
    fn ask(&mut self, request: &str) -> String {
        self.0.get_ref().write_all(format!("{request}\r\n").as_bytes()).unwrap();
        let mut lines = (&mut self.0).lines().map(Result::unwrap);
        let first = lines.next().unwrap();
        if !first.starts_with("VALUE ") {
            return first;
        }
        let value = lines.next().unwrap();
        assert_eq!(lines.next().unwrap(), "END");
        value
    }
}

#[test]
fn both_protocols_find_the_same_keys_and_the_rest_serve_on_when_one_is_killed() {
    let (first, folder) = (free_ports(9), Folder::new());
    let start = |server: u16| {
        let port = first + 2 * server;
        launch(&folder.flags(&format!("--shards 2 --port {port} --memcached-port {}", port + 1)))
    };
    let mut servers: Vec<_> = (0..3).map(|server| start(server).unwrap()).collect();
    let _proxy = start_proxy(first);
    let connect = |port| Client::connect(("127.0.0.1", port)).unwrap();
    let socket = connect(first + 7).socket().try_clone().unwrap();
    let (mut redis, mut memcached) = (connect(first + 6), Memcached(BufReader::new(socket)));

    // This hash hardly tells keys apart by their last bytes.
    let keys: Vec<_> = (0..KEYS).map(|key| format!("{key}:session")).collect();
    for key in &keys {
        assert_eq!(memcached.ask(&format!("set {key} 0 0 1\r\n1")), "STORED");
        assert_eq!(redis.run(&format!("INCR {key}")), ":2");
        assert_eq!(memcached.ask(&format!("get {key}")), "2");
    }
    assert_eq!(redis.run(&format!("MGET {}", keys.join(" "))).items(), ["2"; KEYS]);
    let sizes = [0, 2, 4].map(|port| connect(first + port).run("DBSIZE").integer().unwrap());
    assert!(sizes.iter().all(|&size| size > 10), "{sizes:?}");

    let lost = connect(first + 4).run("KEYS *");
    drop(servers.pop());
    for key in &keys {
        let replies = [
            redis.run(&format!("INCR {key}")).to_string(),
            memcached.ask(&format!("incr {key} 1")),
        ];
        if lost.items().iter().any(|it| *it == key.as_str()) {
            assert!(replies[0].starts_with("-ERR") && replies[1].starts_with("SERVER_ERROR"));
        } else {
            assert_eq!(replies, [":3", "4"]);
        }
    }

    servers.push(start(2).unwrap());
    let key = &lost.items()[0];
    assert_eq!(redis.run(&format!("INCR {key}")), ":1");
    assert_eq!(memcached.ask(&format!("get {key}")), "1");
}
