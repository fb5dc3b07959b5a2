//! A memcached client's bytes. They scan the same however they arrive, the replies are whole, and
//! Redis's clients can use the keys.

use std::sync::Arc;

use fastrand::Rng;

use crate::clients::Door;
use crate::fuzz::harness::{Connection, Rig, inspection};
use crate::fuzz::{Target, splice_word, texts};
use crate::memcached::{Intent, Scanner};
use crate::protocol::Requests;

pub const TARGET: Target = Target { name: "memcached", check, seeds, mutate };

const MAX_ITEM_SIZE: usize = 20;
const REQUESTS: &[&str] = &[
    "set a 5 0 2\r\n10\r\nget a\r\ngets a b\r\n",
    "add b 0 100 1 noreply\r\nx\r\nreplace b 0 -1 0\r\n\r\n",
    "append a 0 0 1\r\n1\r\nprepend a 0 0 1\r\n2\r\ncas a 0 0 1 7\r\nx\r\n",
    "incr a 1\r\ndecr a 20\r\ntouch a 9\r\ngat 1 a\r\ngats 0 a b\r\ndelete a 0\r\n",
    "stats\r\nstats settings\r\nstats reset\r\nversion\r\nverbosity 1\r\nflush_all 1\r\nquit\r\n",
    "ms a 2 T0\r\nhi\r\nmg a v\r\nmn\r\nset a 0 0 21\r\n012345678901234567890\r\n",
];
const WORDS: &[&str] = &[
    "\r\n",
    " ",
    " noreply",
    "-1",
    "2592001",
    "2147483647",
    "4294967296",
    "9223372036854775807",
    "18446744073709551615",
    "18446744073709551616",
    " items",
    " slabs",
];

fn check(input: &[u8]) {
    for is_stranger in [false, true] {
        let [whole, split] = [usize::MAX, 1 + input.len() % 5].map(|piece| {
            let mut found: Vec<(Intent, Vec<Vec<u8>>)> = Vec::new();
            scan(input, piece, is_stranger, |requests| {
                let words =
                    |nth| requests.args(requests.range(nth)).iter().map(Vec::from).collect();
                found.extend((0..requests.len()).map(|nth| (requests.intents[nth], words(nth))));
            });
            found
        });
        assert_eq!(whole, split);
    }
    let rig = Rig::shared();
    let mut client = Connection::open(rig, 0, Door::Memcached);
    scan(input, usize::MAX, false, |requests| _ = client.run(&Arc::new(requests.clone())));
    let output = client.take_output();
    assert!(input.starts_with(b"\x80") || are_whole(&output), "{}", output.escape_ascii());

    let mut inspector = Connection::open(rig, 1, Door::Redis);
    for key in inspection::keys(&mut inspector) {
        inspection::check_round_trip(&mut inspector, &key);
        inspector.ask(&[b"DEL", &key]);
    }
    rig.wait(1000);
}

fn scan(input: &[u8], piece: usize, is_stranger: bool, mut take: impl FnMut(&Requests)) {
    let (mut scanner, mut requests) = (Scanner::new(MAX_ITEM_SIZE), Requests::default());
    for piece in input.chunks(piece) {
        requests.bytes.extend_from_slice(piece);
        while scanner.scan(&mut requests, 8, is_stranger).is_ok() && requests.len() > 0 {
            take(&requests);
            scanner.compact(&mut requests);
        }
    }
}

/// Lines, and after each `VALUE` as many bytes as it states.
fn are_whole(mut replies: &[u8]) -> bool {
    while let Some(end) = memchr::memchr(b'\n', replies) {
        let Some(line) = replies[..end].strip_suffix(b"\r") else { return false };
        replies = &replies[end + 1..];
        if let [b"VALUE", _, _, len, ..] = line.split(|&it| it == b' ').collect::<Vec<_>>()[..] {
            let after = crate::protocol::integer(len).and_then(|len| replies.get(len as usize..));
            let Some(rest) = after.and_then(|it| it.strip_prefix(b"\r\n")) else { return false };
            replies = rest;
        }
    }
    replies.is_empty()
}

fn seeds() -> Vec<Vec<u8>> {
    let binary = [&b"\x80"[..], &[0; 40]].concat();
    [texts(REQUESTS), vec![binary]].concat()
}

fn mutate(input: &mut Vec<u8>, rng: &mut Rng) {
    match rng.u8(..4) {
        0 => input.extend(rng.choice(REQUESTS).unwrap().bytes()),
        _ => splice_word(input, rng, WORDS),
    }
}
