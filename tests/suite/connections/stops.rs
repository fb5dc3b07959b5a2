//! What a stop saves is what it has acknowledged.

use std::thread;

use shale_tests::{Client, Server, encode, eventually};

use super::doors::{DOORS, Door, Home, Link};
use super::send_until_it_waits;

const DUMP: &str = "--save 3600 1";
const TIER: &str = "--maxmemory 16mb --ssd-size 32mb";

/// A script that counts in `a`, runs for its argument's milliseconds, and counts in `b`.
const SLOW_WRITER: &str = "
    local function now() local time = redis.call('time') return time[1] * 1e3 + time[2] / 1e3 end
    local start = now()
    redis.call('incr', 'a')
    while now() < start + ARGV[1] do end
    return redis.call('incr', 'b')";

/// Sends `request` again and again until the connection ends, and gives the lines that it gets.
fn flood(Link { mut requests, replies }: Link, request: String) -> thread::JoinHandle<Vec<String>> {
    thread::spawn(move || {
        let pipeline = request.repeat(64);
        let (sender, receiver) = std::sync::mpsc::channel::<()>();
        let writer = thread::spawn(move || {
            let is_read = || receiver.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty);
            while is_read() && requests.write_all(pipeline.as_bytes()).is_ok() {}
        });
        let lines = replies.lines().collect();
        drop(sender);
        writer.join().unwrap();
        lines
    })
}

fn number(client: &mut Client, key: &str) -> usize {
    client.call(["GET", key]).to_string().parse().unwrap_or(0)
}

/// Sends a script, and waits until it has run for so long that others can see it.
fn start_script(server: &Server, request: &[&str]) -> Client {
    let (mut client, mut other) = (server.client(), server.client());
    client.send(encode(request));
    eventually("it runs", || other.run("PING").to_string().starts_with("-BUSY"));
    client
}

#[test]
fn clients_that_keep_writing_at_any_door_are_told_of_just_what_is_saved() {
    // Long, so that the sockets hold few requests.
    let key = |door: Door| format!("{door:?}{}", "k".repeat(230));
    for (how, flags) in [("TERM", DUMP), ("INT", TIER), ("SHUTDOWN", DUMP), ("SHUTDOWN", TIER)] {
        let home = Home::new();
        let mut doors = home.start(flags);
        let mut admin = doors.server.client();
        let floods = DOORS.map(|door| {
            admin.call(["SET", &key(door), "0"]);
            let amount = if door == Door::Memcached { " 1" } else { "" };
            flood(doors.connect(door), format!("incr {}{amount}\r\n", key(door)))
        });
        eventually("all write", || DOORS.iter().all(|&it| number(&mut admin, &key(it)) > 500));
        match how {
            "SHUTDOWN" => admin.send("SHUTDOWN\r\n"),
            signal => doors.server.signal(signal),
        }
        assert!(doors.server.wait().success());
        let acknowledged = floods.map(|flood| flood.join().unwrap().len());
        let next = home.start(flags);
        let saved = DOORS.map(|door| number(&mut next.server.client(), &key(door)));
        assert_eq!(acknowledged, saved, "{how} {flags}");
    }
}

#[test]
fn each_element_is_either_handed_to_a_blocked_client_or_saved() {
    let (home, padding) = (Home::new(), " ".repeat(200));
    let mut doors = home.start(DUMP);
    let (mut admin, mut idle) = (doors.server.client(), doors.server.client());
    send_until_it_waits(&mut admin, &mut idle, "BLPOP nothing 0\r\nSET behind 1");
    let floods = ["RPUSH jobs x", "BLPOP jobs 0", "BLPOP other jobs 0", "BRPOP jobs 0"]
        .map(|request| flood(doors.connect(Door::Tcp), format!("{request}{padding}\r\n")));
    eventually("they work", || admin.info("total_commands_processed") > 5000);
    doors.server.signal("TERM");
    assert!(doors.server.wait().success() && idle.remaining_replies().is_empty());
    let [pushed, popped @ ..] = floods.map(|flood| flood.join().unwrap());
    let handed = popped.concat().iter().filter(|line| *line == "x").count();
    let next = home.start(DUMP);
    let saved = next.server.client().pipeline(["LLEN jobs", "EXISTS behind"]);
    assert_eq!(saved, [&*format!(":{}", pushed.len() - handed), ":0"]);
}

