//! The settings that CONFIG SET can change. Each is a flag too.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use shale_engine::internal::{MAX_LEN, Packing};

use super::values;
use crate::clients::Events;
use crate::protocol::MAX_BUFFERED;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tunable {
    NotifyKeyspaceEvents,
    /// In milliseconds; 0 is never.
    BusyReplyThreshold,
    ScriptsKeepToKeys,
    LuaEnableDeprecatedApi,
    TrackingTableMaxKeys,
    SubscriberHardLimit,
    SubscriberSoftLimit,
    SubscriberSoftSeconds,
    NormalHardLimit,
    NormalSoftLimit,
    NormalSoftSeconds,
    /// These three are only shown: there are no such clients.
    ReplicaHardLimit,
    ReplicaSoftLimit,
    ReplicaSoftSeconds,
    Maxclients,
    ProtoMaxBulkLen,
    ClientQueryBufferLimit,
    /// In bytes, or below 0 in percent of `maxmemory`; 0 is no limit.
    MaxmemoryClients,
    /// Whether `maxmemory` was given as 0, which it then reads as.
    MaxmemoryIsZero,
    /// In seconds; 0 is never.
    Timeout,
    /// In seconds; 0 is never.
    TcpKeepalive,
    ProtectedMode,
    AcllogMaxLen,
    /// In microseconds; below 0 is never.
    SlowlogLogSlowerThan,
    SlowlogMaxLen,
    HashMaxListpackEntries,
    HashMaxListpackValue,
    ListMaxListpackSize,
    ListCompressDepth,
    SetMaxIntsetEntries,
    SetMaxListpackEntries,
    SetMaxListpackValue,
    ZsetMaxListpackEntries,
    ZsetMaxListpackValue,
    HllSparseMaxBytes,
    StreamNodeMaxEntries,
    StreamNodeMaxBytes,
}

use Tunable::*;

const COUNT: usize = StreamNodeMaxBytes as usize + 1;

/// New values.
pub type Changes = Vec<(Tunable, i64)>;

/// How a setting is written.
enum Form {
    Integer(RangeInclusive<i64>),
    Size,
    /// From 1 MiB, as in Redis.
    SizeUpTo(usize),
    /// A percentage is kept as its negative.
    SizeOrPercent,
    YesOrNo,
    Events,
    /// Classes of clients, each with its hard limit, its soft limit and that one's seconds.
    OutputLimit,
}

pub struct Setting {
    /// Its name, and then any other.
    pub names: &'static [&'static str],
    tunable: Tunable,
    form: Form,
    pub default: &'static str,
    pub help: &'static str,
}

const fn setting(
    names: &'static [&'static str],
    tunable: Tunable,
    form: Form,
    default: &'static str,
    help: &'static str,
) -> Setting {
    Setting { names, tunable, form, default, help }
}

/// The names of each class of clients, and its limits.
const CLASSES: [(&[&str], [Tunable; 3]); 3] = [
    (&["normal"], [NormalHardLimit, NormalSoftLimit, NormalSoftSeconds]),
    (&["slave", "replica"], [ReplicaHardLimit, ReplicaSoftLimit, ReplicaSoftSeconds]),
    (&["pubsub"], [SubscriberHardLimit, SubscriberSoftLimit, SubscriberSoftSeconds]),
];

