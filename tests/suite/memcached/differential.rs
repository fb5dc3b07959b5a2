//! The same random pipelines, to shale on four shards and to a real memcached.

use std::collections::HashMap;
use std::process::Command;

use fastrand::Rng;
use shale_tests::{Program, eventually, free_port};

use super::{Both, Text};

const PIPELINES: usize = 1200;
const COUNTS: &str = "cmd_get cmd_touch get_hits get_misses delete_hits delete_misses incr_hits \
    incr_misses decr_hits decr_misses cas_hits cas_misses cas_badval touch_hits touch_misses";

/// Input that is wrong, or odd. `$k` is a key, and `$long` one of 251 bytes.
const ODDITIES: &str = "|;   |;nonsense|;GET $k|;get|;gets|;gat|;gat 0|;gat x $k|;gats 1x $k|;\
    get $k\n;  get   $k  |;set|;set $k 0 0|;set $k 0 0 1 a b|x|;set $k 0 0 1 other|x|;\
    set $k x 0 1|x|;set $k -1 0 1|x|;set $k 0 x 1|x|;set $k 0 0 -1|;set $k 0 0 x|;\
    set $k 0 0 x noreply|;set $k 0 0 noreply|;set $k +1 -0 01|x|;set $k 0 0 1\nx|;\
    set $k 0 0 1|xyz|;set $k 0 0 1|xy|;set $k 0 0 1 noreply|xyz|;set $k 0 0 2|x|\n;\
    set $long 0 0 1|x|;add $long 0 0 1 noreply|x|;cas $k 0 0 1|x|;cas $k 0 0 1 x|x|;\
    cas $k 0 0 1 -1|x|;cas $k 0 0 1 0|x|;cas $k 0 0 1 noreply|x|;incr $k|;incr $k x|;\
    incr $k -1|;incr $k noreply|;decr $k 18446744073709551616|;incr $long x|;incr $k 1 a b|;\
    touch $k|;touch $k x|;touch $long 1|;touch $k x noreply|;touch $k 0 other|;delete|;\
    delete $k 0|;delete $k 1|;delete $k 0 noreply|;delete $k 1 noreply|;delete $k noreply 0|;\
    delete $k 0 noreply x|;delete $long|;delete noreply|;flush_all x|;flush_all x noreply|;\
    flush_all 0 0 0|;verbosity|;verbosity x|;verbosity 0|;verbosity 0 noreply|;\
    verbosity noreply|;stats nonsense|";

/// A server, and the tokens that it has given, which are compared by their order of appearance.
struct Side {
    client: Text,
    tokens: Vec<String>,
}

impl Side {
    /// In requests and replies alike, `#n` stands for the nth token.
    fn run(&mut self, input: &str) -> Vec<String> {
        let mut pieces = input.split('#');
        let mut input = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let (nth, rest) = piece.split_at(piece.find([' ', '|']).unwrap());
            input.extend([&self.tokens[nth.parse::<usize>().unwrap()], rest]);
        }
        let replies = self.client.run(&input);
        let mut lines: Vec<_> = replies.split('|').map(String::from).collect();
        for index in 0..lines.len() {
            let header = lines[index].clone();
            let ["VALUE", key, flags, mut len, ref token @ ..] =
                header.split(' ').collect::<Vec<_>>()[..]
            else {
                continue;
            };
            // memcached pads a number that has become shorter.
            if key.starts_with('n') {
                (lines[index + 1], len) = (lines[index + 1].trim_end().into(), "any");
            }
            let token = token.first().map(|token| format!(" #{}", self.place_of(token)));
            lines[index] = format!("VALUE {key} {flags} {len}{}", token.unwrap_or_default());
        }
        lines
    }

    fn place_of(&mut self, token: &str) -> usize {
        self.tokens.iter().rposition(|known| known == token).unwrap_or_else(|| {
            self.tokens.push(token.into());
            self.tokens.len() - 1
        })
    }
}

struct Author {
    rng: Rng,
    /// By key: the places of the tokens that it has had.
    tokens: HashMap<String, Vec<String>>,
}

