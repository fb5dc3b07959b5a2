//! Seeded random requests, right and wrong.

use fastrand::Rng;
use shale_tests::peer;

use super::templates::{RARE, Templates};

pub type Request = Vec<Vec<u8>>;

const INTEGERS: &str = "0 1 -1 2 -2 3 5 -7 10 100 -100 20000 9223372036854775807 \
    -9223372036854775808 9223372036854775806 9223372036854775808 007 +1 -0";
const FLOATS: &str = "0.1 -0.1 1.5 3.0e3 1e-5 .5 5. 1e17 1.23456789012345678901 -1e300 1e4932 1e-4940 \
    0x1.8p3 inf -Infinity nan 1e 1e99999";
const PATTERNS: &str = "* ** k* k? k[1-3] k[^2]* *1 {t}* \\{t\\}? k[ k[3-1] *[\\]] ?* K* k\\";
/// None is a small positive number, which as a time to live would race with the clock.
const JUNK: &[&[u8]] = &[b"", b"junk", b"-1", b"0", b"1.5", b" 1", b"a\r\nb", b"\xff\xfe", b"it's"];
const SCORES: &str =
    "0 -0 1 1 2 3 -1 0.5 1.1 -2.25 1e3 1e20 1.5e-7 0x10 inf -inf +inf nan 1e999 1e-999";
const BAD_TIMES: &str = "0 -1 -9223372036854775808 9223372036854775000 x";
/// Spoiled, these could have answers that are each server's own.
const UNSPOILED: &str = "scan hscan sscan zscan command object memory";
/// Spoiled, these could have answers that 7.2 changed.
const CHANGED: &str = "zrank zrevrank xsetid";

pub struct Generator {
    pub rng: Rng,
    /// Each as often as its weight.
    templates: Vec<&'static str>,
    last_key: Vec<u8>,
    durations: u64,
    stream_clock: u64,
    /// Whether it keeps to its templates.
    is_exact: bool,
}

impl Generator {
    pub fn new(seed: u64, families: &[Templates]) -> Self {
        let repeated = |&(weight, text): &(u32, &'static str)| (0..weight).map(move |_| text);
        let templates = families.iter().copied().flatten().flat_map(repeated).collect();
        Self {
            rng: Rng::with_seed(seed),
            templates,
            last_key: Vec::new(),
            durations: 0,
            stream_clock: 0,
            is_exact: false,
        }
    }

    pub fn exact(seed: u64, families: &[Templates]) -> Self {
        Self { is_exact: true, ..Self::new(seed, families) }
    }

    pub fn requests(&mut self) -> Vec<Request> {
        if !self.is_exact && self.rng.u32(..150) == 0 {
            let template = self.pick(RARE.iter().copied());
            return vec![self.expand(template)];
        }
        let template = *self.rng.choice(&self.templates).unwrap();
        let mut requests: Vec<_> = template.split("; ").map(|it| self.expand(it)).collect();
        if let [request] = &mut requests[..]
            && !self.is_exact
        {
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
                for word in self.pick(part.split('|')).split(',') {
                    match self.draw_many(word) {
                        Some(words) => request.extend(words),
                        None => request.push(self.draw(word)),
                    }
                }
            }
        }
        request
    }

    fn maybe_spoil(&mut self, request: &mut Request) {
        let (position, junk) = (self.rng.usize(..request.len()), self.draw("$junk"));
        let name = request[0].to_ascii_lowercase();
        let is_among = |names: &str| names.split(' ').any(|it| name == it.as_bytes());
        match self.rng.u32(..40) {
            _ if is_among(UNSPOILED) || is_among(CHANGED) && peer::predates("7.2") => {}
            0 => request.truncate(position + 1),
            1 => request.push(junk),
            2 => request[position] = junk,
            _ => {}
        }
    }

