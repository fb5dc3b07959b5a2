//! Three clients on two shards. Each request gets one well-formed reply, and each key that is left
//! survives DUMP and RESTORE. An input has these lines.
//!
//! | Line | Meaning |
//! | --- | --- |
//! | A request | Joins the pipeline. It is read by [`grammar::words`] |
//! | `@1` | Sends the pipeline, and turns to client 1. So does any event |
//! | `!tick`, `!wait` | A millisecond passes, or a minute |
//! | `!evict` | Each shard evicts a little |
//! | `!tier`, `!cluster`, `!small` | As the first line: flags for the server |

use std::sync::Arc;

use fastrand::Rng;

use crate::clients::Door;
use crate::fuzz::Target;
use crate::fuzz::harness::grammar::{self, COMMANDS};
use crate::fuzz::harness::{Connection, Frame, Rig, Scratch, inspection};
use crate::protocol::{self, Requests};

pub const TARGET: Target = Target { name: "commands", check, seeds, mutate };

const EVENTS: &str = "@0 @1 @2 @0 @1 !tick !wait !evict multi exec exec";

/// Values of each family to start from.
const VALUES: &[(&str, &str)] = &[
    ("string", "mset {a}string 10 {b}string x*17000\nset {c}string abc px 500"),
    ("bitmap", "mset {a}string abc {b}string x*9000"),
    ("hash", "hset {a}hash a 1 b x\nhset {b}hash m..300"),
    ("list", "rpush {a}list a b 1 a\nrpush {b}list ..600\n@1\nblpop {c}list 1\n@0"),
    ("set", "sadd {a}set 1 2\nsadd {b}set m..300 1\nsadd {c}set a"),
    ("sorted-set", "zadd {a}sorted-set 1 a 2 b\nzadd {b}sorted-set ..600"),
    ("geo", "geoadd {a}geo 13.36 38.11 a 15.08 38.11 b\ngeoadd {b}geo 180 85 a"),
    ("hyperloglog", "pfadd {a}hyperloglog a\npfadd {b}hyperloglog ..600 m..600 n..600 o..600"),
    (
        "stream",
        "xadd {a}stream 1-1 a 1\nxadd {a}stream 2-0 b 2\nxgroup create {a}stream readers 0\n\
        xreadgroup group readers ann count 1 streams {a}stream >",
    ),
    ("generic", "set {a}string 1\nrpush {b}list 2 1\nsadd {a}set a\nhset {a}hash a 1"),
    ("pubsub", "config set notify-keyspace-events KEA\n@1\nhello 3\npsubscribe *\n@2\nmonitor\n@0"),
    ("connection", "hello 3\nclient tracking on\nget {a}string\n@1\nset {a}string 1"),
    (
        "transactions",
        "watch {a}string {b}string\nmulti\nincr {a}string\nrename {a}string {b}string",
    ),
];

struct Client<'a> {
    connection: Connection<'a>,
    /// How many requests it has run, unless some have no reply or several.
    requests: Option<usize>,
}

fn check(input: &[u8]) {
    let flags = match input.split(|&byte| byte == b'\n').next() {
        Some(b"!tier") => "--ssd-size 2mb",
        Some(b"!cluster") => "--cluster-enabled yes",
        Some(b"!small") => "--maxmemory 2mb --miss-filter-bits 12 --stream-node-max-entries 2",
        _ => "",
    };
    let folder = Scratch::new();
    let rig = Rig::start(2, flags, &folder).unwrap();
    let door = |core| if rig.server.cluster.is_some() { Door::Node(core) } else { Door::Redis };
    let mut clients = [0, 1, 0].map(|core| Client {
        connection: Connection::open(&rig, core, door(core)),
        requests: Some(0),
    });
    play(&rig, &mut clients, input);
    clients.into_iter().for_each(Client::check_replies);

    let mut inspector = Connection::open(&rig, 1, door(1));
    for key in inspection::keys(&mut inspector).iter().take(8) {
        inspection::check_round_trip(&mut inspector, key);
    }
    rig.with_shards(|_, shard| assert!(shard.tier_stats().is_none_or(|it| it.errors == 0)));
}