impl Author {
    fn pick<'a>(&mut self, choices: &'a str) -> &'a str {
        self.rng.choice(choices.split(';').collect::<Vec<_>>()).unwrap()
    }

    /// Only those that start with `n` hold numbers.
    fn key(&mut self, kinds: &str) -> String {
        let (kind, number) = (self.pick(kinds), self.rng.usize(..6));
        format!("{kind}{number:0width$}", width = if number == 0 { 249 } else { 1 })
    }

    fn exptime(&mut self) -> &'static str {
        self.pick("0;0;0;0;1000;1000;2592000;2592001;2147483647;-1")
    }

    /// The words that follow the key of a command that stores, and the block.
    fn item(&mut self, key: &str) -> (String, String) {
        let value = match (key.starts_with('n'), self.rng.usize(..40)) {
            (true, _) => self.pick("0;1;9;10;007;+5; 6;7 x;-1;1x;;18446744073709551615").into(),
            (false, 0) => "v".repeat(self.rng.usize(..40_000)),
            (false, _) => self.pick(";a;text;get k1;two\nlines;noreply;END|x").to_owned(),
        };
        let (flags, len) = (self.pick("0;0;1;65536;4294967295"), value.replace('|', "\r\n").len());
        (format!("{flags} {} {len}", self.exptime()), value)
    }

    fn request(&mut self) -> String {
        let (key, quiet) = (self.key("k;n"), self.pick(";;;; noreply"));
        let keys: Vec<_> = (0..self.rng.usize(1..6)).map(|_| self.key("k;n")).collect();
        let ((words, value), keys) = (self.item(&key), keys.join(" "));
        match self.rng.usize(..200) {
            0..50 => format!("{} {key} {words}{quiet}|{value}|", self.pick("set;set;add;replace")),
            50..65 if key.starts_with('k') => {
                format!("{} {key} {words}{quiet}|{value}|", self.pick("append;prepend"))
            }
            50..85 => {
                let delta = self.pick("0;1;5;1000;18446744073709551615");
                format!("{} {key} {delta}{quiet}|", self.pick("incr;decr"))
            }
            85..110 if self.tokens.contains_key(&key) => {
                let tokens = &self.tokens[&key];
                let token = &tokens[tokens.len().saturating_sub(self.rng.usize(2..5) / 2)];
                format!("cas {key} {words} {token}{quiet}|{value}|")
            }
            85..150 => format!("{} {keys}|", self.pick("get;gets;gets")),
            150..160 => format!("{} {} {keys}|", self.pick("gat;gats"), self.exptime()),
            160..168 => format!("touch {key} {}{quiet}|", self.exptime()),
            168..176 => format!("delete {key}{quiet}|"),
            176 => format!("flush_all{}{quiet}|", self.pick("; 0; -1")),
            _ => self.pick(ODDITIES).replace("$k", &key).replace("$long", &"k".repeat(251)),
        }
    }

    fn note_tokens(&mut self, lines: &[String]) {
        for line in lines {
            if let ["VALUE", key, _, _, token] = line.split(' ').collect::<Vec<_>>()[..] {
                self.tokens.entry(key.into()).or_default().push(token.into());
            }
        }
    }
}

fn start_memcached() -> (Program, Text) {
    let (port, mut client) = (free_port(), None);
    let flags = format!("-l 127.0.0.1 -p {port} -U 0 -t 1 -u nobody");
    let mut program = Program::start(Command::new("memcached").args(flags.split(' ')));
    eventually("memcached listens", || {
        assert!(!program.has_exited(), "memcached has exited");
        client = Text::connect(port);
        client.is_some()
    });
    (program, client.unwrap())
}

#[test]
fn random_pipelines_get_the_replies_that_memcached_gives() {
    let (server, (_memcached, client)) = (Both::start(""), start_memcached());
    let mut sides = [server.text(), client].map(|client| Side { client, tokens: Vec::new() });
    let mut agree = |input: &str| {
        let [ours, theirs] = sides.each_mut().map(|side| side.run(input));
        let show =
            |lines: &[String]| lines.iter().map(|it| format!("{it:.60}|")).collect::<String>();
        assert!(ours == theirs, "{input:.3000}\n\n{}\n\n{}", show(&ours), show(&theirs));
        ours
    };
    let mut author = Author { rng: Rng::with_seed(1), tokens: HashMap::new() };
    for _ in 0..PIPELINES {
        let input: String = (0..author.rng.usize(1..16)).map(|_| author.request()).collect();
        author.note_tokens(&agree(&input));
    }

    // These go alone: at such a key memcached drops the replies that it has yet to send.
    for start in ["get", "gets", "gat 0"] {
        agree(&format!("{start} {}|", "k".repeat(251)));
    }
    let [large, too_large] =
        [700_000, 2_000_000].map(|len| format!("0 0 {len}|{}|", "v".repeat(len)));
    for command in ["add", "replace", "append", "set"] {
        agree(&format!("set k 0 0 1|v|{command} k {too_large}get k|"));
    }
    agree(&format!("set k {large}append k {large}prepend k {large}get k|"));
    agree(&format!("get {}|", (0..3000).map(|n| format!("k{n} ")).collect::<String>()));

    for name in COUNTS.split(' ') {
        let [ours, theirs] = sides.each_mut().map(|side| side.client.stat(name));
        assert!(ours == theirs && ours > 20, "{name}: {ours} against {theirs}");
    }
}
