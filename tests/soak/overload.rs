//! The last part of a run: servers with far too little room for their clients.
//!
//! Values come near the size of memory, under any policy, with snapshots, scripts and a write limit.
//! A request may be refused, but it must be answered, and no value may be torn.

use std::process::Command;
use std::thread;
use std::time::Instant;

use fastrand::Rng;
use shale_tests::{Server, Value, encode};

use crate::Options;
use crate::fault::{Fault, Outcome, ensure, settle};
use crate::link::Link;
use crate::subject::{TIER, binary};
use crate::tally::Tally;
use crate::vitals::Vitals;

const CLIENTS: usize = 8;
const POLICIES: [&str; 4] = ["allkeys-lru", "volatile-lru", "volatile-ttl", "noeviction"];
const ORDERS: [&str; 4] = ["s3fifo", "sieve", "fifo", "lru"];

/// Each word of one letter is filled in by [`word`]. A key `u` only ever has a whole value `v`.
const MIX: &[&str] = &[
    "SET s v",
    "SET u v",
    "SET u v PX t",
    "GET u",
    "GET u",
    "RENAME u u",
    "MSET u v u v",
    "MSETNX s v s v",
    "SETRANGE s n x",
    "BITOP OR s s s",
    "BITOP OR s s s s s s",
    "RPUSH l v",
    "LTRIM l 1 -1",
    "BLMOVE l l LEFT RIGHT 0.05",
    "COPY l l REPLACE",
    "SORT l ALPHA STORE l",
    "XADD q MAXLEN 5 * field v",
    "DEL s l q",
    "PEXPIRE s t",
    "PEXPIRE l t",
    "MOVE s b",
    "SELECT b",
    "WATCH s;MULTI;APPEND s v;LLEN l;EXEC",
    "MULTI;SET s v;STRLEN s;RPUSH l v;EXEC",
    "MULTI;SETRANGE s n x;SETRANGE s n x;RENAME s s;EXEC",
    "EVAL e 2 s l v",
    "SCAN 0",
    "DBSIZE",
    "INFO",
    "BGSAVE",
    "CONFIG SET maxmemory-policy p",
];
const SCRIPT: &str = "redis.call('strlen', KEYS[1]) return redis.call('rpush', KEYS[2], ARGV[1])";

/// Keeps one new server overloaded for a round. Returns how many requests it has refused.
pub fn run(options: &Options, tally: &Tally, rng: &mut Rng) -> Outcome<u64> {
    let memory = options.memory();
    let tier = if options.ram_only { 0 } else { rng.choice([2, TIER]).unwrap() * memory };
    let write_limit = if tier > 0 { rng.choice([0, memory / 4, 4 * memory]).unwrap() } else { 0 };
    let flags = format!(
        "--shards {} --maxmemory {memory} --maxmemory-policy {} --eviction {} --ssd-size {tier} \
         --ssd-write-limit {write_limit}",
        rng.usize(1..=4),
        rng.choice(POLICIES).unwrap(),
        rng.choice(ORDERS).unwrap(),
    );
    println!("overload: {flags}");
    let server = Server::spawn(|| {
        let mut command = Command::new(binary(options));
        command.args(flags.split(' ')).args(&options.flags);
        command
    });
    let (port, end) = (server.port, Instant::now() + options.round_length());
    let outcome = thread::scope(|scope| {
        let start = |_| {
            let rng = rng.fork();
            scope.spawn(move || work(Link::open(port, tally)?, end, memory, rng))
        };
        let threads: Vec<_> = (0..CLIENTS).map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum::<Outcome<u64>>()
    });
    let check = |refusals| {
        ensure!(!server.log().contains("makes no progress"), "a shard has stalled");
        settle(|| Vitals::default().check_at_rest(&server, memory)).map(|()| refusals)
    };
    outcome.and_then(check).map_err(|fault| Fault::Wrong(format!("{fault}\n{}", server.log())))
}

fn work(mut link: Link, end: Instant, memory: usize, mut rng: Rng) -> Outcome<u64> {
    let mut refusals = 0;
    while Instant::now() < end {
        let templates: Vec<_> = match rng.u8(..16) {
            0 => vec!["SET f w EX d"; 100],
            1 => vec!["STRLEN f"; 100],
            _ => rng.choice(MIX).unwrap().split(';').collect(),
        };
        let request = |it: &&str| encode(it.split(' ').map(|it| word(it, memory, &mut rng)));
        link.send(&templates.iter().flat_map(request).collect::<Vec<_>>())?;
        for (reply, template) in link.replies(templates.len())?.into_iter().zip(templates) {
            match reply {
                Value::Line(line) => refusals += u64::from(line.starts_with(b"-OOM")),
                Value::Bulk(_, value) if template == "GET u" => {
                    let is_whole = sizes(memory).contains(&value.len())
                        && value.iter().all(|&byte| byte == value[0]);
                    ensure!(is_whole, "a value of {} bytes is torn", value.len());
                }
                _ => {}
            }
        }
    }
    Ok(refusals)
}

fn sizes(memory: usize) -> [usize; 7] {
    [10, 3000, 20_000, memory / 80, memory / 16, memory / 4, memory / 3]
}

fn word(word: &str, memory: usize, rng: &mut Rng) -> Vec<u8> {
    match word {
        "s" | "l" | "q" | "u" => format!("{word}{}", rng.u8(..12)).into(),
        "f" => format!("f{}", rng.u16(..20_000)).into(),
        "v" => vec![rng.alphabetic() as u8; rng.choice(sizes(memory)).unwrap()],
        "w" => vec![b'w'; 3000],
        "n" => rng.usize(..memory / 4).to_string().into(),
        "b" => rng.u8(..2).to_string().into(),
        "t" => rng.choice([5, 500, 1_000_000]).unwrap().to_string().into(),
        "d" => rng.u16(100..400).to_string().into(),
        "p" => rng.choice(POLICIES).unwrap().into(),
        "e" => SCRIPT.into(),
        _ => word.into(),
    }
}
