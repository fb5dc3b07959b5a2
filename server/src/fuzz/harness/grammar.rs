//! Makes up requests from the usage lines in the command table, with values at the edges.

use std::sync::LazyLock;

use fastrand::Rng;

use crate::commands::Command;
use crate::commands::table::FAMILIES;
use crate::commands::usage::{self, Argument, Repeats, Shape};
use crate::config::{self, Foreign};

const MAX_WORD: usize = 20_000;
const MAX_RANGE: usize = 600;

const SMALL: &str = "0 1 1 2 2 3 5 10 -1 -1 -2";
const INTEGERS: &str = "127 128 255 512 -300 16383 16384 65536 2147483647 -2147483648 4294967295 \
    4294967296 1700000001 1700000000500 9223372036854775 9223372036854775807 9223372036854775806 \
    -9223372036854775808 -9223372036854775807 18446744073709551615 4611686018427387904";
const FLOATS: &str = "0 -0 1 2 1.5 -2.25 inf -inf nan 1e308 -1e308 5e-324 1e4932 0x1p3 1e17 0.001";
const PLACES: &str = "0 13.36 38.11 15.08 -85.05112878 85.05112878 180 -180 179.9999";
const BOUNDS: &str = "-inf +inf - + 0 1 (1 (2 300 [a (a [m5 ( [";
const IDS: &str = "* > $ - + 0 0-1 1-1 2-0 2-* 3 (1-1 (0-0 1-18446744073709551615 \
    18446744073709551615-18446744073709551615 18446744073709551615-* 9223372036854775808-0";
const TEXTS: &str =
    r#"a a b c 1 2 m1 m5 -7 "" "\r\n\x00\xff" x*70 x*9000 x*17000 ..6 ..600 m..300"#;
const PATTERNS: &str = r"* a* ?1 [a-c] [^a \ # nosort {a}* {a}hash*->a __key*__:*";
const WORDS: &str = "m km ft mi i1 u8 i64 u63 i5 #1 string zset stream normal pubsub all \
    everything default get set client|list write yes no KEA noeviction volatile-lru 4mb lib f";
pub const RULES: &str = "on off nopass >a <a ~* ~a* %R~{a}* %W~b %RW~ &* &a resetchannels resetkeys \
    reset +@all -@all +@read -@write +get -set +client|list -config|set +select|0 (~a (+get ) \
    clearselectors allkeys allchannels nocommands resetpass sanitize-payload skip-sanitize-payload \
    #ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb";
const SCRIPTS: &[&str] = &[
    "'return redis.call(unpack(ARGV))'",
    "'return {KEYS[1], 1.5, true, {ok=ARGV[1]}, {err=ARGV[2]}, {map={a=1}}, {double=ARGV[1]+0}}'",
    "'redis.setresp(3) return redis.pcall(ARGV[1], unpack(KEYS))'",
    "'return {{big_number=ARGV[1]}, {set={a=1}}, {verbatim_string={format=KEYS[1],string=ARGV[1]}}}'",
    r##""#!lua flags=no-writes\nreturn redis.error_reply(ARGV[1])""##,
];
const LIBRARY: &str = r##""#!lua name=lib\nredis.register_function('f', function(k, a) return redis.call(a[1], unpack(k)) end)""##;

pub struct Rule {
    pub command: &'static Command,
    pub group: &'static str,
    arguments: Vec<Argument>,
}

pub static COMMANDS: LazyLock<Vec<Rule>> = LazyLock::new(|| {
    let rules = FAMILIES.iter().flat_map(|family| {
        let commands = family.commands().flat_map(|it| [it].into_iter().chain(it.subcommands));
        commands.filter(|it| it.subcommands.is_empty() || it.accepts(1)).map(|command| Rule {
            command,
            group: family.group,
            arguments: usage::parse(command.syntax).unwrap(),
        })
    });
    rules.collect()
});

/// The names of all settings and flags.
pub static SETTINGS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let flags = config::flags();
    let ours = flags.get_arguments().filter_map(|flag| flag.get_long());
    ours.map(String::from)
        .chain(Foreign::all().flat_map(|it| it.names.split('|')).map(String::from))
        .collect()
});

/// The words of a typed line, where `x*9` is nine of `x`, and `m..9` the words `m0` to `m8`.
pub fn words(line: &[u8]) -> Vec<Vec<u8>> {
    crate::protocol::words(line).into_iter().flatten().flat_map(expand).collect()
}

