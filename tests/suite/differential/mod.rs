//! Sends the same requests to shale and to a real Redis, and compares the replies.
//!
//! Shale answers as the last release of Redis 7.2 does. With an older peer, the comparison leaves out
//! what has changed since.

mod agreement;
mod conversations;
mod dump;
mod encoded;
mod releases;
mod requests;
mod scripts;
mod streams;
mod templates;

use agreement::Judge;
use requests::{Generator, Request};
use shale_tests::{Server, encode, peer};
use templates::*;

use crate::ssd::{Disk, push_out};

const REQUESTS: usize = 25_000;

fn compare(flags: &str, seed: u64, families: &[Templates]) {
    let (shale, redis) = (Server::start(flags), Server::redis());
    let (mut ours, mut theirs, has_tier) =
        (shale.client(), redis.client(), flags.contains("--ssd"));
    let (mut generator, mut judge, mut sent) =
        (Generator::new(seed, families), Judge::default(), 0);
    while sent < REQUESTS {
        let depth = generator.rng.choice([1, 1, 5, 40, 400]).unwrap();
        let pipeline: Vec<Request> = (0..depth).flat_map(|_| generator.requests()).collect();
        if has_tier {
            push_out(&mut shale.client());
        }
        let bytes: Vec<u8> = pipeline.iter().flat_map(encode).collect();
        ours.send(&bytes);
        theirs.send(&bytes);
        for request in pipeline {
            judge.check(
                request,
                &ours.reply(),
                &theirs.reply(),
                &format!("seed {seed}, request {sent}"),
            );
            sent += 1;
        }
    }
    if has_tier {
        let reads = shale.client().info("ssd_reads");
        assert!(reads > 500, "{reads}");
    }
}

fn compare_each_family_and_then_all(flags: &str, first_seed: u64) {
    let mixes = [&[STRINGS][..], &[HASHES, LISTS], &[SETS], &[SORTED_SETS], ALL, ALL];
    (first_seed..).zip(mixes).for_each(|(seed, families)| compare(flags, seed, families));
}

#[test]
fn one_shard_answers_as_redis_does() {
    compare_each_family_and_then_all("--shards 1", 0);
}

#[test]
fn four_shards_answer_as_redis_does() {
    compare_each_family_and_then_all("--shards 4", 10);
}

#[test]
fn keys_on_the_ssd_answer_as_they_do_in_redis() {
    let disk = Disk::new();
    let flags = disk.flags("--maxmemory 2mb --ssd-size 64mb --miss-filter-bits 12");
    (30..32).for_each(|seed| compare(&flags, seed, ALL));
}

#[test]
fn small_segments_answer_as_redis_does() {
    compare("--shards 4 --maxmemory 24mb --miss-filter-bits 12", 20, ALL);
}

#[test]
fn every_command_has_the_arity_keys_and_categories_that_it_has_in_redis() {
    let (shale, redis) = (Server::start(""), Server::redis());
    let (mut ours, mut theirs) = (shale.client(), redis.client());
    let is_older = peer::predates("7.2");
    for name in ours.run("COMMAND LIST").items() {
        let request = format!("COMMAND INFO {name}");
        let (ours, theirs) =
            (ours.run(&request).items()[0].clone(), theirs.run(&request).items()[0].clone());
        let is_new =
            ["client|setinfo", "client|no-touch", "cluster|myshardid"].iter().any(|it| name == it);
        if *name == "delmatch" || is_new && is_older {
            continue;
        }
        // 7.2 changed the arity of these.
        let is_changed = ["command|getkeys", "zrank", "zrevrank"]
            .iter()
            .any(|it| name.to_string().starts_with(it));
        let fields = if is_changed && is_older { 2..7 } else { 0..7 };
        // 7.2 lets scripts call the commands that can block.
        let [ours, theirs] =
            [ours, theirs].map(|info| match format!("{:?}", &info.items()[fields.clone()]) {
                text if is_older && (text.contains("+blocking") || *name == "wait") => {
                    text.replace("+noscript, ", "").replace("+noscript", "")
                }
                // It also answers these while it loads.
                text if is_older && (*name == "cluster|slots" || *name == "cluster|shards") => {
                    text.replace("+loading, ", "")
                }
                // Only a replica loads in that way.
                text => text.replace(", +no_async_loading", "").replace("+no_async_loading, ", ""),
            });
        assert_eq!(ours, theirs, "{name}");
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
