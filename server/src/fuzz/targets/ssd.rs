//! A shard's image and segments, which get right checksums. The server starts on them or refuses
//! to, and then each key can be used, evicted and saved.
//!
//! ```text
//! input: shards │ header, without magic and checksum │ length of image │ image, unframed │ segments
//! ```

use std::fs;

use crc::{CRC_32_ISCSI, Crc, Table};
use fastrand::Rng;
use shale_engine::internal::SegmentFile;

use crate::clients::Door;
use crate::fuzz::Target;
use crate::fuzz::harness::{Connection, Rig, Scratch, grammar, inspection};

pub const TARGET: Target = Target { name: "ssd", check, seeds, mutate };

static CRC: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

const FLAGS: &str = "--ssd-size 1mb --databases 256";
const SEGMENT_SIZE: usize = 16 << 10;
const SEGMENTS: usize = 64;
const START: usize = SegmentFile::START as usize;
const FIELDS_LEN: usize = 52;
/// The numbers that go before the first entry of an image without swaps, and those of a segment's
/// entry.
const PREAMBLE: usize = 2;
const SEGMENT_ENTRY: usize = 6;

/// An item that the image itself holds, as it does when the segments are full.
const ITEM: [u64; 9] = [4, 0, 0, 0, u64::MAX, 1, 7, 8, u64::from_le_bytes(*b"kavalue.")];

const SEEDS: &[&str] = &[
    "SET a 1;SET b two PX 90000;SELECT 1;SET c 3;SELECT 255;SET d 4",
    "HSET a a 1 b two;RPUSH b a b 3",
    "SADD a 1 2;SADD b a b;ZADD c 1 a 2 b",
    "HSET a a 1 b x*18000;HDEL a b;SADD b a x*18000;SREM b x*18000",
    "ZADD a 1 a 2 b 3 x*18000;ZPOPMAX a;RPUSH b a b x*18000;RPOP b",
    "XADD a 1-1 f v;XADD a 2-0 g w;XGROUP CREATE a readers 0;XREADGROUP GROUP readers ann STREAMS a >",
    "SETRANGE a 17000 x",
];

fn check(input: &[u8]) {
    let folder = Scratch::new();
    let Some(shards) = write_files(input, &folder) else { return };
    let Some(rig) = Rig::start(shards, FLAGS, &folder) else { return };
    let mut client = Connection::open(&rig, 0, Door::Redis);
    client.ask(&[b"INFO", b"keyspace"]);
    client.ask(&[b"RANDOMKEY"]);
    for key in inspection::keys(&mut client).iter().take(4) {
        inspection::exercise(&mut client, key);
    }
    rig.with_shards(|_, shard| shard.squeeze());
    rig.wait(100_000);
    client.ask(&[b"FLUSHDB"]);
    rig.wait(100);
    save(&rig);
}

fn save(rig: &Rig) {
    rig.server.folder.as_ref().unwrap().begin_run().unwrap();
    rig.with_shards(|id, shard| shard.save(rig.server.volume(id).unwrap()).unwrap());
}

/// Gives the number of shards to start. With two, the files are copied to another shape.
fn write_files(mut input: &[u8], folder: &Scratch) -> Option<usize> {
    let (&shards, fields) = (input.split_off_first()?, input.split_off(..FIELDS_LEN)?);
    let image_len = u16::from_le_bytes(input.split_off(..2)?.try_into().ok()?);
    let image = input.split_off(..usize::from(image_len))?;
    // A file that is shorter than its header says is extended.
    let field = |nth: usize| u64::from(u32::from_le_bytes(fields.as_chunks().0[nth]));
    if field(3) * field(4) > 4 << 20 {
        return None;
    }
    let header = |magic: &[u8]| {
        let header = [magic, fields].concat();
        [&header[..], &CRC.checksum(&header).to_le_bytes()].concat()
    };
    let frame = [image_len.into(), CRC.checksum(image)].map(u32::to_le_bytes);
    folder.write("shale-1-0.image", &[&header(b"SHALEIMG"), frame.as_flattened(), image].concat());
    let mut file = header(b"SHALESEG");
    for ([number, serial, _], records) in segments_in(image).zip(input.chunks(SEGMENT_SIZE)) {
        let offset = number as usize % SEGMENTS * SEGMENT_SIZE;
        file.resize(file.len().max(START + offset + records.len()), 0);
        let segment = &mut file[START + offset..][..records.len()];
        segment.copy_from_slice(records);
        seal(segment, serial, offset);
    }
    folder.write("shale-1-0.ssd", &file);
    Some(1 + usize::from(shards % 2))
}

/// The number of each, its serial and its bytes in use.
fn segments_in(image: &[u8]) -> impl Iterator<Item = [u64; 3]> {
    let numbers = image.as_chunks::<8>().0.get(PREAMBLE..).unwrap_or_default();
    let entries =
        numbers.as_chunks::<SEGMENT_ENTRY>().0.iter().map(|it| it.map(u64::from_le_bytes));
    entries.take_while(|entry| entry[0] == 1).map(|entry| [entry[2], entry[3], entry[5]])
}

