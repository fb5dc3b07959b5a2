//! What is measured.

use clap::ValueEnum;

use crate::chart::Axis;
use crate::workload::{Operation, Request, Source, key, request, scattered};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Suite {
    /// Strings on one shard. The servers have the first CPU and the load the last
    Strings,
    /// Records as YCSB stores them, a fifth as many as --keys, pinned in the same way
    Ycsb,
    /// Strings in memcached's text protocol, against memcached with one thread, pinned in the same way
    Memcached,
    /// Strings on two shards. The servers and the load share all CPUs
    Shards,
    /// A rate limiter in Lua, a blocking queue and pub/sub: on one shard, pinned, and on two
    Apps,
    /// Shale alone, sharing all CPUs: replicas and the miss filter on against off
    Replicas,
    /// One shard with an SSD tier of ten times its memory, pinned as for strings, beside fio
    Ssd,
    /// Shale alone: ten times --keys strings, a full cache, and collections of that many elements
    Growth,
    /// Values of 1 KiB, 64 KiB and 1 MiB, pinned as for strings
    Values,
    /// The longest wait while the server grows to twenty times --keys, evicts, expires and frees
    Tails,
    /// Shale alone, sharing all CPUs: messages and wake-ups between 2 to 32 shards
    Hops,
}

impl Suite {
    pub fn axis(self) -> Axis {
        match self {
            Self::Tails => Axis { caption: "milliseconds", mark: 5.0 },
            Self::Hops => Axis { caption: "wake-ups for each request", mark: 1.0 },
            _ => Axis { caption: "throughput, as a multiple of the other side's", mark: 1.0 },
        }
    }
}

/// A name, the requests and the pipeline depth.
pub type Case = (&'static str, Operation, usize);

/// A data set, and the cases that are run on it.
pub struct Workload {
    /// The requests that store one key, record or element.
    pub store: fn(&Source, u32) -> Vec<Request>,
    pub cases: &'static [Case],
}

pub const GET: Operation = |source| request(format!("GET {}", key(source.uniform())));
pub const SET: Operation =
    |source| request(format!("SET {} {}", key(source.uniform()), source.value));

pub const ABSENT: Operation = |source| {
    source.expects_misses = true;
    request(format!("GET {}", key(source.keys + source.uniform())))
};

/// Nine GETs to one SET, on keys of Zipf-distributed popularity.
pub const ZIPF_MIX: Operation = |source| match (key(source.zipf()), source.rng.u32(..10)) {
    (key, 0) => request(format!("SET {key} {}", source.value)),
    (key, _) => request(format!("GET {key}")),
};

pub const MGET: Operation =
    |source| ["MGET".into()].into_iter().chain((0..10).map(|_| key(source.uniform()))).collect();

pub const STRINGS: Workload = Workload {
    store: |source, id| vec![request(format!("SET {} {}", key(id), source.value))],
    cases: &[
        ("GET", GET, 1),
        ("SET", SET, 1),
        ("GET", GET, 16),
        ("SET", SET, 16),
        ("GET", GET, 64),
    ],
};

pub const VALUES: &[Case] = &[("GET", GET, 1), ("SET", SET, 1), ("GET", GET, 4), ("SET", SET, 4)];

pub const MEMCACHED: Workload = Workload {
    cases: &[
        ("get", GET, 1),
        ("get", GET, 16),
        ("set", SET, 16),
        ("get", GET, 64),
        ("set", SET, 64),
        ("get of 10", MGET, 4),
    ],
    ..STRINGS
};

pub const SHARDS: Workload = Workload {
    cases: &[
        ("GET", GET, 1),
        ("GET", GET, 16),
        ("Zipf mix", ZIPF_MIX, 16),
        ("MGET of 10", MGET, 1),
    ],
    ..STRINGS
};

/// Half reads of a whole record and half updates of one field.
const YCSB_A: Operation = |source| match (key(source.zipf()), source.rng.u32(..20)) {
    (key, field @ ..10) => request(format!("HMSET {key} field{field} {}", source.value)),
    (key, _) => request(format!("HGETALL {key}")),
};

/// The part of a scan that finds up to 100 keys.
const YCSB_SCAN: Operation = |source| {
    request(format!(
        "ZRANGEBYSCORE _indices {} +inf LIMIT 0 {}",
        scattered(source.zipf()),
        source.rng.u32(1..=100)
    ))
};

pub const YCSB: Workload = Workload {
    store: |source, id| {
        let fields: String =
            (0..10).map(|field| format!(" field{field} {}", source.value)).collect();
        [
            format!("HMSET {}{fields}", key(id)),
            format!("ZADD _indices {} {}", scattered(id), key(id)),
        ]
        .map(request)
        .into()
    },
    cases: &[("YCSB A", YCSB_A, 1), ("YCSB A", YCSB_A, 16), ("YCSB scan", YCSB_SCAN, 1)],
};

/// One collection each. No case changes its length by much.
pub const COLLECTIONS: &[Workload] = &[
    Workload {
        store: |_, id| vec![request(format!("HSET c {} {id}", key(id)))],
        cases: &[
            ("HGET", |source| request(format!("HGET c {}", key(source.uniform()))), 16),
            (
                "HSET",
                |source| request(format!("HSET c {} {}", key(source.uniform()), source.uniform())),
                16,
            ),
        ],
    },
    Workload {
        store: |_, id| vec![request(format!("SADD c {}", key(id)))],
        cases: &[
            ("SISMEMBER", |source| request(format!("SISMEMBER c {}", key(source.uniform()))), 16),
            ("SRANDMEMBER", |_| request("SRANDMEMBER c"), 16),
        ],
    },
    Workload {
        store: |_, id| vec![request(format!("RPUSH c {}", key(id)))],
        cases: &[
            ("LMOVE", |_| request("LMOVE c c LEFT RIGHT"), 16),
            ("LINDEX", |source| request(format!("LINDEX c {}", source.uniform())), 16),
        ],
    },
    Workload {
        store: |_, id| vec![request(format!("ZADD c {} {}", scattered(id), key(id)))],
        cases: &[
            ("ZRANK", |source| request(format!("ZRANK c {}", key(source.uniform()))), 16),
            (
                "ZRANGE BYSCORE",
                |source| {
                    request(format!(
                        "ZRANGE c {} +inf BYSCORE LIMIT 0 10",
                        scattered(source.uniform())
                    ))
                },
                16,
            ),
            (
                "ZINCRBY",
                |source| {
                    request(format!("ZINCRBY c {} {}", source.rng.i32(..), key(source.uniform())))
                },
                16,
            ),
        ],
    },
];
