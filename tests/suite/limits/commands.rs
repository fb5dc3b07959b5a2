//! The limits of single commands, and on the text that is kept of them.

use super::subject::{Subject, text, whole_or_cut};
use super::{GIB, KIB, Limit, MIB};

const OUT_OF_RANGE: &str = "-ERR value is out of range";
const NOT_A_FLOAT: &str = "-ERR value is not a valid float";
const ROOM_FOR_A_GIB: &str = "--shards 1 --maxmemory 1500mb";

pub const LIMITS: &[Limit] = &[
    Limit::new("Databases, by default", 16, |it, n| it.run(&format!("SELECT {}", n - 1)))
        .gives("+OK", "-ERR DB index is out of range"),
    Limit::new("Picks with repeats", 8 * MIB, |it, n| picks(it, n, 1))
        .gives("*8388608", OUT_OF_RANGE)
        .costly(),
    Limit::new("The bytes of those picks", 256 * MIB, |it, n| picks(it, n / KIB, KIB))
        .gives("*262143", OUT_OF_RANGE)
        .margin(KIB)
        .costly(),
    Limit::new("`LCS`", 128 * MIB, lcs).gives(":8191", "-ERR Insufficient memory").costly(),
    Limit::new("The names and values of a stream's", GIB, stream_entry)
        .gives("-0\r\n", "-ERR Elements are too large to be stored")
        .flags(ROOM_FOR_A_GIB)
        .costly(),
    Limit::new("A `DUMP` payload", GIB, dump)
        .gives("$10737", "-ERR value is too large to dump")
        .margin(16 * KIB)
        .flags(ROOM_FOR_A_GIB)
        .costly(),
    Limit::new("Characters of a number", 5119, |it, n| {
        it.call(["INCRBYFLOAT", "f", &padded("7", n)])
    })
    .gives("\r\n7\r\n", NOT_A_FLOAT),
    Limit::new("Characters of a score", 5120, |it, n| {
        it.call(["ZINCRBY", "z", &format!("0x{}", padded("f", n - 2)), "member"])
    })
    .gives("\r\n15\r\n", NOT_A_FLOAT),
    Limit::new("Characters of a stream's id", 127, |it, n| {
        it.call(["XADD", "s", &padded("1-1", n), "f", "v"])
    })
    .gives("\r\n1-1\r\n", "-ERR Invalid stream ID"),
    Limit::new("An argument that an error", 64 * KIB, |it, n| {
        whole_or_cut(&it.client().call(["CLIENT", "SETINFO", &text(n), "v"]).to_string(), n)
    })
    .gives("whole", "cut to 65536"),
    Limit::new("A name in `ACL LOG`", KIB, |it, n| {
        it.call(["AUTH", &text(n), "wrong"]);
        whole_or_cut(&it.client().run("ACL LOG 1").to_string(), n)
    })
    .gives("whole", "cut to 1024"),
    Limit::new("Words of a request in `SLOWLOG`", 32, |it, n| slow_entry(it, &" k".repeat(n - 2)))
        .gives("k, k]", "k, ... (2 more arguments)]"),
    Limit::new("One such word", 128, |it, n| slow_entry(it, &format!(" {}", text(n))))
        .gives("xx]", "xx... (1 more bytes)]"),
    Limit::new("Codes in `INFO errorstats`", 128, error_codes)
        .gives("all", "only 128")
        .flags("--shards 1"),
];

fn padded(number: &str, len: usize) -> String {
    "0".repeat(len - number.len()) + number
}

fn picks(subject: &Subject, count: usize, len: usize) -> String {
    subject.call(["SADD", "s", &text(len)]);
    subject.run(&format!("SRANDMEMBER s -{count}"))
}

fn lcs(subject: &Subject, pairs: usize) -> String {
    subject.call(["MSET", "a", &text(8191), "b", &text(pairs.div_ceil(8192) - 1)]);
    subject.run("LCS a b LEN")
}

fn stream_entry(subject: &Subject, len: usize) -> String {
    let half = text(512 * MIB);
    subject.run("DEL s");
    subject.call(["XADD", "s", "*", &half, &half, "", &half[..len - GIB]])
}

fn dump(subject: &Subject, len: usize) -> String {
    let (mut client, element) = (subject.client(), text(MIB));
    client.run("DEL l");
    (0..1023).for_each(|_| _ = client.call(["RPUSH", "l", &element]));
    assert_eq!(client.call(["RPUSH", "l", &text(len - 1023 * MIB)]), ":1024");
    subject.run("DUMP l")
}

fn slow_entry(subject: &Subject, members: &str) -> String {
    let mut client = subject.client();
    client.run("CONFIG SET slowlog-log-slower-than 0");
    client.run(&format!("SADD s{members}"));
    let entry = client.run("SLOWLOG GET 1").to_string();
    client.run("CONFIG SET slowlog-log-slower-than -1");
    entry
}

fn error_codes(subject: &Subject, count: usize) -> String {
    let mut client = subject.client();
    client.run("CONFIG RESETSTAT");
    let fail = |n| format!("return redis.error_reply('CODE{n} of a test')");
    (0..count).for_each(|n| _ = client.call(["EVAL", &fail(n), "0"]));
    assert_eq!(client.info("total_error_replies"), count);
    let shown = client.run("INFO errorstats").to_string().matches("errorstat_CODE").count();
    if shown == count { "all".into() } else { format!("only {shown}") }
}