fn seal(mut records: &mut [u8], serial: u64, mut offset: usize) -> Option<()> {
    loop {
        let &[_, _, _, _, flags, _, k0, k1, v0, v1] = records.first_chunk()?;
        let lengths = [[k0, k1], [v0, v1]].map(|it| usize::from(u16::from_le_bytes(it)));
        let len = 10 + if flags & 0x10 == 0 { 0 } else { 8 } + lengths[0] + lengths[1];
        let sealed = [&serial.to_le_bytes(), &(offset as u64).to_le_bytes(), records.get(4..len)?];
        let checksum = CRC.checksum(&sealed.concat());
        records[..4].copy_from_slice(&checksum.to_le_bytes());
        records.split_off_mut(..len.next_multiple_of(16))?;
        offset += len.next_multiple_of(16);
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds: Vec<_> = SEEDS.iter().map(|requests| saved_after(requests)).collect();
    seeds.push(with_entries(&seeds[0], &ITEM));
    seeds
}

fn saved_after(requests: &str) -> Vec<u8> {
    let folder = Scratch::new();
    let rig = Rig::start(1, FLAGS, &folder).unwrap();
    let mut client = Connection::open(&rig, 0, Door::Redis);
    for request in requests.split(';') {
        let words = grammar::words(request.as_bytes());
        let reply = client.ask(&words.iter().map(Vec::as_slice).collect::<Vec<_>>());
        assert!(!reply.is_error(), "{reply:?}");
    }
    save(&rig);
    let read = |name| fs::read(folder.0.join(name)).unwrap();
    let (image, segments) = (read("shale-1-0.image"), read("shale-1-0.ssd"));
    let (fields, image) = (&image[8..][..FIELDS_LEN], &image[72..]);
    let mut seed = [&[0], fields, &(image.len() as u16).to_le_bytes(), image].concat();
    let start = seed.len();
    for (nth, [number, _, len]) in segments_in(image).enumerate() {
        seed.resize(start + nth * SEGMENT_SIZE, 0);
        seed.extend(&segments[START + number as usize * SEGMENT_SIZE..][..len as usize]);
    }
    seed
}

/// Adds entries at the end of the image.
fn with_entries(seed: &[u8], numbers: &[u64]) -> Vec<u8> {
    let (head, rest) = seed.split_at(1 + FIELDS_LEN);
    let image_len = u16::from_le_bytes([rest[0], rest[1]]);
    let (entries, from_end) = rest[2..].split_at(usize::from(image_len) - 16);
    let added: Vec<_> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
    let image_len = image_len + added.len() as u16;
    [head, &image_len.to_le_bytes(), entries, &added, from_end].concat()
}

/// Changes a number or a byte where it stands, since most moves spoil all that follows.
fn mutate(input: &mut Vec<u8>, rng: &mut Rng) {
    let numbers =
        [0, 1, 2, 3, 4, 13, 16, 0x4000, 1 << 29, 1 << 34, 1 << 63, u64::MAX - 1, u64::MAX];
    let (at, mut bytes) = match rng.bool() {
        true => (
            3 + FIELDS_LEN + 8 * rng.usize(..32),
            rng.choice(numbers).unwrap().to_le_bytes().to_vec(),
        ),
        false => (input.len().saturating_sub(rng.usize(1..128)), vec![rng.u8(..) >> rng.u8(..8)]),
    };
    bytes.truncate(input.len().saturating_sub(at));
    input.splice(at.min(input.len())..input.len().min(at + bytes.len()), bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_that_contradict_the_image_are_damage_and_the_keys_before_them_stay() {
        let key_in_pieces = [2, 0, 1, 7, 1 << 63];
        let pieces = |memory: u64| [3, 0, 7, 0, 1 << 50, 1, 1, memory, 0];
        let cases: [&[&[u64]]; 5] = [
            &[&key_in_pieces, &pieces(0)],
            &[&pieces(0), &pieces(0)],
            &[&pieces(u64::MAX), &key_in_pieces],
            &[&[2, 0, 1, 7, 1 << 48 | 1 << 34]],
            &[&ITEM, &[1, 0, 9, 1, 0, 16]],
        ];
        let seed = saved_after("SET a 1");
        for entries in cases {
            let (input, folder) = (with_entries(&seed, &entries.concat()), Scratch::new());
            write_files(&input, &folder);
            let rig = Rig::start(1, FLAGS, &folder).unwrap();
            rig.with_shards(|_, it| assert_eq!(it.tier_stats().unwrap().errors, 1, "{entries:?}"));
            assert_eq!(Connection::open(&rig, 0, Door::Redis).ask(&[b"GET", b"a"]).text, b"1");
            drop((rig, folder));
            check(&input);
        }
    }
}
