//! The limits of Lua scripts and functions.

use super::subject::{Subject, text, whole_or_cut};
use super::{KIB, Limit, MIB};

const NEST: &str = "local t = 7 for _ = 1, n do t = {t} end";
const TIMEOUT: &str = "FUNCTION LOAD timeout";

pub const LIMITS: &[Limit] = &[
    Limit::new("Memory of a running script", 256 * MIB, |it, n| {
        eval(it, n, "local t, s = {}, ('x'):rep(2^16) for i = 1, n / 2^16 do t[i] = s .. i end return 7")
    })
        .gives(":7", "limit of 256 MiB of Lua memory")
        .margin(4 * MIB)
        .costly(),
    Limit::new("Memory that stays alive", 64 * MIB, kept_alive)
        .gives(":1", ":0")
        .margin(4 * MIB)
        .costly(),
    Limit::new("One command from a script", 256 * MIB, |it, n| {
        eval(it, n, "local k = ('x'):rep(2^25) return redis.call('del', k, k, k, k, k, k, k, k:sub(1, n - 7 * 2^25 - 3))")
    })
    .gives(":0", "A command from a script is limited to 256 MiB")
    .costly(),
    Limit::new("A script's reply", 256 * MIB, |it, n| {
        eval(it, n, "local t, s = {}, ('x'):rep(2^10 - 32) for i = 1, n / 2^10 do t[i] = s end return t")
    })
    .gives("*262143", "-ERR The reply of a script is limited to 256 MiB")
    .margin(KIB)
    .costly(),
    Limit::new("Tables nested in a reply", 1000, |it, n| eval(it, n, &format!("{NEST} return t")))
        .gives(":7", "-ERR reached lua stack limit"),
    Limit::new("Tables nested for", 16, |it, n| {
        eval(it, n, &format!("{NEST} return cmsgpack.pack(t):byte(-1)"))
    })
    .gives(":7", ":192"),
    Limit::new("Nested Lua calls", 16_384, |it, n| {
        eval(it, n, "local function f(n) return n == 0 and 7 or f(n - 1) + 0 end return f(n)")
    })
    .gives(":7", "stack overflow")
    .margin(10),
    Limit::new("Nested `pcall`s", 200, |it, n| {
        eval(it, n, "local function f(n) return n == 0 and 7 or select(2, pcall(f, n - 1)) end return f(n)")
    })
    .gives(":7", "C stack overflow")
    .margin(10),
    Limit::new("Results of `unpack`", 8000, |it, n| eval(it, n, "return select('#', unpack({}, 1, n))"))
        .gives(":7990", "too many results to unpack")
        .margin(10),
    Limit::new("`?`, `*`", 1000, |it, n| eval(it, n, "return #('a'):rep(n):match(('a?'):rep(n))"))
        .gives(":1000", "pattern too complex"),
    Limit::new("The `#!` line", 64 * KIB, |it, n| {
        it.call(["EVAL", &format!("#!lua{}\nreturn 7", " ".repeat(n - 6)), "0"])
    })
    .gives(":7", "-ERR Invalid script shebang"),
    Limit::new("Cached scripts", 32 * MIB, cached_scripts)
        .gives("cached", "-ERR The script cache is limited to 32 MiB")
        .costly(),
    Limit::new("Libraries", 32 * MIB, libraries)
        .gives("$2\r\nl1", "-ERR Function libraries are limited to 32 MiB in all")
        .costly(),
    Limit::new("Time for `FUNCTION LOAD`", 500, |it, n| {
        timed(n, || it.call(["FUNCTION", "LOAD", ENDLESS]))
    })
    .gives("it had not ended", TIMEOUT)
    .margin(200)
    .costly(),
    Limit::new("The same for a whole `FUNCTION RESTORE`", 5000, |it, n| {
        timed(n, || it.call([&b"FUNCTION"[..], b"RESTORE", &payload(ENDLESS)]))
    })
    .gives("it had not ended", TIMEOUT)
    .margin(500)
    .costly(),
    Limit::new("The text of a script's error", MIB, |it, n| {
        let reply = it.client().call(["EVAL", "error(ARGV[1], 0)", "0", &text(n)]);
        whole_or_cut(&reply.to_string(), n)
    })
    .gives("whole", "cut to 10485")
    .margin(8),
    Limit::new("A line of `redis.log`", 4 * KIB, |it, n| {
        eval(it, n, "redis.log(redis.LOG_WARNING, ('x'):rep(n - #'script: '))");
        whole_or_cut(&it.log(), n - "script: ".len())
    })
    .gives("whole", "cut to 4088"),
];

const ENDLESS: &str = "#!lua name=endless\nwhile true do end";

fn eval(subject: &Subject, n: usize, script: &str) -> String {
    subject.call(["EVAL", &format!("local n = {n} {script}"), "0"])
}

/// Whether the next script finds the memory still in use.
fn kept_alive(subject: &Subject, len: usize) -> String {
    let mut client = subject.client();
    client.run("SCRIPT FLUSH");
    client.run(&format!("SETRANGE large {len} x"));
    client.call(["EVAL", "setfenv(1, {redis.call('get', 'large')})", "0"]);
    client.call(["EVAL", "return collectgarbage('count') > 1024 and 1 or 0", "0"]).to_string()
}

fn cached_scripts(subject: &Subject, size: usize) -> String {
    let mut client = subject.client();
    client.run("SCRIPT FLUSH");
    let mut load = |size: usize| {
        let reply = client.call(["SCRIPT", "LOAD", &format!("--{}", text(size - 514))]).to_string();
        if reply.len() == 40 { "cached".into() } else { reply }
    };
    load(24 * MIB);
    load(size - 24 * MIB)
}

fn libraries(subject: &Subject, size: usize) -> String {
    let load = |n: usize, size: usize| {
        let code = format!("#!lua name=l{n}\nredis.register_function('f{n}', function() end) --");
        let padding = text(size - code.len() - KIB - "f0".len());
        subject.call(["FUNCTION", "LOAD", &(code + &padding)])
    };
    subject.run("FUNCTION FLUSH");
    load(0, 16 * MIB);
    load(1, size - 16 * MIB)
}

/// The outcome, if it comes within so many milliseconds.
fn timed(millis: usize, action: impl FnOnce() -> String) -> String {
    let (started, outcome) = (std::time::Instant::now(), action());
    if started.elapsed().as_millis() < millis as u128 { outcome } else { "it had not ended".into() }
}

/// What FUNCTION DUMP would give for a short library.
fn payload(code: &str) -> Vec<u8> {
    let body = [&[245, code.len() as u8], code.as_bytes(), &[10, 0]].concat();
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&body);
    [body, checksum.to_le_bytes().into()].concat()
}
