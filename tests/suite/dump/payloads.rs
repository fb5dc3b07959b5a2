//! Payloads made by hand: in encodings that the Redis at hand does not write, or damaged.

use crc::{CRC_64_REDIS, Crc};

pub fn seal(body: &[u8], version: u16) -> Vec<u8> {
    static CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);
    let checked = [body, &version.to_le_bytes()].concat();
    [&checked[..], &CHECKSUM.checksum(&checked).to_le_bytes()].concat()
}

pub fn length(len: usize) -> Vec<u8> {
    [&[0x80][..], &(len as u32).to_be_bytes()].concat()
}

pub fn string(bytes: &[u8]) -> Vec<u8> {
    [&length(bytes.len()), bytes].concat()
}

/// A value that is one string.
pub fn packed(tag: u8, bytes: &[u8]) -> Vec<u8> {
    [vec![tag], string(bytes)].concat()
}

/// Of elements that each begin with their form.
pub fn ziplist(elements: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut last) = (Vec::new(), 0);
    for element in elements {
        let start = body.len();
        match last {
            ..254 => body.push(last as u8),
            _ => body.extend([&[254][..], &(last as u32).to_le_bytes()].concat()),
        }
        body.extend(*element);
        last = body.len() - start;
    }
    let [size, tail] =
        [11 + body.len(), 10 + body.len() - last].map(|it| (it as u32).to_le_bytes());
    [&size[..], &tail, &[elements.len() as u8, 0], &body, &[0xff]].concat()
}

/// Of short words, separated by spaces.
pub fn listpack(words: &str) -> Vec<u8> {
    let element = |word: &str| match word.parse() {
        Ok(small @ 0..128u8) => vec![small, 1],
        _ => [&[0x80 | word.len() as u8], word.as_bytes(), &[word.len() as u8 + 1]].concat(),
    };
    let elements: Vec<_> = words.split_whitespace().map(element).collect();
    let body = elements.concat();
    [&(7 + body.len() as u32).to_le_bytes()[..], &[elements.len() as u8, 0], &body, &[0xff]]
        .concat()
}

/// One letter `1 + 264 * repeats` times, in a string that claims to have `len` bytes.
pub fn compressed(repeats: usize, len: usize) -> Vec<u8> {
    let pieces = [&b"\0x"[..], &b"\xe0\xff\0".repeat(repeats)].concat();
    [vec![0xc3], length(pieces.len()), length(len), pieces].concat()
}

/// The id `ms`-0.
pub fn raw_id(ms: u8) -> [u8; 16] {
    (u128::from(ms) << 64).to_be_bytes()
}

/// A stream of one node, whose base is 1-0.
pub fn stream(tag: u8, node: &str, rest: &[&[u8]]) -> Vec<u8> {
    [vec![tag, 1], string(&raw_id(1)), string(&listpack(node)), rest.concat()].concat()
}

/// The entries 1-0 and 3-0, and between them one that is deleted.
pub const NODE: &str = "2 1 1 f 0  2 0 0 a 4  3 1 0 b 4  0 2 0 2 g c h d 8";

/// A group that has read 1-0, which is pending for its consumer.
pub fn old_stream() -> Vec<u8> {
    let (id, time) = (raw_id(1), 1000u64.to_le_bytes());
    stream(
        15,
        NODE,
        &[b"\x02\x03\0\x01\x01g\x01\0\x01", &id, &time, b"\x05\x01\x01c", &time, b"\x01", &id],
    )
}

/// The same as 7.2 writes it, with a second consumer that has never been active.
pub fn new_stream() -> Vec<u8> {
    let (id, [early, late]) = (raw_id(1), [1000, 9000].map(u64::to_le_bytes));
    let group: &[&[u8]] = &[b"\x01\x01g\x01\0\x01\x01", &id, &early, b"\x05\x02"];
    let consumers: &[&[u8]] =
        &[b"\x01c", &late, &early, b"\x01", &id, b"\x01d", &late, &[0xff; 8], b"\0"];
    stream(21, NODE, &[b"\x02\x03\0\x01\0\x02\0\x03", &group.concat(), &consumers.concat()])
}

/// Bodies in each encoding from before Redis 7.0, but for streams.
pub fn short_and_old() -> Vec<Vec<u8>> {
    let long = [&b"\x41\x2c"[..], &[b'y'; 300]].concat();
    let every_form = ziplist(&[
        b"\0",
        &long,
        b"\x80\0\0\0\x02ab",
        b"\xf1",
        b"\xfd",
        b"\xfe\x80",
        b"\xc0\0\x80",
        b"\xf0\x01\x02\xf3",
        b"\xd0\x01\x02\x03\x04",
        b"\xe0\0\0\0\0\0\0\0\x80",
    ]);
    let pairs = ziplist(&[b"\x01a", b"\x04-inf", b"\xf8", b"\x031.5", b"\x01c", b"\xf3"]);
    vec![
        b"\0\x05hello".into(),
        b"\0\xc1\x39\x30".into(),
        [vec![0], compressed(2, 529)].concat(),
        b"\x01\x03\x01a\xc0\xff\x01a".into(),
        b"\x02\x02\x01a\xc2\0\0\0\x80".into(),
        b"\x03\x03\x01a\x041e-2\x01b\xfe\x01c\xff".into(),
        b"\x04\x02\x01f\x01v\0\0".into(),
        [&b"\x05\x01\x01m"[..], &2.5f64.to_le_bytes()].concat(),
        packed(9, b"\x02\x01f\x02\x03ab...\x01g\0\0\xff"),
        packed(10, &every_form),
        packed(11, b"\x02\0\0\0\x02\0\0\0\xff\xff\x07\0"),
        packed(12, &pairs),
        packed(13, &pairs),
        [vec![14, 3], string(&pairs), string(&ziplist(&[])), string(&every_form)].concat(),
    ]
}
