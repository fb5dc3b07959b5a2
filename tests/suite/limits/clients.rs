//! What one client may send, be sent and keep.

use std::iter::repeat_n;
use std::time::{Duration, Instant};

use shale_tests::{Client, Server, Value, encode, eventually};

use super::subject::{CLOSED, Subject, exchange, text, wait_for};
use super::{GIB, KIB, Limit, MIB};

/// More than the kernel holds for a client that does not read.
const SOCKET_BUFFERS: usize = 16 * MIB;
const INPUT_IS_FULL: &str = "-ERR Protocol error: input exceeds client-query-buffer-limit";

pub const LIMITS: &[Limit] = &[
    Limit::new("An inline", 64 * KIB, |it, n| it.send(format!("EXISTS {}\n", text(n - 7)).into()))
        .gives(":0", "-ERR Protocol error: too big inline request\r\n(closed)"),
    Limit::new("Words of a request", 16 * MIB, many_words)
        .gives(":0", "-ERR Protocol error: too many arguments\r\n(closed)")
        .costly(),
    Limit::new("A client's input", 1025 * MIB, long_request).gives(":0", INPUT_IS_FULL).costly(),
    Limit::new("Input that has not run before", 2 * MIB, input_under_a_pause)
        .gives("-NOAUTH", INPUT_IS_FULL)
        .flags("--requirepass secret")
        .costly(),
    Limit::new("The replies to one batch", GIB, long_reply)
        .gives("*1024", CLOSED)
        .margin(64)
        .costly(),
    Limit::new("A client's unsent replies", 256 * MIB, request_behind_replies)
        .gives("it ran", CLOSED)
        .margin(SOCKET_BUFFERS)
        .costly(),
    Limit::new("Time in which", 5000, stall).gives("open", CLOSED).margin(1000).costly(),
    Limit::new("A subscriber's unsent", 512 * MIB, |it, n| publish(it, n / MIB, MIB))
        .gives("open", CLOSED)
        .margin(SOCKET_BUFFERS)
        .costly(),
    Limit::new("Messages that its core", 256 * MIB, |it, n| publish(it, 1, n))
        .gives("open", CLOSED)
        .margin(KIB)
        .costly(),
    Limit::new("A client's name", 64 * KIB, |it, n| it.call(["CLIENT", "SETNAME", &text(n)]))
        .gives("+OK", "-ERR Client names may have 64 KiB at most"),
    Limit::new("Commands queued", GIB, long_transaction)
        .gives("*1022", "-EXECABORT")
        .margin(2 * MIB)
        .costly(),
    Limit::new("Keys that a client watches", MIB, many_watches)
        .gives("+OK\r\n+OK", "+OK\r\n-ERR a connection may watch 1048576 keys at most")
        .costly(),
    Limit::new("The names of those keys", 256 * MIB, long_watches)
        .gives("+OK", "-ERR a connection's watched keys may take 256 MiB at most")
        .costly(),
    Limit::new("A client's subscriptions", 256 * MIB, subscriptions)
        .gives(":256]", "-ERR a connection's subscriptions may take 256 MiB at most")
        .costly(),
    Limit::new("A client's `BCAST`", 1024, |it, n| track(it, (0..n).map(|n| format!("{n}:"))))
        .gives("+OK", "-ERR a client may track 1024 prefixes at most"),
    Limit::new("One such prefix", 64 * KIB, |it, n| track(it, [text(n)].into_iter()))
        .gives("+OK", "-ERR a prefix may have 64 KiB at most"),
];

fn many_words(subject: &Subject, count: usize) -> String {
    let start = format!("*{count}\r\n$6\r\nEXISTS\r\n");
    subject.send((start + &"$1\r\nk\r\n".repeat(count - 1)).into())
}

fn long_request(subject: &Subject, len: usize) -> String {
    let key = text(512 * MIB);
    let framing = "*4\r\n$6\r\nEXISTS\r\n$1048000\r\n\r\n".len() + 2 * "$536870912\r\n\r\n".len();
    let request = encode(["EXISTS", &key, &key, &key[..len - GIB - framing]]);
    assert_eq!(request.len(), len);
    exchange(subject.port, &request)
}

/// Only a pause keeps such a client's requests from running as they come.
fn input_under_a_pause(subject: &Subject, len: usize) -> String {
    subject.client().pipeline(["AUTH secret", "CLIENT PAUSE 2000"]);
    let mut stranger = subject.client();
    stranger.send(format!("HELLO 2\n{}", "\n".repeat(len - 8)));
    stranger.reply().to_string()
}

fn long_reply(subject: &Subject, len: usize) -> String {
    let framed = |len: usize| text(len - "$1048000\r\n\r\n".len());
    subject.call(["HSET", "h", "f", &framed(MIB), "last", &framed(len - 1023 * MIB)]);
    subject.call(["HMGET", "h"].into_iter().chain(repeat_n("f", 1023)).chain(["last"]))
}

