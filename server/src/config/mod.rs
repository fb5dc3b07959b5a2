//! The settings: flags, and the directives of a configuration file, which are the same.

mod arguments;
mod assembly;
mod cpus;
mod custom;
mod directive;
pub mod encoding;
mod file;
mod foreign;
mod knobs;
mod machine;
mod memory;
mod origins;
mod process;
mod tunables;
mod values;
mod workers;

use std::ffi::OsString;
use std::path::PathBuf;

#[cfg(any(test, fuzzing))]
pub use assembly::flags;
use clap::{Parser, ValueEnum};
pub use cpus::{CpuList, CpuShare, Pinning};
pub use custom::{Commit, Custom, Prepare};
pub use foreign::{Foreign, Verdict};
pub use knobs::{Knobs, MAX_KNOB_LEN, warning_about};
pub use machine::{ram, status_bytes};
pub use memory::{CurrentPolicy, parse_limit};
pub use origins::Origins;
pub use process::{Facility, Supervised};
use shale_engine::internal::{MAX_DATABASES, Tuning};
use shale_engine::{Eviction, SsdBackend};
pub use tunables::{Changes, SETTINGS, Setting, Tunable, Tunables};
pub use values::{BindAddress, integer, size, yes_or_no};
pub use workers::Workers;

use crate::admin::StartError;
use crate::commands::table::names::Rename;

pub const DEFAULT_DATABASES: usize = 16;

/// A scan cursor has ten bits for the shard.
pub const MAX_SHARDS: usize = 1024;

/// A cache server that Redis clients use unchanged.
#[derive(Clone, Debug, Parser)]
#[command(name = "shale", version, args_override_self = true, allow_negative_numbers = true)]
#[command(override_usage = "shale [FILE] [-] [--FLAG VALUE...]...")]
#[command(after_help = "FILE has Redis's syntax and any flag as a directive, and - is standard \
    input. Flags win over both.")]
pub struct Config {
    /// The absolute path of the configuration file.
    #[arg(skip)]
    pub file: Option<PathBuf>,

    /// The absolute path of this program, as it was at the start.
    #[arg(skip = std::env::current_exe().unwrap_or_default())]
    pub executable: PathBuf,

    /// The TCP port to listen on. 0 is none
    #[arg(long, default_value_t = 6379)]
    pub port: u16,

    /// The addresses to listen on, separated by spaces. `*` and `::*` are all of IPv4 and IPv6;
    /// a leading `-` makes an address optional
    #[arg(long, value_name = "ADDRESSES", default_value = "127.0.0.1", value_delimiter = ' ')]
    #[arg(action = clap::ArgAction::Set)]
    pub bind: Vec<BindAddress>,

    /// The working directory, which holds the snapshot and the SSD tier
    #[arg(long, default_value = ".")]
    pub dir: PathBuf,

