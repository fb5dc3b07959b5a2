//! A byte that picks one of Lua's libraries, and what that is to read. What it has read can be
//! written and read again.

use crate::clients::Door;
use crate::fuzz::harness::{Connection, Rig};
use crate::fuzz::{Target, splice_word};

pub const TARGET: Target =
    Target { name: "lua", check, seeds, mutate: |it, rng| splice_word(it, rng, WORDS) };

/// Each returns 0 if a round trip fails.
const SCRIPTS: [&str; 3] = [
    "local value = cjson.decode(ARGV[1])
    if not pcall(cjson.decode, cjson.encode(value)) then return 0 end
    return {value}",
    "local values = {cmsgpack.unpack(ARGV[1])}
    pcall(cmsgpack.unpack_limit, ARGV[1], 2, ARGV[1]:byte(-1))
    local is_read, cause = pcall(cmsgpack.unpack, cmsgpack.pack(values))
    -- As in Redis, a table that lies too deep is packed as nil, even if it is a key.
    if not is_read and not cause:find('index is nil') then return 0 end
    return {cjson.encode(values)}",
    "local format, data = ARGV[1]:match('([^\\n]*)\\n(.*)')
    pcall(struct.size, format)
    pcall(bit.tohex, data, #format - 9)
    local values = {struct.unpack(format, data)}
    return {struct.pack(format, unpack(values))}",
];

const WORDS: &[&[u8]] = &[
    b"[[[[",
    b"{\"a\":",
    b"\\u0000",
    b"\\ud83d\\ude00",
    b"1e999",
    b"-0x1p3",
    b"null",
    b"nan",
    b"\xdd\xff\xff\xff\xff",
    b"\xdb\x7f\xff\xff\xff",
    b"\x81\xc0",
    b"\xcb\x7f\xf8\0\0\0\0\0\0",
    b"\x91\x91\x91\x91",
    b"c0",
    b"!8",
    b"i16",
    b"I9",
    b"2147483647",
];

fn check(input: &[u8]) {
    let Some((&library, text)) = input.split_first() else { return };
    let script = SCRIPTS[usize::from(library) % SCRIPTS.len()].as_bytes();
    let reply = Connection::open(Rig::shared(), 0, Door::Redis).ask(&[b"EVAL", script, b"0", text]);
    assert_ne!(reply.kind, b':', "what was written cannot be read");
}

fn seeds() -> Vec<Vec<u8>> {
    let seeds: [&[u8]; _] = [
        b"\0{\"a\": [1, -2.5e3, true, null], \"\\u00e9\\n\": {\"ok\": \"b\"}}",
        b"\x01\x82\xa1a\x93\x01\xd1\xff\0\xca\0\0\x80\x3f\x02\xc3\xc4\x01b",
        b"\x02>!4bHi3<Bc0sfdx\n0123456789\x01abc\0abcdefghijklmnopqrstuvwxyz",
    ];
    seeds.map(Vec::from).into()
}
