//! What a seed stands for: the server's flags, and all that each client sends.

use fastrand::Rng;

/// Commands with their words separated by spaces, which arrive in one read.
pub type Pipeline = Vec<String>;

pub const KEYS: [&str; 5] = ["a", "b", "c", "d", "{a}e"];
/// The keys that start with this take up memory, and their values are never checked.
pub const BALLAST: &str = "ballast";
/// The same for those that may have deadlines.
pub const EXPIRING: &str = "ballast:";

pub const ORDERS: [&str; 5] = ["s3fifo", "s3fifo", "sieve", "fifo", "lru"];

/// Runs the commands in its arguments, each ended by `;`. `SPIN` makes it long enough to pause.
const SCRIPT: &str = "local replies, words = {}, {} for _, word in ipairs(ARGV) do \
    if word == ';' then replies[#replies + 1] = redis.pcall(unpack(words)) words = {} \
    elseif word == 'SPIN' then for _ = 1, 120000 do end \
    else words[#words + 1] = word end end return replies";

pub fn is_blocking(request: &str) -> bool {
    request.starts_with("BL")
}

/// A script that makes `calls`. `declared` is the number of its keys, and those.
pub fn eval(header: &str, declared: &str, calls: &str) -> String {
    format!("EVAL {header}{} {declared} {calls}", SCRIPT.replace(' ', "\t"))
}

#[derive(Clone, Copy)]
pub struct Tier {
    pub segments: usize,
    pub write_limit: Option<u64>,
}

pub struct Plan {
    pub seed: u64,
    pub shards: usize,
    pub flags: String,
    pub evicts: bool,
    /// In place of the usual one, which is many times a plan's memory.
    pub overdraft: Option<usize>,
    pub tier: Option<Tier>,
    pub snapshots: usize,
    /// Whether transfers and snapshots go on only when the cores rest, which shows a wait that spins.
    pub has_slow_disk: bool,
    /// Whether clients use lists, blocking commands and scripts.
    pub has_apps: bool,
    /// With a small one, some parts of a run go by mail and others do not.
    pub max_visit: usize,
    pub clients: Vec<Vec<Pipeline>>,
    /// The clients that use ballast alone, and whose replies no model explains.
    pub load: Vec<Vec<Pipeline>>,
}

