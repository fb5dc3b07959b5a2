//! Bitmaps, HyperLogLogs and places, where the differential test does not reach.

use fastrand::Rng;
use shale_tests::{Client, Server};

const CORRUPT: &str = "-INVALIDOBJ Corrupted HLL object detected";
const NOT_A_SKETCH: &str = "-WRONGTYPE Key is not a valid HyperLogLog string value.";
const DENSE_LEN: usize = 12_304;

fn add_numbers(client: &mut Client, key: &str, numbers: std::ops::Range<u32>) -> Option<i64> {
    client
        .call(["PFADD".into(), key.into()].into_iter().chain(numbers.map(|n| n.to_string())))
        .integer()
}

fn set(client: &mut Client, key: &str, value: &[u8]) {
    assert_eq!(client.call([b"SET", key.as_bytes(), value]), "+OK");
}

#[test]
fn hyperloglogs_pass_to_and_from_redis() {
    let (shale, redis) = (Server::start(""), Server::redis());
    let (mut from, mut to, mut added) = (shale.client(), redis.client(), 0);
    for total in [1, 10, 500, 1500, 3000, 20_000, 20_100, 100_000] {
        assert_eq!(add_numbers(&mut from, "h", added..total), Some(1));
        let (count, string) = (from.run("PFCOUNT h"), from.run("GET h"));
        assert!(
            count.integer().unwrap().abs_diff(total.into()) <= u64::from(total) / 40,
            "{count}"
        );
        assert_eq!(string.bytes().len() == DENSE_LEN, total >= 3000);
        set(&mut to, "h", string.bytes());
        assert_eq!(to.run("PFCOUNT h"), count);
        assert_eq!(add_numbers(&mut to, "h", added..total), Some(0));
        added = total;
        std::mem::swap(&mut from, &mut to);
    }
}

#[test]
fn a_cached_count_is_used_until_the_hyperloglog_changes() {
    let server = Server::start("");
    let mut client = server.client();
    for (key, len) in [("sparse", 100), ("dense", 5000)] {
        add_numbers(&mut client, key, 0..len);
        client.call(["SETRANGE", key, "8", "\x07\0\0\0\0\0\0\0"]);
        assert_eq!(add_numbers(&mut client, key, 0..len), Some(0));
        assert_eq!(client.call(["PFCOUNT", key]), ":7");
        assert_eq!(add_numbers(&mut client, key, len..len + 10), Some(1));
        assert_eq!(client.call(["PFCOUNT", key]), client.call(["PFCOUNT", key, "none"]));
    }
}

fn damage(string: &mut Vec<u8>, rng: &mut Rng) {
    let position = rng.usize(..string.len());
    match rng.u32(..6) {
        0 => string.truncate(position),
        1 => string.push(rng.u8(..)),
        2 => string.insert(position, rng.u8(..)),
        3 => string[position % 8] = rng.u8(..3),
        4 => string[position] ^= 1 << rng.u32(..8),
        _ => string[position] = rng.u8(..),
    }
    // A cached count would hide the damage.
    string.iter_mut().skip(15).take(1).for_each(|byte| *byte |= 0x80);
}

#[test]
fn damaged_hyperloglogs_get_the_errors_of_redis_and_stay_as_they_are() {
    let (shale, redis) = (Server::start(""), Server::redis());
    let (mut ours, mut theirs, mut rng) = (shale.client(), redis.client(), Rng::with_seed(1));
    let samples = [0, 3, 100, 1640, 5000].map(|len| {
        add_numbers(&mut ours, "h", 0..len);
        ours.run("GET h").bytes().to_vec()
    });
    let mut errors = std::collections::BTreeSet::new();
    for round in 0..1000 {
        let mut string = rng.choice(&samples).unwrap().clone();
        damage(&mut string, &mut rng);
        set(&mut ours, "h", &string);
        set(&mut theirs, "h", &string);
        let count = ours.run("PFCOUNT h");
        assert_eq!(count, theirs.run("PFCOUNT h"), "round {round}");
        assert_eq!(ours.run("PFCOUNT h none"), count, "round {round}");
        if count.integer().is_some() {
            assert_eq!(ours.run("PFMERGE h"), "+OK");
            assert!(add_numbers(&mut ours, "h", 9000..9050).is_some());
            continue;
        }
        assert_eq!(ours.run("PFMERGE h"), count, "round {round}");
        // PFADD sees only the damage that it comes across.
        if add_numbers(&mut ours, "h", 9000..9050).is_none() {
            assert_eq!(ours.run("GET h").bytes(), string, "round {round}");
        }
        errors.insert(count.to_string());
    }
    assert_eq!(Vec::from_iter(errors), [CORRUPT, NOT_A_SKETCH]);
}

#[test]
fn a_bitmap_cannot_outgrow_the_memory_or_the_longest_string() {
    let server = Server::start("--maxmemory 32mb");
    let mut client = server.client();
    for request in ["SETBIT b 4294967295 1", "BITFIELD b SET u8 0 1 SET u8 4294967288 1"] {
        assert!(client.run(request).to_string().starts_with("-OOM"), "{request}");
    }
    for offset in ["4294967289", "#9223372036854775807"] {
        let reply = client.run(&format!("BITFIELD b SET u8 {offset} 1"));
        assert_eq!(reply, "-ERR bit offset is not an integer or out of range");
    }
    assert_eq!(client.run("EXISTS b"), ":0");
}

#[test]
fn members_with_any_score_are_somewhere_on_the_map() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("ZADD g -inf a -1 b 0.5 c 1e19 d inf e");
    for point in client.run("GEOPOS g a b c d e").items() {
        let degrees = |axis: usize| point.items()[axis].to_string().parse::<f64>().unwrap().abs();
        assert!(degrees(0) <= 180.0 && degrees(1) < 85.06, "{point}");
    }
    assert_eq!(client.run("GEOHASH g a b c d e").items().len(), 5);
    assert_eq!(client.run("GEOSEARCH g FROMMEMBER c BYBOX inf inf km"), "*[c]");
}

#[test]
fn places_that_are_equally_far_keep_their_order_under_count() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(('a'..='z').map(|member| format!("GEOADD g 10 20 {member}")));
    for order in ["ASC", "DESC"] {
        assert_eq!(client.run(&format!("GEORADIUS g 10 20 1 km COUNT 3 {order}")), "*[a, b, c]");
    }
}