#[test]
fn requests_that_have_not_begun_at_the_limit_are_dropped_and_the_rest_is_saved() {
    let home = Home::new();
    let mut doors = home.start(DUMP);
    let (mut client, mut stalled) = (doors.server.client(), doors.server.client());
    stalled.send("SETRANGE large 20000000 x\r\nGET large\r\n");
    eventually("it is being answered", || stalled.has_reply());
    client.send("PING\r\n");
    assert_eq!(client.reply(), "+PONG");
    // A minute's worth.
    client.send(encode(["EVAL", SLOW_WRITER, "0", "200"]).repeat(300));
    doors.server.signal("TERM");
    let acknowledged = client.remaining_replies().iter().filter_map(|it| it.integer()).count();
    assert!(doors.server.wait().success() && (1..300).contains(&acknowledged));
    let next = home.start(DUMP);
    assert_eq!(["a", "b"].map(|key| number(&mut next.server.client(), key)), [acknowledged; 2]);
}

#[test]
fn a_script_or_function_that_has_not_written_is_killed_and_the_keys_are_saved() {
    let spin = "#!lua name=l\nredis.register_function('spin', function() while true do end end)";
    let script = ["EVAL", "while true do redis.pcall('get', 'k') end", "0"];
    for (flags, request) in [(TIER, script), (DUMP, ["FCALL", "spin", "0"])] {
        let home = Home::new();
        let mut doors = home.start(&format!("{flags} --busy-reply-threshold 5"));
        doors.server.client().call(["FUNCTION", "LOAD", spin]);
        assert_eq!(doors.server.client().run("SET k v"), "+OK");
        let mut client = start_script(&doors.server, &request);
        doors.server.signal("TERM");
        assert!(doors.server.wait().success());
        let reply = client.reply().to_string();
        assert!(reply.starts_with("-ERR Script killed, since the server is stopping"), "{reply}");
        assert_eq!(home.start(flags).server.client().run("GET k"), "v");
    }
}

#[test]
fn requests_behind_a_script_that_is_never_busy_run_once_it_is_killed() {
    let home = Home::new();
    let mut doors = home.start(&format!("{DUMP} --busy-reply-threshold 0"));
    let mut client = doors.server.client();
    assert_eq!(client.run("PING"), "+PONG");
    client.send([encode(["EVAL", "while true do end", "0"]), encode(["SET", "k", "v"])].concat());
    doors.server.signal("INT");
    assert_eq!(client.remaining_replies()[1], "+OK");
    assert!(doors.server.wait().success());
    assert_eq!(home.start(DUMP).server.client().run("GET k"), "v");
}

#[test]
fn a_script_that_has_written_may_finish_after_the_limit_and_is_saved_whole() {
    let home = Home::new();
    let mut doors = home.start(&format!("{TIER} --busy-reply-threshold 5"));
    let mut client = start_script(&doors.server, &["EVAL", SLOW_WRITER, "0", "8000"]);
    doors.server.signal("TERM");
    assert_eq!(client.remaining_replies(), [":1"]);
    assert!(doors.server.wait().success());
    assert_eq!(home.start(TIER).server.client().run("MGET a b"), "*[1, 1]");
}

#[test]
fn half_a_script_is_never_saved() {
    let home = Home::new();
    let mut doors = home.start(&format!("{DUMP} --busy-reply-threshold 5"));
    assert_eq!(doors.server.client().pipeline(["SET k v", "SAVE"]), ["+OK", "+OK"]);
    let _client = start_script(&doors.server, &["EVAL", SLOW_WRITER, "0", "1e9"]);
    doors.server.signal("TERM");
    assert_eq!(doors.server.wait().code(), Some(1));
    assert!(doors.server.log().contains("cannot save: a script that has written is still running"));
    assert_eq!(home.start(DUMP).server.client().run("MGET k a b"), "*[v, $-1, $-1]");
}
