//! The body of a payload, which gets a right checksum. What RESTORE accepts can be used, and
//! survives DUMP and RESTORE before and after that.

use std::fs::File;

use super::rdb::{DUMPS, WORDS};
use crate::clients::Door;
use crate::fuzz::harness::{Connection, Rig, Scratch, inspection};
use crate::fuzz::{Target, splice_word};
use crate::rdb::{DumpFile, Item, opcode, payload};

pub const TARGET: Target =
    Target { name: "restore", check, seeds, mutate: |it, rng| splice_word(it, rng, WORDS) };

/// The encodings that no dump at hand has: a zipmap, a ziplist, and a sorted set with text scores.
const OLD_VALUES: &[&[u8]] = &[
    b"\x09\x08\x01\x01a\x01\x01bc\xff",
    b"\x0a\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff",
    b"\x03\x02\x01a\x031.5\x01b\xfe",
];

fn check(body: &[u8]) {
    let (rig, payload) = (Rig::shared(), payload::seal(body.into(), payload::NEWEST_VERSION));
    let mut client = Connection::open(rig, 0, Door::Redis);
    if body.first() == Some(&opcode::LIBRARY) {
        client.ask(&[b"FUNCTION", b"RESTORE", &payload, b"FLUSH"]);
    } else if !client.ask(&[b"RESTORE", b"b", b"0", &payload, b"REPLACE"]).is_error() {
        client.ask(&[b"COPY", b"b", b"a", b"REPLACE"]);
        inspection::check_round_trip(&mut client, b"a");
        inspection::exercise(&mut client, b"b");
        inspection::check_round_trip(&mut client, b"b");
        client.ask(&[b"DEL", b"a", b"b"]);
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let (folder, mut seeds) =
        (Scratch::new(), OLD_VALUES.iter().map(|it| it.to_vec()).collect::<Vec<_>>());
    for dump in DUMPS {
        let file = File::open(folder.write("dump", dump)).unwrap();
        let mut dump = DumpFile::open(file, usize::MAX).unwrap();
        while let Some(item) = dump.next().unwrap() {
            seeds.push(match item {
                Item::Key(head, _, value) => [&[head.tag], &value.unwrap()[..]].concat(),
                Item::Library(source) => {
                    let len = (0x4000 | source.len() as u16).to_be_bytes();
                    [&[opcode::LIBRARY], &len[..], &source].concat()
                }
            });
        }
    }
    seeds
}