fn expand(word: Vec<u8>) -> Vec<Vec<u8>> {
    let split = |mark: &str| {
        let (stem, count) = str::from_utf8(&word).ok()?.rsplit_once(mark)?;
        Some((stem, count.parse::<usize>().ok()?))
    };
    match (split("*"), split("..")) {
        (Some((stem, count)), _) => {
            vec![stem.repeat(count.min(MAX_WORD / stem.len().max(1))).into()]
        }
        (_, Some((stem, count))) => {
            (0..count.min(MAX_RANGE)).map(|number| format!("{stem}{number}").into()).collect()
        }
        _ => vec![word],
    }
}

pub fn one_of(words: &'static str, rng: &mut Rng) -> &'static str {
    rng.choice(words.split_whitespace().collect::<Vec<_>>()).unwrap()
}

pub fn any_word(rng: &mut Rng) -> &'static str {
    let kinds = [SMALL, INTEGERS, INTEGERS, FLOATS, BOUNDS, IDS, TEXTS, PATTERNS, WORDS];
    one_of(rng.choice(kinds).unwrap(), rng)
}

/// The keys of a family: one on one shard, and two on the other.
fn key(group: &str, rng: &mut Rng) -> String {
    const TYPED: &str = "string hash list set sorted-set stream hyperloglog geo";
    let is_own = TYPED.split(' ').any(|it| it == group) && rng.u8(..10) > 0;
    let group = match group {
        "bitmap" => "string",
        _ if is_own => group,
        _ => one_of(TYPED, rng),
    };
    format!("{}{group}", one_of("{a} {a} {b} {b} {c}", rng))
}

impl Rule {
    pub fn request(&self, rng: &mut Rng) -> String {
        let mut words = vec![self.command.name.replace('|', " ")];
        self.arguments.iter().for_each(|argument| self.add(argument, &mut words, rng));
        words.join(" ")
    }

    fn add(&self, argument: &Argument, words: &mut Vec<String>, rng: &mut Rng) {
        if argument.is_optional && rng.u8(..5) < 3 {
            return;
        }
        for round in 0..if argument.repeats == Repeats::Never { 1 } else { rng.u8(1..3) } {
            if round == 0 || argument.repeats == Repeats::WithToken {
                words.extend(argument.token.map(String::from));
            }
            match &argument.shape {
                Shape::Bare => {}
                Shape::Value(name) => words.push(self.value(name, rng)),
                Shape::OneOf(choices) => self.add(rng.choice(choices).unwrap(), words, rng),
                Shape::Block(parts) => parts.iter().for_each(|it| self.add(it, words, rng)),
            }
        }
    }

    fn value(&self, name: &str, rng: &mut Rng) -> String {
        let words = match name {
            _ if rng.u8(..12) == 0 => return any_word(rng).into(),
            "key" | "key1" | "key2" | "newkey" | "source" | "destination" => {
                return key(self.group, rng);
            }
            "script" => return rng.choice(SCRIPTS).unwrap().to_string(),
            "code" => return LIBRARY.into(),
            "parameter" => return rng.choice(&*SETTINGS).unwrap().clone(),
            "value" if self.group == "server" => return any_word(rng).into(),
            "numkeys" => "1 2",
            "group" => "readers readers idle",
            "consumer" | "username" => "ann bob",
            "rule" => RULES,
            "pattern" | "prefix" => PATTERNS,
            "longitude" | "latitude" => PLACES,
            "score" | "weight" | "increment" | "radius" | "width" | "height" | "timeout" => FLOATS,
            "min" | "max" => BOUNDS,
            "id" | "start" | "end" | "last-id" | "max-deleted-id" if self.group == "stream" => IDS,
            "member" | "value" | "field" | "element" | "pivot" | "message" | "password"
            | "channel" | "shardchannel" => TEXTS,
            "unit" if self.group == "geo" => "m km ft mi",
            "type" if self.group == "bitmap" => "i1 u8 i64 u63 i5",
            "arg" | "command" | "type" | "name" | "section" | "function" | "library" => WORDS,
            _ if rng.u8(..3) == 0 => INTEGERS,
            _ => SMALL,
        };
        one_of(words, rng).into()
    }
}
