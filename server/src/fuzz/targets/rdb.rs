//! A dump.rdb, followed by the zeros that stand for no checksum. The reader that only finds a value's
//! end agrees with the one that builds it, and what loads can be saved and loaded again.

use std::fs::File;

use shale_engine::internal::{BlockLimits, Entry};

use crate::fuzz::harness::Scratch;
use crate::fuzz::{Target, splice_word};
use crate::rdb::{self, DumpFile, Item, Loaded, Reader, Writer};

pub const TARGET: Target =
    Target { name: "rdb", check, seeds, mutate: |it, rng| splice_word(it, rng, WORDS) };

pub const DUMPS: &[&[u8]] = &[
    include_bytes!("../../../../tests/fixtures/dumps/redis-6.2.rdb"),
    include_bytes!("../../../../tests/fixtures/dumps/redis-7.2.rdb"),
    include_bytes!("../../../../tests/fixtures/dumps/shale-1.rdb"),
];

/// Lengths, strings and elements at their edges.
pub const WORDS: &[&[u8]] = &[
    b"\x80\xff\xff\xff\xff",
    b"\x81\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff",
    b"\x81\x80\0\0\0\0\0\0\0",
    b"\xc2\0\0\0\x80",
    b"\xc3\x05\x41\x09\0x\xe0\xff\0",
    b"\xf4\xff\xff\xff\xff\xff\xff\xff\x7f\x09",
    b"\xf4\0\0\0\0\0\0\0\x80\x09",
    b"\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xff\xff\xff\xff\xff\xff\xff\x7f",
    b"\0\0\0\0\0\0\0\0",
    b"\xdf\xff\x02",
    b"\xff\xff",
    b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff",
];

const MAX_VALUE: usize = 1 << 20;
const BLOCKS: BlockLimits = BlockLimits { entries: 2, bytes: 0 };
const CHECKSUM_LEN: usize = 8;

fn check(input: &[u8]) {
    let folder = Scratch::new();
    let file = File::open(folder.write("dump", &[input, &[0; CHECKSUM_LEN]].concat())).unwrap();
    let Ok(mut dump) = DumpFile::open(file, MAX_VALUE) else { return };
    while let Ok(Some(item)) = dump.next() {
        if let Item::Key(head, _, Some(value)) = item
            && let Some((tag, saved)) = load_and_save(head.tag, value)
        {
            let again = load_and_save(tag, &saved).expect("what was saved does not load");
            assert_eq!((again.0, again.1.len()), (tag, saved.len()));
        }
    }
}

fn load_and_save(tag: u8, value: &[u8]) -> Option<(u8, Vec<u8>)> {
    let mut input = Reader::within(value, &|size| size <= MAX_VALUE);
    let loaded = rdb::load(tag, &mut input, BLOCKS).ok()?;
    assert!(input.is_empty(), "the two readers end at different bytes");
    let save = |entry: Entry<'_>| {
        let mut output = Writer::default();
        rdb::save(entry, &mut output).unwrap();
        Some((rdb::tag_for(entry), output.into_bytes())).filter(|it| it.1.len() < MAX_VALUE / 64)
    };
    match loaded {
        Loaded::String(string) => save(Entry::string(&string, None)),
        Loaded::Collection(collection) => save(collection.into_record().entry()),
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let whole = DUMPS.iter().map(|dump| dump[..dump.len() - CHECKSUM_LEN].to_vec());
    // A change early in a file spoils all that follows, so each value also gets one of its own.
    let values = (super::restore::TARGET.seeds)().into_iter();
    let single = values.map(|it| [b"REDIS0011", &it[..1], b"\x01k", &it[1..], b"\xff"].concat());
    whole.chain(single).collect()
}