    /// The limit on all stored data and its bookkeeping, such as 100mb or 2GB. 0 is half of the
    /// RAM or of the cgroup's limit
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = values::size)]
    pub maxmemory: usize,

    /// Which keys may be evicted: any (allkeys-*), those with a TTL (volatile-*) or none. The
    /// order is set by --eviction, but volatile-ttl goes by deadline
    #[arg(long, value_name = "POLICY", default_value = "allkeys-lru", ignore_case = true)]
    pub maxmemory_policy: MaxmemoryPolicy,

    /// How many databases SELECT can choose from
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_DATABASES)]
    #[arg(value_parser = |text: &str| values::integer(text, &(1..=MAX_DATABASES as i64)).map(|it| it as usize))]
    pub databases: usize,

    /// How many clients may be connected at once
    #[arg(long, value_name = "COUNT", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    pub maxclients: u32,

    /// How much is logged
    #[arg(long, value_name = "LEVEL", default_value = "notice", ignore_case = true)]
    pub loglevel: LogLevel,

    /// How many shards, each with a thread, hold the data [default: the CPUs it may use, or its
    /// CPU quota]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=MAX_SHARDS as i64))]
    pub shards: Option<u16>,

    /// What each shard's thread is kept to: one CPU, its NUMA node, or nothing. auto is node with
    /// fewer shards than CPUs or under a CPU quota, and otherwise cpu
    #[arg(long, value_name = "SCOPE", default_value = "auto", ignore_case = true)]
    pub pinning: Pinning,

    /// The CPUs to run on, such as 0,2,4-7 or 0-15:2 for every second one [default: all]
    #[arg(long, alias = "server_cpulist", value_name = "LIST", value_parser = CpuList::parse)]
    pub server_cpulist: Option<CpuList>,

    /// How sockets are driven. auto is io_uring, or epoll where that is forbidden
    #[arg(long, value_name = "BACKEND", default_value = "auto", ignore_case = true)]
    pub io_backend: IoBackend,

    /// The order in which keys are evicted
    #[arg(long, value_name = "ORDER", default_value = "s3fifo", ignore_case = true)]
    pub eviction: EvictionOrder,

    /// Fixes S3-FIFO's queue for new keys at a share of memory (0.01 to 0.99) [default: it adapts]
    #[arg(long, value_name = "RATIO", value_parser = values::ratio(0.01..=0.99))]
    pub small_queue_ratio: Option<f64>,

    /// How many evicted keys S3-FIFO remembers, as a share of the cached ones (0 to 2)
    #[arg(long, value_name = "RATIO", default_value_t = Tuning::default().ghost_ratio)]
    #[arg(value_parser = values::ratio(0.0..=2.0))]
    pub ghost_ratio: f64,

    /// The part of --maxmemory that cores may fill with copies of other shards' hot keys, up to a
    /// quarter. 0 turns them off [default: a 64th, up to 256mb]
    #[arg(long, value_name = "BYTES", value_parser = values::size)]
    replica_memory: Option<usize>,

    /// The size of the filters that answer for absent keys without a hop, in bits a key. 0 is off,
    /// and 12 lets 1% of them through
    #[arg(long, value_name = "BITS", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=32))]
    pub miss_filter_bits: u8,

    /// The size of the SSD tier in --dir, such as 20gb. 0 is none
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = values::size)]
    pub ssd_size: usize,

    /// How the SSD tier reaches its files. auto is direct, or mmap where O_DIRECT is refused
    #[arg(long, value_name = "BACKEND", default_value = "auto", ignore_case = true)]
    pub ssd_backend: SsdAccess,

    /// The most bytes a second that the SSD tier takes. 0 is no limit
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = values::size)]
    pub ssd_write_limit: usize,

    /// Who may use DEBUG: nobody, all clients, or those on this machine
    #[arg(long, value_name = "WHO", default_value = "no", ignore_case = true)]
    #[arg(num_args = 0..=1, default_missing_value = "yes")]
    pub enable_debug_command: DebugAccess,

    /// Gives a command another name, or with "" removes it. It may be repeated
    #[arg(long, value_name = "COMMAND NAME")]
    pub rename_command: Vec<Rename>,

    #[command(flatten)]
    pub process: process::Flags,

    #[command(flatten)]
    pub network: crate::net::Flags,

    #[command(flatten)]
    pub security: crate::acl::Flags,

    #[command(flatten)]
    pub snapshots: crate::snapshots::Flags,

    #[command(flatten)]
    pub cluster: crate::cluster::Flags,

    #[command(flatten)]
    pub memcached: crate::memcached::Flags,

    #[command(flatten)]
    pub admin: crate::admin::http::Flags,

    /// The first values of the settings that CONFIG SET can change.
    #[arg(skip)]
    pub tunables: Changes,

    #[arg(skip)]
    pub knobs: Knobs,

    #[arg(skip)]
    pub origins: Origins,

    /// What to log once there is a log.
    #[arg(skip)]
    pub warnings: Vec<String>,

    /// The descriptors that are not for clients.
    #[arg(skip)]
    pub reserved_files: u64,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum DebugAccess {
    No,
    Yes,
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum MaxmemoryPolicy {
    AllkeysLru,
    AllkeysLfu,
    AllkeysRandom,
    VolatileLru,
    VolatileLfu,
    VolatileRandom,
    VolatileTtl,
    Noeviction,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum IoBackend {
    Auto,
    IoUring,
    Epoll,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum EvictionOrder {
    S3fifo,
    Sieve,
    Fifo,
    Lru,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum SsdAccess {
    Auto,
    Direct,
    Mmap,
}

impl From<SsdAccess> for SsdBackend {
    fn from(access: SsdAccess) -> Self {
        match access {
            SsdAccess::Auto => Self::Auto,
            SsdAccess::Direct => Self::Direct,
            SsdAccess::Mmap => Self::Mmap,
        }
    }
}

/// A choice as it is spelled on the command line.
pub fn spelling(choice: impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

impl Config {
    /// Reads the arguments and the files that they name. `--help` and `--version` exit here.
    pub fn from_args(args: impl IntoIterator<Item = OsString>) -> Result<Self, StartError> {
        let mut config = assembly::assemble(args).map_err(StartError::Flag)?;
        if config.maxmemory == 0 {
            config.maxmemory = memory::default_limit().ok_or(StartError::UnknownMemory)?;
        }
        if config.replica_memory() > config.maxmemory / 4 {
            let fault = "--replica-memory is over a quarter of --maxmemory";
            return Err(StartError::Flag(config.origins.explain(fault.into())));
        }
        Ok(config)
    }

    pub fn replica_memory(&self) -> usize {
        self.replica_memory.unwrap_or((self.maxmemory / 64).min(256 << 20))
    }

    /// The same once the limit has moved: it falls in proportion, and rises no higher than it began.
    pub fn replica_memory_under(&self, limit: usize) -> usize {
        let scaled = self.replica_memory() as u128 * limit.min(self.maxmemory) as u128;
        (scaled / self.maxmemory as u128) as usize
    }

    /// As at the start.
    pub fn tuning(&self) -> Tuning {
        Tuning {
            eviction: match self.eviction {
                EvictionOrder::S3fifo => Eviction::S3Fifo,
                EvictionOrder::Sieve => Eviction::Sieve,
                EvictionOrder::Fifo => Eviction::Fifo,
                EvictionOrder::Lru => Eviction::Lru,
            },
            evictable: self.maxmemory_policy.evictable(),
            small_ratio: self.small_queue_ratio,
            ghost_ratio: self.ghost_ratio,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bind_takes_several_addresses_and_the_last_flag_wins() {
        let args = "shale --bind 10.0.0.1 --port 1 --bind 127.0.0.1 -::1 --port 2".split(' ');
        let config = Config::from_args(args.map(OsString::from)).unwrap();
        let addresses: Vec<_> = config.bind.iter().map(ToString::to_string).collect();
        assert_eq!((addresses.join(","), config.port), ("127.0.0.1,-::1".to_owned(), 2));
    }

    #[test]
    fn the_manual_describes_every_flag() {
        let pages = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs")).unwrap();
        let manual: String =
            pages.filter_map(|page| std::fs::read_to_string(page.unwrap().path()).ok()).collect();
        for flag in assembly::flags().get_arguments().filter_map(|arg| arg.get_long()) {
            assert!(manual.contains(&format!(" `--{flag}`")), "--{flag}");
        }
    }
}