const NATURAL: Form = Form::Integer(0..=i64::MAX);
const SECONDS: Form = Form::Integer(0..=i32::MAX as i64);
const MAX_LOG: i64 = 1_000_000;
const PACKED_ENTRIES: &str = "The most elements of a packed value of this type";
const PACKED_VALUE: &str = "The longest element with which OBJECT ENCODING says listpack";

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    setting(&["notify-keyspace-events"], NotifyKeyspaceEvents, Form::Events, "",
        "The keyspace events to publish, in Redis's letters"),
    setting(&["busy-reply-threshold", "lua-time-limit"], BusyReplyThreshold, NATURAL, "5000",
        "The milliseconds after which a script makes other clients get BUSY. 0 is never"),
    setting(&["scripts-keep-to-keys"], ScriptsKeepToKeys, Form::YesOrNo, "no",
        "Whether all scripts and functions get only the shards of their declared keys"),
    setting(&["lua-enable-deprecated-api", "lua-enable-insecure-api"], LuaEnableDeprecatedApi, Form::YesOrNo, "yes",
        "Whether scripts and functions have setfenv and getfenv"),
    setting(&["tracking-table-max-keys"], TrackingTableMaxKeys, NATURAL, "1000000",
        "The most keys that are tracked for clients' caches. 0 is no limit"),
    setting(&["client-output-buffer-limit"], SubscriberHardLimit, Form::OutputLimit,
        "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60",
        "The unsent bytes at which a client of a class is closed: at once, and after some seconds"),
    setting(&["proto-max-bulk-len"], ProtoMaxBulkLen, Form::SizeUpTo(MAX_LEN), "536870912",
        "The longest argument, and the longest string that a command may build"),
    setting(&["client-query-buffer-limit"], ClientQueryBufferLimit, Form::SizeUpTo(MAX_BUFFERED), "1074790400",
        "The most input of one client that may wait to be run"),
    setting(&["maxmemory-clients"], MaxmemoryClients, Form::SizeOrPercent, "0",
        "The memory of all clients beyond which the largest are closed: a size, or a percentage of \
        maxmemory. 0 is no limit"),
    setting(&["timeout"], Timeout, SECONDS, "0", "The seconds after which an idle client is closed. 0 is never"),
    setting(&["tcp-keepalive"], TcpKeepalive, SECONDS, "300",
        "The seconds of silence after which a peer is probed. 0 is never"),
    setting(&["protected-mode"], ProtectedMode, Form::YesOrNo, "yes",
        "Whether clients on other machines are turned away while the default user has no password"),
    setting(&["acllog-max-len"], AcllogMaxLen, Form::Integer(0..=MAX_LOG), "128", "The most entries in ACL LOG"),
    setting(&["slowlog-log-slower-than", "commandlog-execution-slower-than"], SlowlogLogSlowerThan,
        Form::Integer(-1..=i64::MAX), "10000",
        "The microseconds from which a command is in SLOWLOG. -1 is never"),
    setting(&["slowlog-max-len", "commandlog-slow-execution-max-len"], SlowlogMaxLen,
        Form::Integer(0..=MAX_LOG), "128", "The most entries in SLOWLOG"),
    setting(&["hash-max-listpack-entries", "hash-max-ziplist-entries"], HashMaxListpackEntries, NATURAL, "128",
        PACKED_ENTRIES),
    setting(&["hash-max-listpack-value", "hash-max-ziplist-value"], HashMaxListpackValue, Form::Size, "64",
        PACKED_VALUE),
    setting(&["list-max-listpack-size", "list-max-ziplist-size"], ListMaxListpackSize,
        Form::Integer(i32::MIN as i64..=i32::MAX as i64), "-2",
        "The most elements of a packed list. A negative number stands for a size, as in Redis"),
    setting(&["list-compress-depth"], ListCompressDepth, Form::Integer(0..=i32::MAX as i64), "0",
        "Kept for Redis's configurations. No list is compressed"),
    setting(&["set-max-intset-entries"], SetMaxIntsetEntries, NATURAL, "512",
        "The most members of a packed set of integers"),
    setting(&["set-max-listpack-entries"], SetMaxListpackEntries, NATURAL, "128", PACKED_ENTRIES),
    setting(&["set-max-listpack-value"], SetMaxListpackValue, NATURAL, "64", PACKED_VALUE),
    setting(&["zset-max-listpack-entries", "zset-max-ziplist-entries"], ZsetMaxListpackEntries, NATURAL, "128",
        PACKED_ENTRIES),
    setting(&["zset-max-listpack-value", "zset-max-ziplist-value"], ZsetMaxListpackValue, Form::Size, "64",
        PACKED_VALUE),
    setting(&["hll-sparse-max-bytes"], HllSparseMaxBytes, Form::Size, "3000",
        "The size from which a HyperLogLog is dense"),
    setting(&["stream-node-max-entries"], StreamNodeMaxEntries, NATURAL, "100",
        "The most entries in a block of a stream"),
    setting(&["stream-node-max-bytes"], StreamNodeMaxBytes, Form::Size, "4096",
        "The most bytes in a block of a stream"),
];

