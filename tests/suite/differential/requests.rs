//! Seeded random requests, right and wrong. A new command joins by adding a template.

use fastrand::Rng;

pub type Request = Vec<Vec<u8>>;

/// `;` separates requests, and `a|b` is either. `word?` may be left out and `word*` repeated.
/// A comma joins words that go together. `$name` is drawn by [`Generator::draw`].
const TEMPLATES: &[(u32, &str)] = &[
    (12, "GET|STRLEN|TYPE|GETDEL $key"),
    (12, "SET $key $value NX|XX|GET|KEEPTTL|EX,$seconds|PX,$millis|EXAT,$at|PXAT,$atms*"),
    (4, "SET $key $value|$int|$float"),
    // Redis counts a key that is stored with a past deadline until it is next looked at.
    (1, "SET $key $value EXAT|PXAT 1 GET?; EXISTS $same"),
    (4, "SETNX|GETSET|APPEND $key $value|$int"),
    (2, "SETEX,$key,$seconds|PSETEX,$key,$millis $value"),
    (3, "GETEX $key PERSIST|EX,$seconds|PX,$millis|EXAT,$at|PXAT,$atms|EXAT,1*"),
    (4, "MGET|EXISTS|TOUCH $key $key*"),
    (4, "MSET|MSETNX $key $value $key,$value*"),
    (2, "SETRANGE $key $offset $value"),
    (3, "GETRANGE|SUBSTR $key $int $int"),
    (3, "INCR|DECR $key"),
    (3, "INCRBY|DECRBY $key $int"),
    (4, "INCRBYFLOAT $key $float|$int"),
    (2, "MSET a $letters b $letters; LCS a|b|none a|b LEN|IDX|WITHMATCHLEN|MINMATCHLEN,$int*"),
    (3, "DEL|UNLINK $key $key*"),
    (4, "RENAME|RENAMENX $key $key"),
    (3, "COPY $key $key REPLACE|DB,$db*"),
    (2, "MOVE $key $db"),
    (
        6,
        "EXPIRE,$key,$seconds|PEXPIRE,$key,$millis|EXPIREAT,$key,$at|PEXPIREAT,$key,$atms NX|XX|GT|LT*",
    ),
    (6, "TTL|PTTL|EXPIRETIME|PEXPIRETIME|PERSIST $key"),
    (2, "KEYS $pattern"),
    (1, "SCAN 0 COUNT 1000 MATCH,$pattern|TYPE,string|TYPE,hash|COUNT,0*"),
    (1, "DBSIZE|RANDOMKEY|TIME"),
    (1, "SELECT,$db|SWAPDB,$db,$db"),
    (1, "PING|ECHO $value?"),
    (1, "CLIENT GETNAME|SETNAME,$key|ID"),
    (1, "CONFIG GET databases|appendonly|save|DataBase?|proto-max-*|nothing"),
    (1, "COMMAND GETKEYS MSET|GET|RENAME|DEL|LCS $key $key?"),
    (1, "$junk $value*"),
];

/// Drawn once in a while, since they undo much of what came before.
const RARE: &[&str] = &[
    "FLUSHDB|FLUSHALL ASYNC|SYNC?",
    "HELLO 2|3|3|4? AUTH,default,secret|AUTH,nobody,secret?",
    "HELLO 2|3 SETNAME,name?",
    "RESET",
    "SHUTDOWN ABORT|SAVE,NOSAVE|ABORT,NOW",
];

const INTEGERS: &str = "0 1 -1 2 -2 3 5 -7 10 100 -100 20000 9223372036854775807 \
    -9223372036854775808 9223372036854775806 9223372036854775808 007 +1 -0";
const FLOATS: &str = "0.1 -0.1 1.5 3.0e3 1e-5 .5 5. 1e17 1.23456789012345678901 -1e300 1e4932 1e-4940 \
    0x1.8p3 inf -Infinity nan 1e 1e99999";
const PATTERNS: &str = "* ** k* k? k[1-3] k[^2]* *1 {t}* \\{t\\}? k[ k[3-1] *[\\]] ?* K* k\\";
/// None is a small positive number, which as a time to live would race with the clock.
const JUNK: &[&[u8]] = &[b"", b"junk", b"-1", b"0", b"1.5", b" 1", b"a\r\nb", b"\xff\xfe", b"it's"];
const BAD_TIMES: &str = "0 -1 -9223372036854775808 9223372036854775807 x";

