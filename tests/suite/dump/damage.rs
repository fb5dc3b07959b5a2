//! Payloads that are wrong, though their checksums are right.

use shale_tests::Server;

use super::payloads::*;
use super::{contents, make, restore, strict_redis};

const BAD_FORMAT: &str = "-ERR Bad data format";

fn damaged_collections() -> Vec<(&'static str, Vec<u8>)> {
    let nan = f64::NAN.to_le_bytes();
    let changed = |mut bytes: Vec<u8>, at: usize| {
        bytes[at] += 1;
        bytes
    };
    vec![
        ("no value", vec![]),
        ("a module's type", b"\x07\0".into()),
        ("bytes after the value", b"\0\x01ab".into()),
        ("a string of 4 GiB", b"\0\x80\xff\xff\xff\xffab".into()),
        ("a count of 2^64 - 1", [&b"\x01\x81"[..], &[0xff; 8], b"\x01a"].concat()),
        ("an empty list", b"\x01\0".into()),
        ("a list of empty nodes", [vec![18, 1, 2], string(&listpack(""))].concat()),
        ("an empty node of one item", b"\x12\x01\x01\0".into()),
        ("a node of no known kind", [vec![18, 1, 3], string(&listpack("a"))].concat()),
        ("an empty intset", packed(11, b"\x02\0\0\0\0\0\0\0")),
        ("an intset out of order", packed(11, b"\x02\0\0\0\x02\0\0\0\x02\0\x01\0")),
        ("a member twice", b"\x02\x02\x011\xc0\x01".into()),
        ("a packed member twice", packed(20, &listpack("a b a"))),
        ("a field twice", packed(16, &listpack("f 1 f 2"))),
        ("a field twice in a zipmap", packed(9, b"\x02\x01f\0\0\x01f\0\0\xff")),
        ("a field with no value", packed(13, &ziplist(&[b"\x01f", b"\x01v", b"\x01g"]))),
        ("a scored member twice", packed(17, &listpack("m 1 m 2"))),
        ("NaN", [&b"\x05\x01\x01m"[..], &nan].concat()),
        ("NaN of old", b"\x03\x01\x01m\xfd".into()),
        ("NaN in words", packed(17, &listpack("m nan"))),
        ("a score that is no number", packed(17, &listpack("m x"))),
        ("a listpack's size", packed(20, &changed(listpack("a"), 0))),
        ("a listpack's count", packed(20, &changed(listpack("a"), 4))),
        ("an element's size", packed(20, &changed(listpack("a"), 8))),
        ("a ziplist's last offset", packed(10, &changed(ziplist(&[b"\x01a"]), 4))),
        ("a ziplist's link", packed(10, &changed(ziplist(&[b"\x01a", b"\x01b"]), 13))),
        ("LZF that gives less", [vec![0], compressed(1, 500 << 20)].concat()),
        ("LZF that gives more", [vec![0], compressed(1000, 100)].concat()),
        ("LZF that reaches before its start", b"\0\xc3\x04\x04\0x\x20\x01".into()),
    ]
}

fn damaged_streams() -> Vec<(&'static str, Vec<u8>)> {
    let (id, time) = (&raw_id(1)[..], &[0; 8][..]);
    let (pending, owns) = ([b"\x01", id, time, b"\x01"].concat(), [time, b"\x01", id].concat());
    let group = |rest: &[&[u8]]| stream(15, NODE, &[b"\x02\x03\0\x01\x01g\0\0", &rest.concat()]);
    vec![
        ("a stream's length", stream(15, NODE, &[b"\x03\x03\0\0"])),
        ("a last id below an entry's", stream(15, NODE, &[b"\x02\x02\0\0"])),
        ("an id twice", stream(15, "2 0 1 f 0  2 0 0 a 4  2 0 0 b 4", &[b"\x02\x03\0\0"])),
        ("a node's counts", stream(15, "0 1 1 f 0  2 0 0 a 4", &[b"\x01\x03\0\0"])),
        ("an entry with no fields", stream(15, "1 0 1 f 0  0 0 0 0 4", &[b"\x01\x03\0\0"])),
        ("a group twice", stream(15, NODE, &[b"\x02\x03\0\x02", &b"\x01g\0\0\0\0".repeat(2)])),
        ("a consumer twice", group(&[b"\0\x02\x01c", time, b"\0\x01c", time, b"\0"])),
        ("an entry pending for nobody", group(&[&pending, b"\0"])),
        ("an entry pending for two", group(&[&pending, b"\x02\x01c", &owns, b"\x01d", &owns])),
        ("an entry pending only for its consumer", group(&[b"\0\x01\x01c", &owns])),
    ]
}

#[test]
fn a_damaged_value_is_refused_and_replaces_nothing() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("SET k old");
    for (what, body) in [damaged_collections(), damaged_streams()].concat() {
        assert_eq!(restore(&mut client, "k", &seal(&body, 11)), BAD_FORMAT, "{what}");
    }
    assert_eq!(client.run("GET k"), "old");
}

