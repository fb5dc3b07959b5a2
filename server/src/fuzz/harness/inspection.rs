//! Puts a stored value to use, wherever it has come from.

use super::{Connection, Frame};

/// For each type: the request that gives the whole value, and others that read and change it. `%` is
/// the key.
const USES: &[(&str, &str, &str)] = &[
    ("string", "GET %", "PFCOUNT %;PFADD % a;INCRBYFLOAT % 1;BITCOUNT %;APPEND % a;TTL %"),
    ("hash", "HGETALL %", "HRANDFIELD % -3;HSCAN % 0;HINCRBY % a 1;HSET % b c;HDEL % a 1"),
    ("list", "LRANGE % 0 -1", "LINDEX % -1;LSET % 0 a;LREM % -1 a;RPUSH % b;LTRIM % 1 -1;RPOP % 2"),
    ("set", "SMEMBERS %", "SRANDMEMBER % -3;SINTER % %;SADD % 1;SADD % a;SREM % 2;SPOP % 2"),
    (
        "zset",
        "ZRANGE % 0 -1 WITHSCORES",
        "ZREVRANGEBYSCORE % +inf 1;ZRANGEBYLEX % - +;ZRANK % a;ZINCRBY % 1 a;ZUNION 2 % %;\
        GEOSEARCH % FROMLONLAT 0 0 BYRADIUS 30000 km ASC;ZREMRANGEBYRANK % 0 0;ZPOPMAX % 2",
    ),
    (
        "stream",
        "XRANGE % - +",
        "XINFO STREAM % FULL;XINFO GROUPS %;XINFO CONSUMERS % readers;XREVRANGE % + -;\
        XPENDING % readers;XPENDING % readers IDLE 1 - + 9;XREADGROUP GROUP readers ann STREAMS % 0;\
        XREADGROUP GROUP readers ann COUNT 2 STREAMS % >;XAUTOCLAIM % readers bob 0 0;\
        XCLAIM % readers ann 0 1-1 2-0 FORCE;XACK % readers 1-1;XADD % * f v;XDEL % 2-0;\
        XTRIM % MINID 2-1;XTRIM % MAXLEN ~ 1;XINFO GROUPS %;XGROUP DELCONSUMER % readers ann",
    ),
];

pub fn keys(client: &mut Connection<'_>) -> Vec<Vec<u8>> {
    client.ask(&[b"KEYS", b"*"]).items.into_iter().map(|key| key.text).collect()
}

fn ask(client: &mut Connection<'_>, request: &str, key: &[u8]) -> Frame {
    let words = request.split(' ').map(|word| if word == "%" { key } else { word.as_bytes() });
    client.ask(&words.collect::<Vec<_>>())
}

fn uses(client: &mut Connection<'_>, key: &[u8]) -> Option<(&'static str, &'static str)> {
    let kind = client.ask(&[b"TYPE", key]).text;
    USES.iter().find(|it| it.0.as_bytes() == kind).map(|&(_, whole, others)| (whole, others))
}

pub fn exercise(client: &mut Connection<'_>, key: &[u8]) {
    if let Some((whole, others)) = uses(client, key) {
        for request in [whole, "DUMP %"].into_iter().chain(others.split(';')).chain([whole]) {
            ask(client, request, key);
        }
    }
}

/// What DUMP gives must restore, to the same value. Otherwise a snapshot would not load either.
pub fn check_round_trip(client: &mut Connection<'_>, key: &[u8]) {
    let Some((whole, _)) = uses(client, key) else { return };
    let (before, payload) = (ask(client, whole, key), client.ask(&[b"DUMP", key]));
    // ACLs, a lack of memory or an eviction may be in the way.
    if before.is_error() || payload.kind != b'$' || payload.text == b"-1" {
        return;
    }
    let is_empty = before.kind == b'*' && before.items.is_empty();
    assert!(!is_empty || whole.starts_with('X'), "{} is empty", key.escape_ascii());
    let restored = client.ask(&[b"RESTORE", key, b"0", &payload.text, b"REPLACE"]);
    assert!(!restored.text.starts_with(b"ERR"), "{before:?} does not restore: {restored:?}");
    let [before, after] = [before, ask(client, whole, key)].map(|mut value| {
        if whole.starts_with(['H', 'S']) {
            value.items.sort();
        }
        // A sorted set is packed while it is being built, and then has no sign for a zero.
        value.items.iter_mut().filter(|it| it.text == b"-0").for_each(|it| it.text = "0".into());
        value
    });
    assert!(restored.is_error() || before == after, "{before:?} has become {after:?}");
}