    /// Enough elements to take a collection to either side of a packing threshold.
    fn draw_many(&mut self, word: &str) -> Option<Request> {
        let with = match word {
            "$members" => None,
            "$fields" => Some("$item"),
            "$scored" => Some("$rank"),
            "$tied" => Some("0"),
            _ => return super::encoded::draw(word, &mut self.rng),
        };
        let count = self.pick([120, 500].into_iter()) + self.rng.u32(..20);
        let (first, prefix) = (self.rng.u32(..20), self.pick(["", "", "m"].into_iter()));
        let mut words = Vec::new();
        for member in (first..first + count).map(|n| format!("{prefix}{n}").into_bytes()) {
            let mut pair: Request =
                with.map(|word| self.draw(word)).into_iter().chain([member]).collect();
            if word == "$fields" {
                pair.reverse();
            }
            words.extend(pair);
        }
        Some(words)
    }

    fn member(&mut self) -> String {
        match self.rng.u32(..100) {
            0 => "x".repeat(self.pick([0, 63, 64, 300, 9000, 18_000].into_iter())),
            1..10 => self.rng.i32(-5..600).to_string(),
            10..70 => self.rng.u32(..12).to_string(),
            _ => format!("m{}", self.rng.u32(..6)),
        }
    }

    fn draw(&mut self, word: &str) -> Vec<u8> {
        let text = match word {
            "$key" => {
                self.last_key = self.key();
                return self.last_key.clone();
            }
            "$h" | "$l" | "$s" | "$z" if self.rng.u32(..30) == 0 => return self.key(),
            "$h" | "$l" | "$s" | "$z" => format!("{}{}", &word[1..], self.rng.u32(..5)),
            "$member" | "$item" => self.member(),
            "$count" => self.pick("0 1 1 2 3 7 130 -1 -2 -130".split(' ')).into(),
            "$rank" if self.rng.u32(..20) == 0 => {
                self.pick([i64::MAX, i64::MIN + 1].into_iter()).to_string()
            }
            "$rank" => (self.rng.i32(-8..8) * self.pick([1, 1, 1, 19].into_iter())).to_string(),
            "$score" => self.pick(SCORES.split(' ')).into(),
            "$bound" => format!(
                "{}{}",
                self.pick(["", "("].into_iter()),
                self.pick(SCORES.split(' ').chain([""]))
            ),
            "$lex" => match self.pick("- + [ [ ( ( x".split(' ')) {
                bracket @ ("[" | "(") => bracket.to_owned() + &self.member(),
                other => other.into(),
            },
            "$x" if self.rng.u32(..30) == 0 => return self.key(),
            _ if word.starts_with("$x") => {
                super::streams::draw(word, &mut self.rng, &mut self.stream_clock)
            }
            "$script" | "$caller" => super::scripts::draw(&mut self.rng, word),
            "$same" => return self.last_key.clone(),
            "$payload" => return super::dump::payload(&mut self.rng),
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
            // RESTORE does not check its sum, so an overflow does what the peer's compiler makes of it.
            "$lifetime" => self.time("$millis").replace("9223372036854775000", "-2"),
            _ if !self.is_exact && self.rng.u32(..4) == 0 => word.to_lowercase(),
            _ => word.into(),
        };
        text.into_bytes()
    }

    fn key(&mut self) -> Vec<u8> {
        match self.rng.u32(..20) {
            0 => self.pick([&b""[..], b"\xff\r\n k", b"{}k", b"k]"].into_iter()).to_vec(),
            1 => vec![b'L'; self.pick([254, 255, 256, 20_000].into_iter())],
            5..7 => format!("{}{}", self.pick("hlsz".chars()), self.rng.u32(..5)).into(),
            2..5 => format!("{{t}}{}", self.rng.u32(..3)).into(),
            _ => format!("k{}", self.rng.u32(..12)).into(),
        }
    }

    /// Lengths lie on both sides of the largest item that a segment takes.
    fn value(&mut self) -> Vec<u8> {
        let len = match self.rng.u32(..40) {
            0 => self.rng.usize(16_340..16_390),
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
