//! What a seed stands for: the server's flags, and all that each client sends.

use fastrand::Rng;

/// Commands with their words separated by spaces, which arrive in one read.
pub type Pipeline = Vec<String>;

pub const KEYS: [&str; 5] = ["a", "b", "c", "d", "{a}e"];
/// The keys that start with this take up memory, and are never read.
pub const BALLAST: &str = "ballast";

pub struct Plan {
    pub seed: u64,
    pub shards: usize,
    pub flags: String,
    pub evicts: bool,
    /// Whether the shards have a tier, which then takes all that RAM evicts.
    pub has_tier: bool,
    pub clients: Vec<Vec<Pipeline>>,
}

struct Author {
    rng: Rng,
    keys: &'static [&'static str],
    /// DBSIZE counts expired keys until they are swept, so it cannot be foretold where there are any.
    has_deadlines: bool,
    has_ballast: bool,
    /// No two writes have the same value.
    serial: usize,
}

impl Plan {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (shards, pressure) = (rng.usize(2..=4), rng.u8(..6));
        let (evicts, has_tier) = (pressure == 0, pressure >= 4);
        let memory = shards * 64 * shale_numa::page_size() * if evicts || has_tier { 1 } else { 8 };
        let replicas = rng.choice([0, 1024 * shards, memory / 8, memory / 8, memory / 8]).unwrap();
        let bits = rng.choice([0, 2, 12, 12]).unwrap();
        let flags =
            format!("--maxmemory {memory} --replica-memory {replicas} --miss-filter-bits {bits}");
        let (keys, has_deadlines) = (&KEYS[..rng.usize(2..=KEYS.len())], rng.u8(..3) == 0);
        let mut author = Author {
            rng: rng.fork(),
            keys,
            has_deadlines,
            has_ballast: evicts || has_tier,
            serial: 0,
        };
        // Copies are made only of keys that are read far more than they are written.
        let mut clients: Vec<_> = (0..rng.usize(2..=3)).map(|_| author.client(30, 3)).collect();
        clients.extend((0..rng.usize(1..=3)).map(|_| author.client(8, 60)));
        if evicts {
            let mut ballast =
                |n| vec![format!("SET {BALLAST}{n} {}", "x".repeat(rng.usize(..memory / 5)))];
            clients.push((0..30).map(&mut ballast).collect());
        }
        if has_tier {
            // These make others wait for memory, and push records out of the write buffers.
            let set = format!("SET {BALLAST} {}", "x".repeat(memory / 2));
            let ballast = [format!("DEL {BALLAST}"), set].map(|request| vec![request]);
            let filler =
                |n| vec![format!("SET {BALLAST}{} {}", n % 8, "x".repeat(rng.usize(..memory / 8)))];
            clients.push(ballast.iter().cycle().take(12).cloned().collect());
            clients.push((0..30).map(filler).collect());
        }
        Self { seed, shards, flags, evicts, has_tier, clients }
    }
}

impl Author {
    /// A script, which may end inside a transaction.
    fn client(&mut self, turns: usize, write_percent: u8) -> Vec<Pipeline> {
        let mut commands = Vec::new();
        for _ in 0..turns * 2 {
            if self.rng.u8(..100) >= write_percent / 4 + 3 {
                commands.push(self.command(write_percent));
                continue;
            }
            if self.rng.bool() {
                commands.extend([format!("WATCH {}", self.keys(2)), self.read()]);
            }
            commands.push("MULTI".into());
            commands.extend((0..self.rng.usize(1..=3)).map(|_| self.command(write_percent)));
            commands.push("EXEC".into());
        }
        commands.truncate(commands.len() - self.rng.usize(..3));
        let (mut pipelines, longest) = (Vec::new(), self.rng.choice([1, 3, 8]).unwrap());
        while !commands.is_empty() {
            let len = self.rng.usize(1..=longest).min(commands.len());
            pipelines.push(commands.drain(..len).collect());
        }
        pipelines
    }

    fn command(&mut self, write_percent: u8) -> String {
        if self.rng.u8(..100) < write_percent { self.write() } else { self.read() }
    }

    fn key(&mut self) -> &'static str {
        self.rng.choice(self.keys).unwrap()
    }

    fn keys(&mut self, most: usize) -> String {
        (0..self.rng.usize(1..=most)).map(|_| self.key()).collect::<Vec<_>>().join(" ")
    }

    /// Some are too large for a segment, and so travel by pointer.
    fn value(&mut self) -> String {
        self.serial += 1;
        let padding = if self.rng.u8(..8) == 0 { 2500 } else { 0 };
        format!("{}{}", self.serial, ".".repeat(padding))
    }

    fn read(&mut self) -> String {
        let (key, other) = (self.key(), self.key());
        match self.rng.u8(..20) {
            0..4 => format!("MGET {key} {}", self.keys(2)),
            4 => format!("EXISTS {}", self.keys(3)),
            5 => format!("SCARD {key}"),
            6 => format!("SINTERCARD 2 {key} {other}"),
            7 if self.has_deadlines => format!("PTTL {key}"),
            7 if !self.has_ballast => "DBSIZE".into(),
            _ => format!("GET {key}"),
        }
    }

    fn write(&mut self) -> String {
        let (key, other, value, ttl) = (self.key(), self.key(), self.value(), self.rng.u8(1..6));
        match self.rng.u8(..32) {
            0..4 => format!("MSET {key} {value} {other} {value}"),
            4 | 5 => format!("MSETNX {key} {value} {other} {value}"),
            6..9 => format!("DEL {}", self.keys(2)),
            9..12 => format!("RENAME {key} {other}"),
            12 | 13 => format!("APPEND {key} {value}"),
            14 => format!("SADD {key} {} {}", self.serial % 4, self.serial),
            15 => format!("SADD {key}{}", (0..130).map(|n| format!(" m{n}")).collect::<String>()),
            16 => format!("SUNIONSTORE {key} {}", self.keys(2)),
            17 => self.rng.choice(["FLUSHALL", "FLUSHDB"]).unwrap().into(),
            18 => "SWAPDB 0 1".into(),
            19 => format!("MOVE {key} {}", self.rng.u8(..2)),
            20 => format!("SELECT {}", self.rng.u8(..4) / 3),
            21..24 if self.has_deadlines => format!("SET {key} {value} PX {ttl}"),
            24 | 25 if self.has_deadlines => format!("PEXPIRE {key} {ttl}"),
            26 if self.has_deadlines => format!("PERSIST {key}"),
            _ => format!("SET {key} {value}"),
        }
    }
}
