//! What the port turns away, and in what words.

use std::io::Write;

use shale_tests::{Program, eventually, free_port, free_ports, shale};

use super::{Both, Text};
use crate::keys_on_distinct_shards;

const STRANGER: &str = "CLIENT_ERROR unauthenticated|";

impl Text {
    fn log_in(&mut self, credentials: &str) -> String {
        self.send(&format!("set any 0 0 {}|{credentials}|", credentials.len()));
        self.line()
    }
}

#[test]
fn with_a_password_nothing_is_served_before_it() {
    let server = Both::start("--requirepass secret --slowlog-log-slower-than 0");
    let (mut redis, mut monitor) = (server.client(), server.client());
    redis.pipeline(["AUTH secret", "SET k v"]);
    monitor.pipeline(["AUTH secret", "MONITOR"]);
    let mut text = server.text();
    for line in ["get k", "gets k", "delete k noreply", "flush_all", "stats", "add k 0 0 1", ""] {
        text.send(&format!("{line}|"));
        assert_eq!(text.line(), STRANGER);
    }
    for wrong in ["default wrong", "default ", "nobody secret"] {
        assert_eq!(text.log_in(wrong), "CLIENT_ERROR authentication failure|");
    }
    assert_eq!(text.log_in("secret"), "CLIENT_ERROR bad authentication token format|");
    let replies = text.run("set any 0 0 14|default secret|get k any|");
    assert_eq!(replies, "STORED|VALUE k 0 1|v|END|");
    assert_eq!(["auth_cmds", "auth_errors"].map(|name| text.stat(name)), [4, 3]);

    let lines = std::iter::repeat_with(|| monitor.reply().to_string());
    let shown: String = lines.take_while(|line| !line.contains("stats")).collect();
    let logs = redis.pipeline(["SLOWLOG GET 100", "ACL LOG"]);
    assert!(shown.contains(r#""get" "k" "any""#));
    assert!(!format!("{shown}{}{}{}", logs[0], logs[1], server.log()).contains("secret"));

    for (input, reply) in [
        ("set k 0 0 100000|".into(), "CLIENT_ERROR unauthenticated\r\n"),
        (format!("get {}", "k ".repeat(1030)), "CLIENT_ERROR line too long\r\n"),
    ] {
        let mut stranger = server.text();
        stranger.send(&input);
        assert_eq!(stranger.last_words(), reply.as_bytes());
    }
}

#[test]
fn a_users_rules_hold_as_for_the_redis_commands_that_do_the_same() {
    let server = Both::start("--requirepass secret");
    let mut redis = server.client();
    redis.pipeline(["AUTH secret", "MSET a1 1 b 2"]);
    redis.call(["ACL", "SETUSER", "ann", "on", ">two words", "~a*", "+get", "+set", "+ping"]);
    let mut text = server.text();
    assert_eq!(text.log_in("ann two words"), "STORED|");
    assert_eq!(text.run("set a2 0 0 1|3|get a1|"), "STORED|VALUE a1 0 1|1|END|");
    for denied in ["get b", "gets a1 b", "set b 0 0 1|x", "delete a1", "gat 0 a1", "flush_all"] {
        let reply = text.run(&format!("{denied}|"));
        assert!(reply.starts_with("CLIENT_ERROR NOPERM ") && reply.matches('|').count() == 1);
    }
    assert_eq!(text.run("set b 0 0 1 noreply|x|flush_all noreply|"), "");
    assert_eq!(redis.run("MGET a1 b"), "*[1, 2]");
}

#[test]
fn a_key_of_another_type_gets_one_error_in_place_of_end() {
    let server = Both::start("");
    let error = "CLIENT_ERROR WRONGTYPE Operation against a key holding the wrong kind of value|";
    let mut text = server.text();
    server.client().pipeline(["HSET h f v", "SET a 1", "SET b 2"]);
    for input in ["get h", "gets h", "gat -1 a h", "incr h 1", "append h 0 0 0|", "cas h 0 0 0 1|"]
    {
        assert_eq!(text.run(&format!("{input}|")), error, "{input}");
    }
    assert_eq!(text.run("get a h b h|"), format!("VALUE a 0 1|1|VALUE b 0 1|2|{error}"));
    assert_eq!(text.run("incr h 1 noreply|add h 0 0 0||touch h 0|"), "NOT_STORED|TOUCHED|");
    assert_eq!(text.run("set h 0 0 1|x|get h|"), "STORED|VALUE h 0 1|x|END|");
}

#[test]
fn a_full_server_refuses_writes_and_goes_on() {
    let server = Both::start("--maxmemory 4mb --maxmemory-policy noeviction");
    let (mut text, value) = (server.text(), "v".repeat(100_000));
    let mut set = |key: usize, end| text.run(&format!("set {key} 0 0 100000{end}|{value}|"));
    let refusal = (0..100).map(|key| set(key, "")).find(|reply| reply != "STORED|");
    assert_eq!(refusal.unwrap(), "SERVER_ERROR out of memory storing object|");
    assert_eq!(set(100, " noreply"), "");
    assert!(text.run("gets 0 100|").ends_with(&format!("|{value}|END|")));
}

#[test]
fn behind_a_busy_script_each_request_gets_one_error() {
    let server = Both::start("--busy-reply-threshold 20");
    let (mut text, mut runner, mut redis) = (server.text(), server.client(), server.client());
    runner.send("EVAL \"while true do end\" 0\r\n");
    let input = format!("get {}|", keys_on_distinct_shards("k", 4).join(" "));
    let input = format!("{input}set k 0 0 1 noreply|x|touch k 0|");
    let mut replies = String::new();
    eventually("the script is busy", || {
        replies = text.run(&input);
        !replies.starts_with("END|")
    });
    let lines: Vec<_> = replies.split_terminator('|').collect();
    assert!(lines.len() == 2 && lines.iter().all(|it| it.starts_with("SERVER_ERROR BUSY ")));
    assert_eq!(redis.run("SCRIPT KILL"), "+OK");
}

#[test]
fn other_protocols_get_a_clear_error() {
    let server = Both::start("");
    let (mut text, meta) = (server.text(), "CLIENT_ERROR meta commands are not supported|");
    let replies = text.run("set k 0 0 0||mg k v|ms k 8 T0|delete k|mn|get k|");
    assert_eq!(replies, format!("STORED|{}VALUE k 0 0||END|", meta.repeat(3)));

    let mut header = [0; 24];
    (header[0], header[1], header[15]) = (0x80, 0x0b, 42);
    let mut binary = server.text();
    binary.0.get_mut().write_all(&header).unwrap();
    let response = binary.last_words();
    assert_eq!([0, 1, 7, 15].map(|at| response[at]), [0x81, 0x0b, 0x83, 42]);
    assert_eq!(usize::from(response[11]), response.len() - header.len());
    assert!(String::from_utf8_lossy(&response).contains("binary protocol is not supported"));

    let mut browser = server.text();
    browser.send("POST / HTTP/1.1|Host: localhost||flush_all|");
    assert_eq!(browser.last_words(), b"");
    assert_eq!(text.run("get k|"), "VALUE k 0 0||END|");
}

#[test]
fn cluster_mode_does_not_start_with_the_port() {
    let (port, text_port, folder) = (free_ports(4), free_port(), tempfile::tempdir().unwrap());
    let flags = format!("--port {port} --memcached-port {text_port} --cluster-enabled yes");
    let mut program = Program::start(shale(&flags).current_dir(&folder));
    eventually("it exits", || program.has_exited());
    assert!(program.output().concat().contains("--memcached-port cannot be used with"));
}