impl Setting {
    /// The error is in Redis's words.
    pub fn parse(&self, text: &str) -> Result<Changes, String> {
        let value = match &self.form {
            Form::Integer(range) => values::integer(text, range),
            Form::Size => size(text).ok_or("argument must be a memory value".into()),
            Form::SizeUpTo(most) => match size(text) {
                Some(size) => values::integer(&size.to_string(), &(1 << 20..=*most as i64)),
                None => Err("argument must be a memory value".into()),
            },
            Form::SizeOrPercent => size_or_percent(text).map_err(String::from),
            Form::YesOrNo => values::yes_or_no(text).map(i64::from).map_err(String::from),
            Form::Events => Events::parse(text)
                .map(|events| events.0.into())
                .ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into()),
            Form::OutputLimit => return output_limits(text).map_err(String::from),
        };
        value.map(|value| vec![(self.tunable, value)])
    }

    pub fn show(&self, tunables: &Tunables) -> String {
        let value = tunables.get(self.tunable);
        match self.form {
            Form::SizeOrPercent if value < 0 => format!("{}%", -value),
            Form::Integer(_) | Form::Size | Form::SizeUpTo(_) | Form::SizeOrPercent => {
                value.to_string()
            }
            Form::YesOrNo => if value == 0 { "no" } else { "yes" }.into(),
            Form::Events => Events(value as u16).to_string(),
            Form::OutputLimit => {
                let class = |(names, limits): (&[&str], [Tunable; 3])| {
                    let [hard, soft, seconds] = limits.map(|it| tunables.get(it));
                    format!("{} {hard} {soft} {seconds}", names[0])
                };
                CLASSES.map(class).join(" ")
            }
        }
    }
}

fn size(text: &str) -> Option<i64> {
    values::size(text).ok().map(|bytes| bytes as i64)
}

fn size_or_percent(text: &str) -> Result<i64, &'static str> {
    match text.strip_suffix('%').and_then(|it| values::integer(it, &(0..=i64::MAX)).ok()) {
        Some(percent @ ..=100) => Ok(-percent),
        Some(_) => Err("percentage argument must be less or equal to 100"),
        None => size(text).ok_or("argument must be a memory or percent value"),
    }
}

fn output_limits(text: &str) -> Result<Changes, &'static str> {
    let (words, mut changes) = (text.split(' ').collect::<Vec<_>>(), Changes::new());
    for group in words.chunks(4) {
        let [class, hard, soft, seconds] = *group else {
            return Err("Wrong number of arguments in buffer limit configuration.");
        };
        let is_named = |name: &&str| class.eq_ignore_ascii_case(name);
        let Some((_, limits)) = CLASSES.iter().find(|(names, _)| names.iter().any(is_named)) else {
            return Err("Invalid client class specified in buffer limit configuration.");
        };
        let seconds = seconds.parse::<u32>().ok();
        let (Some(hard), Some(soft), Some(seconds)) = (size(hard), size(soft), seconds) else {
            return Err(
                "Error in hard, soft or soft_seconds setting in buffer limit configuration.",
            );
        };
        changes.extend(limits.iter().copied().zip([hard, soft, seconds.into()]));
    }
    Ok(changes)
}

pub struct Tunables([AtomicI64; COUNT]);

impl Tunables {
    pub fn new(changes: &Changes) -> Self {
        let tunables = Self([const { AtomicI64::new(0) }; COUNT]);
        tunables.apply(changes);
        tunables
    }

    #[inline]
    pub fn get(&self, tunable: Tunable) -> i64 {
        self.0[tunable as usize].load(SeqCst)
    }

    pub fn apply(&self, changes: &Changes) {
        /// For a list whose limit is given as a size.
        const PACKED_LIST: usize = 128;
        for &(tunable, value) in changes {
            self.0[tunable as usize].store(value, SeqCst);
            let packing = match tunable {
                HashMaxListpackEntries => Packing::Hash,
                ListMaxListpackSize => Packing::List,
                SetMaxIntsetEntries => Packing::Integers,
                SetMaxListpackEntries => Packing::Set,
                ZsetMaxListpackEntries => Packing::SortedSet,
                _ => continue,
            };
            packing.set_limit(value.try_into().unwrap_or(PACKED_LIST));
        }
        let [fields, longest] =
            [HashMaxListpackEntries, HashMaxListpackValue].map(|it| self.get(it) as usize);
        Packing::set_hash_bytes(fields.saturating_mul(longest.saturating_add(2)).saturating_mul(2));
    }
}
