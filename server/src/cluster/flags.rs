//! The flags of cluster mode, among them the lines of the slot map.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgAction, ValueEnum};

use super::{SLOTS, Slot};
use crate::clients::Door;
use crate::config::{Custom, MAX_SHARDS, spelling, yes_or_no};

/// Cluster mode.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// Whether to speak the Redis Cluster protocol, with a node on --port + N for each shard N
    #[arg(long, value_name = "yes|no", default_value = "no", value_parser = yes_or_no)]
    #[arg(action = ArgAction::Set)]
    pub cluster_enabled: bool,

    /// A line of the slot map, such as `10.0.0.1:7000 4 0-8191`. Without any, this machine has all
    /// slots. It may be repeated, or have several between commas
    #[arg(long, value_name = "HOST:PORT SHARDS SLOTS...", value_parser = Lines::parse)]
    cluster_machine: Vec<Lines>,

    /// The address at which clients reach this machine. Empty is its own in the slot map, or
    /// without one the address that each client has connected to
    #[arg(long, value_name = "ADDRESS", default_value = "", value_parser = host)]
    cluster_announce_ip: String,

    /// The name that takes the place of that address, if the endpoint type is hostname
    #[arg(long, value_name = "NAME", default_value = "", value_parser = host)]
    cluster_announce_hostname: String,

    /// Which of the two clients are given
    #[arg(long, value_name = "TYPE", default_value = "ip", ignore_case = true)]
    cluster_preferred_endpoint_type: Endpoint,

    /// The port at which clients reach shard 0, and the next ones the others. 0 is --port
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    cluster_announce_port: u16,

    /// Redis's file of nodes. If that names other nodes, a start without a slot map fails
    #[arg(long, value_name = "FILE", default_value = "nodes.conf")]
    #[arg(value_parser = OsStringValueParser::new().map(PathBuf::from))]
    pub(super) cluster_config_file: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Endpoint {
    Ip,
    Hostname,
    /// The address that each client has connected to, unless there is a slot map
    #[value(name = "unknown-endpoint")]
    Unknown,
}

pub static SETTINGS: &[Custom] = &[
    Custom {
        name: "cluster-enabled",
        get: |it| if it.cluster.is_some() { "yes" } else { "no" }.into(),
        set: None,
    },
    Custom {
        name: "cluster-machine",
        get: |it| {
            let machines = it.config.cluster.machines();
            machines.iter().map(Machine::to_string).collect::<Vec<_>>().join(", ")
        },
        set: None,
    },
    Custom {
        name: "cluster-announce-ip",
        get: |it| it.config.cluster.cluster_announce_ip.clone(),
        set: None,
    },
    Custom {
        name: "cluster-announce-hostname",
        get: |it| it.config.cluster.cluster_announce_hostname.clone(),
        set: None,
    },
    Custom {
        name: "cluster-preferred-endpoint-type",
        get: |it| spelling(it.config.cluster.cluster_preferred_endpoint_type),
        set: None,
    },
    Custom {
        name: "cluster-announce-port",
        get: |it| it.config.cluster.cluster_announce_port.to_string(),
        set: None,
    },
    Custom {
        name: "cluster-config-file",
        get: |it| it.config.cluster.cluster_config_file.display().to_string(),
        set: None,
    },
];

#[derive(Clone, Debug)]
struct Lines(Vec<Machine>);

impl Lines {
    fn parse(text: &str) -> Result<Self, String> {
        text.split_terminator(',').map(str::parse).collect::<Result<_, _>>().map(Self)
    }
}

impl Flags {
    /// The slot map.
    pub(super) fn machines(&self) -> Vec<Machine> {
        self.cluster_machine.iter().flat_map(|lines| lines.0.clone()).collect()
    }

    /// Where clients reach shard 0, given `--port`. The host may be empty.
    pub(super) fn announced(&self, port: u16) -> (&str, u16) {
        let host = match self.cluster_preferred_endpoint_type {
            Endpoint::Hostname if !self.cluster_announce_hostname.is_empty() => {
                &self.cluster_announce_hostname
            }
            Endpoint::Unknown if self.machines().is_empty() => "",
            _ => &self.cluster_announce_ip,
        };
        (host, if self.cluster_announce_port == 0 { port } else { self.cluster_announce_port })
    }

    /// The plain TCP ports for Redis clients, given `--port`.
    pub fn doors(&self, port: u16, shards: usize) -> Result<Vec<(u16, Door)>, String> {
        if !self.cluster_enabled {
            return Ok(vec![(port, Door::Redis)]);
        }
        let ports = ports(port, shards).map_err(|cause| format!("--port: {cause}"))?;
        Ok(ports.zip((0..).map(Door::Node)).collect())
    }
}

fn ports(first: u16, shards: usize) -> Result<RangeInclusive<u16>, String> {
    let last = first.checked_add(shards as u16 - 1).filter(|_| first > 0);
    let cause = || format!("a cluster needs {shards} ports in a row, between 1 and 65535");
    last.map(|last| first..=last).ok_or_else(cause)
}

/// It is sent to clients, in lines and between spaces.
fn host(text: &str) -> Result<String, &'static str> {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || ".-_:".contains(it);
    let is_host = text.len() <= 255 && text.chars().all(is_plain);
    is_host.then(|| text.to_ascii_lowercase()).ok_or("expected an IP address or a host name")
}

/// One server process.
#[derive(Clone, Debug)]
pub struct Machine {
    pub host: String,
    /// One for each shard.
    pub ports: RangeInclusive<u16>,
    pub slots: Vec<RangeInclusive<Slot>>,
}

impl Machine {
    pub fn with_all_slots(host: &str, port: u16, shards: usize) -> Result<Self, String> {
        Ok(Self { host: host.into(), ports: ports(port, shards)?, slots: vec![0..=SLOTS - 1] })
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.ports.start())
    }
}

impl FromStr for Machine {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "expected an address, shards and slots, such as 10.0.0.1:7000 4 0-8191";
        let words: Vec<_> = text.split_whitespace().collect();
        let [address, shards, slots @ ..] = &words[..] else { return Err(FORM.into()) };
        let (name, port) = address.rsplit_once(':').ok_or(FORM)?;
        let host = host(name.trim_matches(['[', ']']))?;
        let shards = shards.parse().ok().filter(|it| (1..=MAX_SHARDS).contains(it)).ok_or(FORM)?;
        if host.is_empty() || slots.is_empty() {
            return Err(FORM.into());
        }
        let ports = ports(port.parse().or(Err(FORM))?, shards)?;
        let slots = slots.iter().map(|word| range(word)).collect::<Option<_>>();
        let slots = slots.ok_or("slots are from 0 to 16383, and a range is written as 100-199")?;
        Ok(Self { host, ports, slots })
    }
}

fn range(word: &str) -> Option<RangeInclusive<Slot>> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|it| !it.is_empty() && *it.end() < SLOTS)
}

/// As in the slot map and in CLUSTER NODES: a space before each.
pub fn spell_slots(ranges: &[RangeInclusive<Slot>]) -> String {
    let spell = |range: &RangeInclusive<Slot>| match (range.start(), range.end()) {
        (first, last) if first == last => format!(" {first}"),
        (first, last) => format!(" {first}-{last}"),
    };
    ranges.iter().map(spell).collect()
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.address(), self.ports.len(), spell_slots(&self.slots))
    }
}
