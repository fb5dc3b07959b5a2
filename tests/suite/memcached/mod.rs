//! memcached's text protocol.

mod differential;
mod refusals;
mod tokens;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::ops::Deref;
use std::time::Duration;

use shale_tests::{Server, application, eventually, free_port, run_to_its_end, shale};

use crate::keys_on_distinct_shards;

/// A shale with a memcached port.
pub struct Both {
    pub server: Server,
    text_port: u16,
}

impl Both {
    pub fn start(flags: &str) -> Self {
        let port = std::cell::Cell::new(0);
        let server = Server::spawn(|| {
            port.set(free_port());
            shale(&format!("--memcached-port {} {flags}", port.get()))
        });
        Self { server, text_port: port.get() }
    }

    pub fn text(&self) -> Text {
        Text::connect(self.text_port).unwrap()
    }
}

impl Deref for Both {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

/// A memcached client. In what it sends and returns, `|` stands for CRLF.
pub struct Text(BufReader<TcpStream>);

impl Text {
    fn connect(port: u16) -> Option<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port)).ok()?;
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Some(Self(BufReader::new(socket)))
    }

    fn send(&mut self, input: &str) {
        self.0.get_mut().write_all(input.replace('|', "\r\n").as_bytes()).unwrap();
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.0.read_line(&mut line).unwrap(), 0, "the connection was closed");
        line.replace("\r\n", "|")
    }

    /// All the replies to some input, which are those before that of a `version` after it.
    #[track_caller]
    pub fn run(&mut self, input: &str) -> String {
        self.send(&format!("{input}version|"));
        std::iter::repeat_with(|| self.line())
            .take_while(|it| !it.starts_with("VERSION "))
            .collect()
    }

    /// All that comes until the server closes the connection.
    fn last_words(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        bytes
    }

    #[track_caller]
    fn stat(&mut self, name: &str) -> u64 {
        let report = self.run("stats|");
        let rest = report.split_once(&format!("STAT {name} ")).expect(name).1;
        rest.split('|').next().unwrap().parse().unwrap()
    }
}

#[test]
fn both_protocols_share_database_0() {
    let server = Both::start("");
    let (mut text, mut redis) = (server.text(), server.client());
    assert_eq!(text.run("set a 7 100 2|10|set b 0 0 1 noreply|x|"), "STORED|");
    let replies = redis.pipeline(["GET a", "EXPIRETIME b", "SET c 3", "SELECT 1", "SET d 4"]);
    assert!(replies[0] == "10" && replies[1] == ":-1");
    assert_eq!(text.run("get c d|"), "VALUE c 0 1|3|END|");
    assert_eq!(text.run("decr a 1|get a|"), "9|VALUE a 7 1|9|END|");
    assert_eq!(text.stat("curr_items"), 3);
    assert_eq!(text.run("flush_all|get a b c|"), "OK|END|");
    assert_eq!(redis.run("GET d"), "4");
    assert!(redis.run("memcached|get a").to_string().starts_with("-ERR unknown command"));
    assert!(redis.run("INFO commandstats").to_string().contains("cmdstat_memcached|get:calls=3,"));
}

#[test]
fn redis_commands_keep_flags_unless_they_replace_the_value() {
    let server = Both::start("");
    let (mut text, mut redis) = (server.text(), server.client());
    let [key, other] = &keys_on_distinct_shards("k", 2)[..] else { unreachable!() };
    for (commands, flags) in [
        ("APPEND $k 0;SETRANGE $k 0 2;SETBIT $k 7 1;INCR $k;INCRBYFLOAT $k 1", 9),
        ("EXPIRE $k 100;PERSIST $k;SETRANGE $k 100000 x", 9),
        ("RENAME $k $o;COPY $o $k;MOVE $k 1;SWAPDB 0 1", 9),
        ("SET $k 1 KEEPTTL", 0),
        ("GETSET $k 1", 0),
        ("MSET $k 1 $o 1", 0),
    ] {
        text.run(&format!("flush_all|set {key} 9 0 1|1|"));
        redis.pipeline(commands.replace("$k", key).replace("$o", other).split(';'));
        let reply = text.run(&format!("get {key}|"));
        assert!(reply.starts_with(&format!("VALUE {key} {flags} ")), "{commands}: {reply:.40}");
    }
    assert_eq!(redis.info("total_error_replies"), 0);
}

#[test]
fn an_item_without_flags_takes_no_more_memory_than_a_redis_string() {
    let server = Both::start("");
    let (mut text, mut redis) = (server.text(), server.client());
    redis.run("SET a value");
    text.run("set b 0 0 5|value|set c 1 0 5|value|get a b c|");
    let sizes = ["a", "b", "c"].map(|key| redis.run(&format!("MEMORY USAGE {key}")).integer());
    assert_eq!(sizes.map(|size| size.unwrap() - sizes[0].unwrap()), [0, 0, 12]);
}

