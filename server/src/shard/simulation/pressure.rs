//! The plans in which memory runs out: values near its size, under every policy, with snapshots,
//! scripts and a tier that may be small or have a write limit. Any reply will do, if it comes.

use fastrand::Rng;

use super::plan::{EXPIRING, ORDERS, Pipeline, Plan, Tier, eval};

const POLICIES: [&str; 6] =
    ["allkeys-lru", "allkeys-lru", "volatile-lru", "volatile-ttl", "volatile-ttl", "noeviction"];

/// Each word of one letter is filled in by [`Author::word`].
const MIX: &[&str] = &[
    "SET s v",
    "SET s v",
    "SET s v PX t",
    "STRLEN s",
    "SETRANGE s n x",
    "BITOP OR s s s",
    "BITOP OR s s s s s s",
    "RPUSH l v",
    "LTRIM l 1 -1",
    "BLMOVE l l LEFT RIGHT 0.005",
    "RENAME s s",
    "COPY l l REPLACE",
    "MSET s v s v",
    "MSETNX s v s v",
    "DEL s l",
    "WATCH s;MULTI;APPEND s v;LLEN l;EXEC",
    "WATCH s;MULTI;SETRANGE s n x;SETRANGE s n x;COPY s s REPLACE;EXEC",
    "MULTI;SET s v;STRLEN s;RPUSH l v;EXEC",
    "MULTI;SET s v;DBSIZE;SETRANGE s n x;EXEC",
    "SORT l ALPHA STORE l",
    "PEXPIRE s t",
    "PEXPIRE l t",
    "SCAN 0",
    "SCAN c COUNT 50",
    "DBSIZE",
    "INFO keyspace",
    "RANDOMKEY",
    "CONFIG SET maxmemory-policy p",
    "CONFIG SET maxmemory m",
];

struct Author {
    rng: Rng,
    memory: usize,
    /// Whether most keys share a shard.
    is_lopsided: bool,
}

impl Plan {
    /// The clients of an ordinary plan, beside some that take all the memory.
    pub fn under_pressure(seed: u64) -> Self {
        let (plan, mut rng) = (Self::new(seed), Rng::with_seed(seed.rotate_left(32)));
        let memory = plan.shards * rng.choice([64, 64, 128]).unwrap() * shale_numa::page_size();
        let [policy, order] = [&POLICIES[..], &ORDERS].map(|it| rng.choice(it).unwrap());
        let flags = format!("--maxmemory {memory} --maxmemory-policy {policy} --eviction {order}");
        let tier = (rng.u8(..6) > 0).then(|| Tier {
            segments: rng.choice([24, 64, 256]).unwrap(),
            write_limit: rng
                .choice([None, Some(memory as u64 / 8), Some(memory as u64 * 8)])
                .unwrap(),
        });
        let mut author = Author { rng: rng.fork(), memory, is_lopsided: rng.bool() };
        Self {
            flags,
            overdraft: Some(memory / 4),
            evicts: true,
            max_visit: if tier.is_some() { 0 } else { plan.max_visit },
            tier,
            snapshots: rng.usize(..=6),
            load: (0..rng.usize(3..=6)).map(|_| author.client()).collect(),
            clients: if plan.counts_keys() { Vec::new() } else { plan.clients },
            ..plan
        }
    }
}

impl Author {
    fn client(&mut self) -> Vec<Pipeline> {
        (0..30).map(|_| self.pipeline()).collect()
    }

    fn pipeline(&mut self) -> Pipeline {
        match self.rng.u8(..16) {
            0 => (0..40).map(|_| self.fill_in("SET f w PX d")).collect(),
            1 => (0..40).map(|_| self.fill_in("STRLEN f")).collect(),
            2 | 3 => vec![self.script()],
            _ => self.rng.choice(MIX).unwrap().split(';').map(|it| self.fill_in(it)).collect(),
        }
    }

    /// It borrows all stores, or those of its keys.
    fn script(&mut self) -> String {
        let header = if self.rng.bool() { "#!lua\n" } else { "" };
        let [a, b, list] = ["s", "s", "l"].map(|it| self.word(it));
        let calls = format!("STRLEN {a} ; SETRANGE {b} n x ; RPUSH {list} v ; SETRANGE {a} n x ;");
        eval(header, &format!("3 {a} {b} {list}"), &self.fill_in(&calls))
    }

    fn fill_in(&mut self, template: &str) -> String {
        template.split(' ').map(|word| self.word(word)).collect::<Vec<_>>().join(" ")
    }

    fn word(&mut self, word: &str) -> String {
        let Self { rng, memory, is_lopsided } = self;
        let tag = if *is_lopsided && rng.u8(..8) > 0 { "{a}" } else { "" };
        match word {
            "s" | "l" => format!("{EXPIRING}{tag}{word}{}", rng.u8(..6)),
            "f" => format!("{EXPIRING}f{}", rng.u16(..1000)),
            "v" => "x".repeat(*memory / rng.choice([20_000, 200, 16, 4, 4, 3, 2]).unwrap()),
            "w" => "x".repeat(700),
            "n" => rng.usize(..*memory / 2).to_string(),
            "t" => rng.choice([5, 500, 1_000_000]).unwrap().to_string(),
            "d" => rng.u32(100_000..400_000).to_string(),
            "c" => rng.u64(1..1 << 42).to_string(),
            "p" => rng.choice(POLICIES).unwrap().into(),
            "m" => (*memory / 4 * rng.usize(3..=4)).to_string(),
            _ => word.into(),
        }
    }
}