fn play(rig: &Rig, clients: &mut [Client<'_>], input: &[u8]) {
    let (mut current, mut pipeline) = (0, Requests::default());
    for line in input.split(|&byte| byte == b'\n') {
        if !matches!(line, [b'@' | b'!', ..]) {
            let words = grammar::words(line);
            if is_safe(&words) {
                clients[current].requests.take_if(|_| has_odd_replies(&words));
                pipeline.append(words.iter().map(Vec::as_slice));
            }
            continue;
        }
        clients[current].send(std::mem::take(&mut pipeline));
        match line {
            [b'@', number] => current = usize::from(*number) % clients.len(),
            b"!tick" => rig.wait(1),
            b"!wait" => rig.wait(60_000),
            b"!evict" => rig.with_shards(|_, shard| shard.squeeze()),
            _ => {}
        }
    }
    clients[current].send(pipeline);
}

impl Client<'_> {
    fn send(&mut self, pipeline: Requests) {
        let count = self.connection.run(&Arc::new(pipeline));
        self.requests = self.requests.map(|before| before + count);
    }

    fn check_replies(mut self) {
        let is_answered = self.connection.is_ready();
        let frames = Frame::read_all(&self.connection.take_output());
        let replies = frames.iter().filter(|frame| frame.kind != b'>').count();
        assert!(!is_answered || self.requests.is_none_or(|it| it == replies), "{frames:?}");
    }
}

fn mentions(words: &[Vec<u8>], names: &str) -> bool {
    let is_named =
        |word: &Vec<u8>| names.split(' ').any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
    words.iter().take(12).any(is_named)
}

/// Saving needs a thread, the limit on clients is the process's, and a huge sample is only slow.
/// DEBUG is off, there are no files of users or for TLS, and nobody listens to SHUTDOWN.
fn is_safe(words: &[Vec<u8>]) -> bool {
    let is_huge = |word: &Vec<u8>| matches!(protocol::integer(word), Some(..-20_000));
    let is_slow =
        mentions(words, "srandmember hrandfield zrandmember") && words.iter().any(is_huge);
    // The limits on packed values hold for the process, and so for other tests.
    let is_shared = cfg!(test) && words.iter().any(|it| it.windows(5).any(|it| it == b"-max-"));
    !is_slow
        && !is_shared
        && !mentions(&words[..words.len().min(1)], "save bgsave")
        && !mentions(words, "maxclients")
}

fn has_odd_replies(words: &[Vec<u8>]) -> bool {
    let names =
        "subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe monitor reply";
    mentions(words, names)
}

fn seeds() -> Vec<Vec<u8>> {
    let (mut rng, mut seeds) = (Rng::with_seed(1), Vec::new());
    for family in COMMANDS.chunk_by(|a, b| a.group == b.group) {
        let values = VALUES.iter().find(|it| it.0 == family[0].group).map_or("", |it| it.1);
        for (rules, mode) in
            family.chunks(8).zip(["", "!tier", "!small", "!cluster"].iter().cycle())
        {
            let requests: Vec<_> = rules.iter().map(|rule| rule.request(&mut rng)).collect();
            let eviction = if *mode == "!tier" { "!evict\n!evict\n" } else { "" };
            seeds.push(format!("{mode}\n{values}\n{eviction}{}", requests.join("\n")).into());
        }
    }
    seeds
}

fn mutate(input: &mut Vec<u8>, rng: &mut Rng) {
    let mut lines: Vec<_> = input.split(|&byte| byte == b'\n').map(Vec::from).collect();
    let (at, place) = (rng.usize(..lines.len()), rng.usize(1..=lines.len()));
    match rng.u8(..16) {
        0 => lines.insert(place, grammar::one_of(EVENTS, rng).into()),
        1 => lines[0] = grammar::one_of("!tier !small !cluster @0", rng).into(),
        2 => drop(lines.remove(at)),
        3 => lines.insert(place, lines[at].clone()),
        4 => lines.insert(place, rng.choice(VALUES).unwrap().1.into()),
        5 => lines[at] = [b"eval 'return redis.call(unpack(ARGV))' 0 ", &lines[at][..]].concat(),
        6..9 => {
            let mut words: Vec<_> = lines[at].split(|&byte| byte == b' ').collect();
            let replaced = rng.usize(1..=words.len());
            words.splice(
                replaced..words.len().min(replaced + 1),
                [grammar::any_word(rng).as_bytes()],
            );
            lines[at] = words.join(&b' ');
        }
        _ => lines.insert(place, request_near(&lines[at], rng).into()),
    }
    *input = lines.join(&b'\n');
}

/// Mostly of the same family as `line`, whose keys it then meets.
fn request_near(line: &[u8], rng: &mut Rng) -> String {
    let name = line.split(|&byte| byte == b' ').next();
    let near =
        COMMANDS.iter().find(|it| it.command.name.split('|').next().map(str::as_bytes) == name);
    let near = near.filter(|_| rng.u8(..4) > 0);
    let rules = COMMANDS.iter().filter(|it| near.is_none_or(|near| near.group == it.group));
    rng.choice(rules.collect::<Vec<_>>()).unwrap().request(rng)
}