/// A client that has asked for so many bytes and reads none, and a way to tell whether it is there.
fn hoarder(subject: &Subject, len: usize) -> (Client, impl FnMut() -> bool) {
    let (mut hoarder, mut admin) = (subject.client(), subject.client());
    admin.call(["SET", "k", &text(MIB)]);
    let query = format!("CLIENT LIST ID {}", hoarder.run("CLIENT ID").integer().unwrap());
    hoarder.send(encode(["MGET"].into_iter().chain(repeat_n("k", len / MIB))));
    eventually("its replies come", || wait_for(&hoarder, 100));
    (hoarder, move || !admin.run(&query).bytes().is_empty())
}

fn request_behind_replies(subject: &Subject, len: usize) -> String {
    let ((mut hoarder, mut is_open), mut admin) = (hoarder(subject, len), subject.client());
    hoarder.send(format!("SET mark{len} 1\r\n"));
    let mut has_run = || admin.run(&format!("EXISTS mark{len}")) == ":1";
    eventually("it runs or is closed", || has_run() || !is_open());
    if has_run() { "it ran" } else { CLOSED }.into()
}

fn stall(subject: &Subject, millis: usize) -> String {
    let (_hoarder, mut is_open) = hoarder(subject, 300 * MIB);
    let end = Instant::now() + Duration::from_millis(millis as u64);
    eventually("the time is over", || Instant::now() > end);
    if is_open() { "open" } else { CLOSED }.into()
}

/// To a subscriber that reads nothing meanwhile.
fn publish(subject: &Subject, count: usize, len: usize) -> String {
    let (mut subscriber, mut publisher) = (subject.client(), subject.client());
    publisher.call(["CONFIG", "SET", "client-output-buffer-limit", "pubsub 0 0 0"]);
    subscriber.run("SUBSCRIBE c");
    let message = text(len);
    (0..count).for_each(|_| _ = publisher.call(["PUBLISH", "c", &message]));
    if (0..count).all(|_| subscriber.try_reply().is_ok()) { "open" } else { CLOSED }.into()
}

fn long_transaction(subject: &Subject, len: usize) -> String {
    let (mut client, key) = (subject.client(), text(MIB));
    client.run("MULTI");
    (0..len / MIB).for_each(|_| _ = client.call(["EXISTS", &key]));
    match client.run("EXEC") {
        Value::List(_, replies) => format!("*{}", replies.len()),
        refusal => refusal.to_string(),
    }
}

fn many_watches(subject: &Subject, count: usize) -> String {
    let most = encode(["WATCH".into()].into_iter().chain((1..count).map(|n| n.to_string())));
    subject.send([most, encode(["WATCH", "last"])].concat())
}

/// Twice, since what UNWATCH has dropped must count no longer.
fn long_watches(subject: &Subject, len: usize) -> String {
    let watch = [encode(["WATCH", &text(len - 1)]), encode(["WATCH", "k"]), encode(["UNWATCH"])];
    subject.send(watch.concat().repeat(2))
}

fn subscriptions(subject: &Subject, len: usize) -> String {
    let (mut client, name) =
        (subject.client(), |n: usize, len: usize| format!("{n:3}") + &text(len - 259));
    (0..255).for_each(|n| _ = client.call(["SUBSCRIBE", &name(n, MIB)]));
    client.call(["SUBSCRIBE", &name(255, len - 255 * MIB)]).to_string().replace('x', "")
}

fn track(subject: &Subject, prefixes: impl Iterator<Item = String>) -> String {
    let options: String = prefixes.map(|prefix| format!(" PREFIX {prefix}")).collect();
    subject.run(&format!("CLIENT TRACKING ON BCAST{options}"))
}

#[test]
fn the_limits_on_an_argument_and_on_input_can_be_lowered() {
    let server = Server::start("--proto-max-bulk-len 1mb");
    let mut client = server.client();
    assert_eq!(client.run("SETRANGE k 1048575 x"), ":1048576");
    for growth in ["APPEND k x", "SETRANGE k 1048576 x"] {
        assert!(client.run(growth).to_string().ends_with("(proto-max-bulk-len)"));
    }
    for growth in ["SETBIT k 8388608 1", "BITFIELD k SET u8 8388608 1"] {
        assert_eq!(client.run(growth), "-ERR bit offset is not an integer or out of range");
    }
    client.send("*2\r\n$4\r\nECHO\r\n$1048577\r\n");
    assert_eq!(client.reply(), "-ERR Protocol error: invalid bulk length");

    let mut client = server.client();
    assert_eq!(
        client.run("CONFIG SET proto-max-bulk-len 4mb client-query-buffer-limit 1mb"),
        "+OK"
    );
    assert_eq!(client.call(["SET", "k", &"v".repeat(900_000)]), "+OK");
    assert_eq!(client.call(["SET", "k", &"v".repeat(1_100_000)]), INPUT_IS_FULL);
}