#[test]
fn a_stream_whose_count_of_entries_is_at_its_end_still_restores_after_it_has_grown() {
    let server = Server::start("");
    let mut client = server.client();
    let body = stream(19, NODE, &[b"\x02\x03\0\x01\0\x02\0\x81", &[0xff; 8], b"\0"]);
    assert_eq!(restore(&mut client, "k", &seal(&body, 11)), "+OK");
    assert_eq!(client.run("XADD k 4-0 f v"), "4-0");
    let payload = client.run("DUMP k");
    assert_eq!(restore(&mut client, "copy", payload.bytes()), "+OK");
    assert_eq!(client.run("XLEN copy").integer(), Some(3));
}

#[test]
fn a_payload_that_expands_beyond_the_budget_is_refused_before_it_does() {
    let server = Server::start("--maxmemory 16mb");
    let mut client = server.client();
    let letters = |repeats| compressed(repeats, 1 + 264 * repeats);
    let before = server.memory("VmHWM");
    let one_string = [vec![0], letters(800_000)].concat();
    let many_items = [vec![1], length(2000), letters(400).repeat(2000)].concat();
    for body in [one_string, many_items] {
        let reply = restore(&mut client, "k", &seal(&body, 9)).to_string();
        assert!(reply.starts_with("-OOM"), "{reply}");
    }
    let growth = server.memory("VmHWM") - before;
    assert!(growth < 40 << 20, "{growth}");
    assert_eq!(restore(&mut client, "k", &seal(&[vec![0], letters(8000)].concat(), 9)), "+OK");
    assert_eq!(client.run("STRLEN k").integer(), Some(1 + 264 * 8000));
}

/// Comparing the name once for each part would read 200 GB.
#[test]
fn a_group_or_consumer_with_a_very_long_name_is_restored_with_its_many_parts() {
    const COUNT: usize = 20_000;
    let (name, time) = (compressed(40_000, 1 + 264 * 40_000), &[0; 8][..]);
    let each = |part: &dyn Fn(&[u8]) -> Vec<u8>| {
        let parts = (1..=COUNT as u128).flat_map(|id| part(&id.to_be_bytes()));
        length(COUNT).into_iter().chain(parts).collect::<Vec<_>>()
    };
    let consumers = each(&|id| [&string(id), time, b"\0"].concat());
    let (pending, owned) = (each(&|id| [id, time, b"\x01"].concat()), each(&<[u8]>::to_vec));
    let server = Server::start("");
    let mut client = server.client();
    for (key, group, field) in [
        ("consumers", [&name[..], b"\0\0\0", &consumers].concat(), 3),
        ("pending", [&b"\x01g\0\0"[..], &pending, b"\x01", &name, time, &owned].concat(), 5),
    ] {
        let body = stream(15, NODE, &[b"\x02\x03\0\x01", &group]);
        assert_eq!(restore(&mut client, key, &seal(&body, 11)), "+OK");
        let groups = client.call(["XINFO", "GROUPS", key]);
        assert_eq!(groups.items()[0].items()[field].integer(), Some(COUNT as i64));
    }
}

#[test]
fn a_mutated_payload_is_refused_or_else_means_what_it_means_to_redis() {
    let (shale, (_redis, mut theirs)) = (Server::start(""), strict_redis());
    let (mut ours, mut rng) = (shale.client(), fastrand::Rng::with_seed(7));
    let mut bodies = [short_and_old(), vec![old_stream()]].concat();
    for recipe in [
        "RPUSH k a 1 -300 70000 abcabcabcabcabcabcabcabcabcabc",
        "HSET k a 1 b -5000000000",
        "ZADD k 1 a 2.5 b inf c",
        "XADD k 1-1 f a;XADD k 2-0 f b;XADD k 2-1 g c;XDEL k 2-0;XGROUP CREATE k g 1",
    ] {
        make(&mut theirs, recipe);
        let payload = theirs.run("DUMP k");
        bodies.push(payload.bytes()[..payload.bytes().len() - 10].into());
    }
    let (mut taken, mut refused) = (0, 0);
    for _ in 0..10_000 {
        let mut body = rng.choice(&bodies).unwrap().clone();
        for _ in 0..rng.u32(1..3) {
            let at = rng.usize(..body.len());
            match rng.u32(..6) {
                0 => _ = body.remove(at),
                1 => body.insert(at, rng.u8(..)),
                2 => body[at] = rng.choice([0, 1, 0x7f, 0x80, 0x81, 0xc3, 0xfe, 0xff]).unwrap(),
                3 => body[at] = body[at].wrapping_add_signed(rng.choice([-1, 1]).unwrap()),
                _ => body[at] ^= 1 << rng.u32(..8),
            }
        }
        let reply = restore(&mut ours, "k", &seal(&body, 10));
        if reply == BAD_FORMAT {
            refused += 1;
            continue;
        }
        assert_eq!(reply, "+OK", "{body:x?}");
        taken += 1;
        // Redis trusts the order of a packed sorted set and a stream's first id, and 7.0 lacks the
        // newest encodings. It is given those as they come back out.
        let is_rebuilt = matches!(body[0], 12 | 17 | 19..);
        let payload = if is_rebuilt { ours.run("DUMP k").bytes().into() } else { seal(&body, 10) };
        assert_eq!(restore(&mut theirs, "k", &payload), "+OK", "{body:x?}");
        assert_eq!(contents(&mut ours, "k"), contents(&mut theirs, "k"), "{body:x?}");
    }
    assert!(taken > 1000 && refused > 1000, "{taken} {refused}");
}
