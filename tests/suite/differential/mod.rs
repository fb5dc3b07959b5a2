//! Sends the same requests to shale and to a real Redis, and compares the replies.
//!
//! The Redis may be 7.0 or 7.2, so requests that those two answer differently are left out here
//! and have their 7.2 answers spelled out in `commands.rs`.

mod requests;

use requests::{Generator, Request};
use shale_tests::{Server, Value, encode};

const REQUESTS: usize = 30_000;
/// How far apart the two servers may run one request, in seconds.
const DRIFT: i64 = 200;

fn sorted(value: &Value) -> Value {
    let Value::List(kind, mut items) = value.clone() else { return value.clone() };
    items.sort();
    Value::List(kind, items)
}

/// Whether two replies agree, given what the command leaves open.
fn agree(request: &Request, ours: &Value, theirs: &Value) -> bool {
    let close = |unit: i64| match (ours.integer(), theirs.integer()) {
        // Absolute deadlines, which are past this time, must agree exactly.
        (Some(a @ 1..), Some(b @ 1..)) if b / unit < 7_000_000_000 || request[0].len() <= 4 => {
            (a - b).abs() <= DRIFT * unit
        }
        _ => ours == theirs,
    };
    let both_are_lists = matches!((ours, theirs), (Value::List(a, _), Value::List(b, _)) if a == b);
    match &request[0].to_ascii_lowercase()[..] {
        b"ttl" | b"expiretime" => close(1),
        b"pttl" | b"pexpiretime" => close(1000),
        b"keys" | b"config" => sorted(ours) == sorted(theirs),
        b"scan" if both_are_lists => {
            ours.items().iter().map(sorted).eq(theirs.items().iter().map(sorted))
        }
        b"time" if both_are_lists => ours.items().len() == 2,
        b"hello" if both_are_lists => {
            // All but the version and the connection's number.
            let fixed =
                |value: &Value| [0..3, 4..7, 8..14].map(|range| value.items()[range].to_vec());
            fixed(ours) == fixed(theirs)
        }
        b"randomkey" if matches!(theirs, Value::Bulk(..)) => matches!(ours, Value::Bulk(..)),
        b"client" if theirs.integer().is_some() => ours.integer().is_some(),
        _ => ours == theirs,
    }
}

fn compare(flags: &str, seed: u64) {
    let (shale, redis) = (Server::start(flags), Server::redis());
    let (mut ours, mut theirs) = (shale.client(), redis.client());
    let (mut generator, mut sent) = (Generator::new(seed), 0);
    while sent < REQUESTS {
        let depth = generator.rng.choice([1, 1, 5, 40, 400]).unwrap();
        let pipeline: Vec<Request> = (0..depth).flat_map(|_| generator.requests()).collect();
        let bytes: Vec<u8> = pipeline.iter().flat_map(encode).collect();
        ours.send(&bytes);
        theirs.send(&bytes);
        for request in &pipeline {
            let (ours, theirs) = (ours.reply(), theirs.reply());
            let shown = || Value::List(b'*', request.iter().cloned().map(Value::Line).collect());
            assert!(
                agree(request, &ours, &theirs),
                "seed {seed}, request {sent}: {:?}\n shale: {ours:?}\n redis: {theirs:?}",
                shown(),
            );
            sent += 1;
        }
    }
}

#[test]
fn one_shard_answers_as_redis_does() {
    (0..3).for_each(|seed| compare("--shards 1", seed));
}

#[test]
fn four_shards_answer_as_redis_does() {
    (3..6).for_each(|seed| compare("--shards 4", seed));
}

#[test]
fn small_segments_answer_as_redis_does() {
    compare("--shards 4 --maxmemory 16mb", 6);
}

#[test]
fn every_command_has_the_arity_keys_and_categories_that_it_has_in_redis() {
    let (shale, redis) = (Server::start(""), Server::redis());
    let (mut ours, mut theirs) = (shale.client(), redis.client());
    for name in ours.run("COMMAND LIST").items() {
        let request = format!("COMMAND INFO {name}");
        let (ours, theirs) =
            (ours.run(&request).items()[0].clone(), theirs.run(&request).items()[0].clone());
        if *name == "client|setinfo" {
            continue;
        }
        // 7.2 lets GETKEYS take a command without arguments.
        let fields = if name.to_string().starts_with("command|getkeys") { 2..7 } else { 0..7 };
        assert_eq!(ours.items()[fields.clone()], theirs.items()[fields], "{name}");
    }
}

#[test]
fn frames_that_are_odd_or_wrong_get_the_same_treatment() {
    let (shale, redis) = (Server::start(""), Server::redis());
    let long = "1".repeat(66_000);
    let frames = [
        "*0\r\n*-1\r\n\r\n\n  \r\nPING\r\n",
        "ECHO \"a\\x41\\n\\q\"\nECHO 'it\\'s'\r\nECHO a\"b c\"\r\n\tECHO  \"\" \r\n",
        "*1\r\n$4\r\nPINGxx*1\rx$4\r\nPING\r\n",
        "PING\r\n*x\r\n",
        "*\r\n",
        "*01\r\n",
        "*2147483648\r\n",
        "*1\r\n:1\r\n",
        "*1\r\n*1\r\n",
        "*1\r\n\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$+1\r\n",
        "*1\r\n$536870913\r\n",
        "ECHO \"open\r\n",
        "ECHO 'a'b\r\n",
        "POST / HTTP/1.1\r\nPING\r\n",
        "Host: localhost\r\nPING\r\n",
        &long,
        &format!("*{long}"),
        &format!("*1\r\n${long}"),
    ];
    for frame in frames {
        let [ours, theirs] = [&shale, &redis].map(|server| {
            let mut client = server.client();
            client.send([frame, if frame.len() > 1000 { "" } else { "QUIT\r\n" }].concat());
            client.remaining_replies()
        });
        assert_eq!(ours, theirs, "{:?}", &frame[..frame.len().min(60)]);
    }
}