pub struct Generator {
    pub rng: Rng,
    last_key: Vec<u8>,
    durations: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), last_key: Vec::new(), durations: 0 }
    }

    pub fn requests(&mut self) -> Vec<Request> {
        if self.rng.u32(..150) == 0 {
            let template = self.pick(RARE.iter().copied());
            return vec![self.expand(template)];
        }
        let weighted = TEMPLATES.iter().flat_map(|&(weight, text)| (0..weight).map(move |_| text));
        let template = self.pick(weighted);
        let mut requests: Vec<_> = template.split("; ").map(|it| self.expand(it)).collect();
        if let [request] = &mut requests[..] {
            self.maybe_spoil(request);
        }
        requests
    }

    fn pick<T>(&mut self, choices: impl Iterator<Item = T>) -> T {
        self.rng.choice(choices.collect::<Vec<_>>()).unwrap()
    }

    fn expand(&mut self, template: &str) -> Request {
        let mut request = Vec::new();
        for part in template.split(' ') {
            let (part, times) = match (part.strip_suffix('?'), part.strip_suffix('*')) {
                (Some(part), _) => (part, self.rng.u32(..2)),
                (_, Some(part)) => (part, self.rng.u32(..4).saturating_sub(self.rng.u32(..2))),
                _ => (part, 1),
            };
            for _ in 0..times {
                request.extend(self.pick(part.split('|')).split(',').map(|word| self.draw(word)));
            }
        }
        request
    }

    fn maybe_spoil(&mut self, request: &mut Request) {
        let (position, junk) = (self.rng.usize(..request.len()), self.draw("$junk"));
        match self.rng.u32(..40) {
            // Without its count a scan could stop anywhere, and a bare COMMAND lists the table.
            _ if matches!(&request[0].to_ascii_lowercase()[..], b"scan" | b"command") => {}
            0 => request.truncate(position + 1),
            1 => request.push(junk),
            2 => request[position] = junk,
            _ => {}
        }
    }

    fn draw(&mut self, word: &str) -> Vec<u8> {
        let text = match word {
            "$key" => {
                self.last_key = self.key();
                return self.last_key.clone();
            }
            "$same" => return self.last_key.clone(),
            "$value" => return self.value(),
            "$junk" => return self.pick(JUNK.iter()).to_vec(),
            "$letters" => (0..self.rng.u32(..30)).map(|_| self.rng.char('a'..='d')).collect(),
            "$int" => self.pick(INTEGERS.split(' ')).into(),
            "$float" => self.pick(FLOATS.split(' ')).into(),
            "$pattern" => self.pick(PATTERNS.split(' ')).into(),
            "$offset" => {
                self.pick("0 1 5 300 17000 -1 536870912 9223372036854775807".split(' ')).into()
            }
            "$db" => self.pick("0 0 1 1 15 16 -1".split(' ')).into(),
            "$seconds" | "$millis" | "$at" | "$atms" => self.time(word),
            _ if self.rng.u32(..4) == 0 => word.to_lowercase(),
            _ => word.into(),
        };
        text.into_bytes()
    }

    fn key(&mut self) -> Vec<u8> {
        match self.rng.u32(..20) {
            0 => self.pick([&b""[..], b"\xff\r\n k", b"{}k", b"k]"].into_iter()).to_vec(),
            1 => vec![b'L'; self.pick([254, 255, 256, 20_000].into_iter())],
            2..5 => format!("{{t}}{}", self.rng.u32(..3)).into(),
            _ => format!("k{}", self.rng.u32(..12)).into(),
        }
    }

    /// Lengths lie on both sides of the largest item that a segment takes.
    fn value(&mut self) -> Vec<u8> {
        let len = match self.rng.u32(..40) {
            0 => self.rng.usize(8_150..8_200),
            1 => self.rng.usize(..70_000),
            _ => self.rng.usize(..20),
        };
        (0..len).map(|_| self.rng.u8(1..)).collect()
    }

    /// Durations all differ by a thousand seconds or more, and end before any absolute time, so
    /// the order of two deadlines never depends on when the requests ran.
    fn time(&mut self, kind: &str) -> String {
        self.durations += 1;
        let duration = (1 + self.durations * 7919 % 100_003) * 1000;
        let moment = 8_000_000_000 + self.rng.u64(..3);
        match kind {
            _ if self.rng.u32(..10) == 0 => self.pick(BAD_TIMES.split(' ')).into(),
            "$seconds" => duration.to_string(),
            "$millis" => (duration * 1000).to_string(),
            "$at" => moment.to_string(),
            _ => (moment * 1000 + self.pick([0, 499, 500].into_iter())).to_string(),
        }
    }
}