struct Author {
    rng: Rng,
    keys: &'static [&'static str],
    /// DBSIZE counts expired keys until they are swept, so it cannot be foretold where there are any.
    has_deadlines: bool,
    has_ballast: bool,
    has_apps: bool,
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
        let order = ORDERS[(seed % 11) as usize % ORDERS.len()];
        let flags = format!(
            "--maxmemory {memory} --replica-memory {replicas} --miss-filter-bits {bits} \
             --eviction {order}"
        );
        let (keys, has_deadlines) = (&KEYS[..rng.usize(2..=KEYS.len())], rng.u8(..3) == 0);
        let has_apps = !evicts && seed % 5 < 2;
        let mut author = Author {
            has_apps,
            rng: rng.fork(),
            keys,
            has_deadlines,
            has_ballast: evicts || has_tier,
            serial: 0,
        };
        // Copies are made only of keys that are read far more than they are written.
        let mut clients: Vec<_> = (0..rng.usize(2..=3)).map(|_| author.client(30, 3)).collect();
        clients.extend((0..rng.usize(1..=3)).map(|_| author.client(8, 60)));
        let mut load = Vec::new();
        if evicts {
            let mut ballast =
                |n| vec![format!("SET {BALLAST}{n} {}", "x".repeat(rng.usize(..memory / 5)))];
            load.push((0..30).map(&mut ballast).collect());
        }
        if has_tier {
            // These make others wait for memory, and push records out of the write buffers.
            let set = format!("SET {BALLAST} {}", "x".repeat(memory / 2));
            let ballast = [format!("DEL {BALLAST}"), set].map(|request| vec![request]);
            let filler =
                |n| vec![format!("SET {BALLAST}{} {}", n % 8, "x".repeat(rng.usize(..memory / 8)))];
            load.push(ballast.iter().cycle().take(12).cloned().collect());
            load.push((0..30).map(filler).collect());
        }
        let max_visit = if has_tier { 0 } else { rng.choice([0, 1, 3, 128]).unwrap() };
        Self {
            seed,
            shards,
            flags,
            evicts,
            overdraft: None,
            // It takes all of the data, and is small enough that segments are emptied and used again.
            tier: has_tier.then_some(Tier { segments: 128, write_limit: None }),
            snapshots: if seed.is_multiple_of(9) { 5 } else { 0 },
            has_slow_disk: seed % 7 < 2,
            has_apps,
            max_visit,
            clients,
            load,
        }
    }

    /// Whether its clients would notice ballast.
    pub fn counts_keys(&self) -> bool {
        self.clients.iter().flatten().flatten().any(|request| request == "DBSIZE")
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
            // Holding back what follows one that blocks is up to the connection.
            let len =
                commands[..len].iter().position(|it| is_blocking(it)).map_or(len, |at| at + 1);
            pipelines.push(commands.drain(..len).collect());
        }
        pipelines
    }

    fn command(&mut self, write_percent: u8) -> String {
        let writes = self.rng.u8(..100) < write_percent;
        match self.rng.u8(..if self.has_apps { 12 } else { 1 }) {
            1 => self.blocking(),
            2 | 3 if writes => self.script(),
            4..10 if writes => self.on_list(),
            4 => format!("LLEN {}", self.key()),
            _ if writes => self.write(),
            _ => self.read(),
        }
    }

    fn blocking(&mut self) -> String {
        let (key, timeout) = (self.key(), format!("0.00{}", self.rng.u8(1..=9)));
        match self.rng.u8(..3) {
            0 => format!("BLPOP {key} {timeout}"),
            1 => format!("BLPOP {key} {} {timeout}", self.keys(2)),
            _ => format!("BLMOVE {key} {} LEFT RIGHT {timeout}", self.key()),
        }
    }

    fn on_list(&mut self) -> String {
        let (key, value) = (self.key(), self.value());
        match self.rng.u8(..8) {
            0 => format!("LPOP {key}"),
            1 | 2 => format!("DEL {key}"),
            3 => format!("RPUSH {key} {value} {}", self.value()),
            _ => format!("RPUSH {key} {value}"),
        }
    }

    /// With no header, with one and all its keys, or with one and a first key that it does not declare.
    fn script(&mut self) -> String {
        let [a, b] = [self.key(), self.key()];
        let (header, declared) = match self.rng.u8(..3) {
            0 => (String::new(), "0".into()),
            1 => ("#!lua\n".into(), format!("2 {a} {b}")),
            _ => (format!("#!lua\n--{}\n", self.serial), format!("1 {b}")),
        };
        let (value, spin) = (self.value(), if self.rng.u8(..4) == 0 { "SPIN " } else { "" });
        let calls = match self.rng.u8(..3) {
            0 => format!("GET {a} ; SET {b} {value} ; {spin}APPEND {a} {value} ;"),
            1 => format!("RPUSH {a} {value} ; {spin}LLEN {a} ; RPUSH {b} {value} ;"),
            _ => format!("RPUSH {a} {value} ; {spin}LPOP {b} ; LLEN {a} ;"),
        };
        eval(&header, &declared, &calls)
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
            // The order in which a swap serves the clients of different keys is not defined.
            18 if !self.has_apps => "SWAPDB 0 1".into(),
            19 => format!("MOVE {key} {}", self.rng.u8(..2)),
            20 => format!("SELECT {}", self.rng.u8(..4) / 3),
            21..24 if self.has_deadlines => format!("SET {key} {value} PX {ttl}"),
            24 | 25 if self.has_deadlines => format!("PEXPIRE {key} {ttl}"),
            26 if self.has_deadlines => format!("PERSIST {key}"),
            _ => format!("SET {key} {value}"),
        }
    }
}