#[test]
fn a_time_is_a_duration_up_to_thirty_days_and_then_a_date() {
    let server = Both::start("");
    let (mut text, mut redis) = (server.text(), server.client());
    text.run("set a 0 2592000 0||set b 0 2592001 0||set c 0 9999999999 0||set d 0 -1 0||");
    assert!((2_591_000..=2_592_000).contains(&redis.run("TTL a").integer().unwrap()));
    assert_eq!(redis.run("EXPIRETIME c"), ":9999999999");
    assert_eq!(redis.run("EXISTS b d"), ":0");
    text.run("touch a 8888888888|gat 0 c|");
    assert_eq!(redis.pipeline(["EXPIRETIME a", "EXPIRETIME c"]), [":8888888888", ":-1"]);
    text.run("touch a 1|");
    eventually("it expires", || text.run("get a|") == "END|");
}

#[test]
fn a_delayed_flush_comes_later_and_a_newer_one_takes_its_place() {
    let server = Both::start("");
    let mut text = server.text();
    assert_eq!(text.run("set a 0 0 0||flush_all 1000|get a|"), "STORED|OK|VALUE a 0 0||END|");
    assert_eq!(text.run("flush_all 1 noreply|set b 0 0 0||"), "STORED|");
    eventually("it flushes", || text.run("get a b|") == "END|");

    text.run("flush_all 1|flush_all|set kept 0 0 0||set clock 0 2 0||");
    eventually("its time has passed", || text.run("get clock|") == "END|");
    assert_eq!(text.run("get kept|"), "VALUE kept 0 0||END|");
}

#[test]
fn its_writes_reach_watches_events_and_replicas() {
    let server = Both::start("--notify-keyspace-events E$g");
    let (mut text, mut redis, mut listener) = (server.text(), server.client(), server.client());
    listener.run("PSUBSCRIBE __keyevent@0__:*");
    text.run("set k 0 0 1|1|");
    for (input, outcome) in [("gets k|", "*[]"), ("incr k 1|", "*-1")] {
        redis.run("WATCH k");
        text.run(input);
        assert_eq!(redis.pipeline(["MULTI", "EXEC"])[1], outcome);
    }
    text.run("touch k 100|delete k|");
    for event in ["set", "incrby", "expire", "del"] {
        assert!(listener.reply().to_string().ends_with(&format!(":{event}, k]")));
    }

    let keys = keys_on_distinct_shards("hot", 4);
    for round in 1..=3 {
        let items = keys.iter().map(|key| format!("{key} {round} 0 1|{round}|"));
        server.text().run(&items.map(|item| format!("set {item}")).collect::<String>());
        let expected: String =
            keys.iter().map(|key| format!("VALUE {key} {round} 1|{round}|")).collect();
        let hits = redis.info("replica_hits");
        eventually("replicas answer", || {
            for _ in 0..50 {
                assert_eq!(
                    text.run(&format!("get {}|", keys.join(" "))),
                    format!("{expected}END|")
                );
            }
            redis.info("replica_hits") > hits
        });
    }
}

#[test]
fn stats_verbosity_and_quit_do_what_they_say() {
    let server = Both::start("--maxmemory 64mb --memcached-max-item-size 2kb");
    let (mut text, mut redis) = (server.text(), server.client());
    text.run("get a b|");
    let stats = ["pid", "threads", "limit_maxbytes", "get_misses"].map(|name| text.stat(name));
    assert_eq!(stats, [server.pid().into(), 4, 64 << 20, 2]);
    assert!(text.run("stats settings|").contains("|STAT item_size_max 2048|"));
    assert_eq!(text.run("stats reset|stats items|stats cachedump 1 1|"), "RESET|END|ERROR|");
    assert_eq!(text.stat("get_misses"), 0);
    for (verbosity, level) in [(1, "verbose"), (0, "notice")] {
        assert_eq!(text.run(&format!("verbosity {verbosity}|")), "OK|");
        assert_eq!(redis.run("CONFIG GET loglevel"), &*format!("*[loglevel, {level}]"));
    }
    text.send("set a 0 0 0||quit|delete a|");
    assert_eq!(text.last_words(), b"STORED\r\n");
    assert_eq!(redis.run("EXISTS a"), ":1");
}

#[test]
fn pymemcache_works() {
    let server = Both::start("");
    run_to_its_end(application("pymemcache_client.py", &server).arg(server.text_port.to_string()));
}
