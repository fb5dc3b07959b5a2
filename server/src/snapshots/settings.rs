//! When and how the dump file is written.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use clap::ArgAction;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::config::{self, Commit, Custom, yes_or_no};
use crate::server::Server;

const MAX_RULES: usize = 1024;

/// Snapshots.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The name of the dump file in --dir
    #[arg(long, value_name = "NAME", default_value = "dump.rdb")]
    #[arg(value_parser = PathBufValueParser::new().try_map(file_name))]
    pub dbfilename: PathBuf,

    /// Saves a snapshot once SECONDS have passed and CHANGES writes were made, and at a stop. It
    /// takes several pairs and may be repeated. "" drops those before it [default: ""]
    #[arg(long, value_name = "SECONDS CHANGES", value_parser = rules)]
    save: Vec<Rules>,

    /// Whether writes are refused after a background save has failed, if --save is set
    #[arg(long, value_name = "yes|no", default_value = "yes", value_parser = yes_or_no)]
    #[arg(action = ArgAction::Set)]
    stop_writes_on_bgsave_error: bool,

    /// Whether strings in the dump file are compressed
    #[arg(long, value_name = "yes|no", default_value = "yes", value_parser = yes_or_no)]
    #[arg(action = ArgAction::Set)]
    rdbcompression: bool,

    /// Whether the dump file gets a checksum
    #[arg(long, value_name = "yes|no", default_value = "yes", value_parser = yes_or_no)]
    #[arg(action = ArgAction::Set)]
    pub rdbchecksum: bool,

    /// A pause after each key that is saved, which slows a snapshot down
    #[arg(long, value_name = "MICROSECONDS", default_value = "0", value_parser = delay)]
    rdb_key_save_delay: Duration,
}

/// A snapshot is due when both have been reached since the last.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub seconds: u64,
    pub changes: u64,
}

#[derive(Clone, Debug)]
struct Rules(Vec<Rule>);

/// Those that CONFIG SET can change.
pub struct Settings {
    pub rules: Vec<Rule>,
    pub stops_writes: bool,
    pub compresses: bool,
    pub key_delay: Duration,
}

impl Settings {
    pub fn new(flags: &Flags) -> Self {
        let kept = flags.save.rsplit(|rules| rules.0.is_empty()).next().unwrap_or_default();
        Self {
            rules: kept.iter().flat_map(|rules| &rules.0).copied().collect(),
            stops_writes: flags.stop_writes_on_bgsave_error,
            compresses: flags.rdbcompression,
            key_delay: flags.rdb_key_save_delay,
        }
    }
}

pub static SETTINGS: &[Custom] = &[
    Custom {
        name: "dbfilename",
        get: |server| server.config.snapshots.dbfilename.display().to_string(),
        set: None,
    },
    Custom {
        name: "rdbchecksum",
        get: |server| spell(server.config.snapshots.rdbchecksum),
        set: None,
    },
    Custom {
        name: "save",
        get: |server| {
            let show = |rule: &Rule| format!("{} {}", rule.seconds, rule.changes);
            server.snapshots.state().settings.rules.iter().map(show).collect::<Vec<_>>().join(" ")
        },
        set: Some(|_, value| change(value, rules, |it, rules| it.rules = rules.0)),
    },
    Custom {
        name: "stop-writes-on-bgsave-error",
        get: |server| spell(server.snapshots.state().settings.stops_writes),
        set: Some(|_, value| change(value, yes_or_no, |it, yes| it.stops_writes = yes)),
    },
    Custom {
        name: "rdbcompression",
        get: |server| spell(server.snapshots.state().settings.compresses),
        set: Some(|_, value| change(value, yes_or_no, |it, yes| it.compresses = yes)),
    },
    Custom {
        name: "rdb-key-save-delay",
        get: |server| server.snapshots.state().settings.key_delay.as_micros().to_string(),
        set: Some(|_, value| change(value, delay, |it, delay| it.key_delay = delay)),
    },
];

fn change<T: 'static, E: Into<String>>(
    value: &[u8],
    parse: fn(&str) -> Result<T, E>,
    apply: fn(&mut Settings, T),
) -> Result<Commit, String> {
    let value = parse(&String::from_utf8_lossy(value)).map_err(Into::into)?;
    Ok(Box::new(move |server: &Server| {
        server.snapshots.update(|state| apply(&mut state.settings, value));
    }))
}

fn spell(is_on: bool) -> String {
    if is_on { "yes" } else { "no" }.into()
}

fn file_name(path: PathBuf) -> Result<PathBuf, &'static str> {
    let is_plain = path.file_name() == Some(OsStr::new(&path));
    is_plain.then_some(path).ok_or("dbfilename can't be a path, just a filename")
}

fn rules(text: &str) -> Result<Rules, &'static str> {
    let number = |word: &str| u64::try_from(word.parse::<i64>().ok()?).ok();
    let rule = |pair: &[&str]| {
        let seconds = number(pair[0]).filter(|&seconds| seconds > 0)?;
        Some(Rule { seconds, changes: number(pair.get(1)?)? })
    };
    let words: Vec<_> = text.split_ascii_whitespace().take(2 * MAX_RULES + 1).collect();
    words.chunks(2).map(rule).collect::<Option<_>>().map(Rules).ok_or("Invalid save parameters")
}

fn delay(text: &str) -> Result<Duration, String> {
    config::integer(text, &(0..=i32::MAX.into())).map(|micros| Duration::from_micros(micros as u64))
}
