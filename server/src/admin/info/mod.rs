//! The text of INFO, with Redis's sections and field names.
//!
//! A field has a real figure, or the value that is true of a server without that feature. The
//! others are left out.

mod activity;
mod data;
mod process;

use std::cell::OnceCell;
use std::fmt::{Display, Write};

use crate::clients::BufferUsage;
use crate::server::Server;
use crate::shard::Census;
use crate::stats::{Counter, Stats};

/// The Redis whose behaviour this server has. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.2.4";

struct Report<'a, 'k> {
    server: &'a Server,
    census: &'a Census<'k>,
    text: String,
    buffers: OnceCell<BufferUsage>,
}

/// A title, and what writes the fields under it.
type Section = (&'static str, fn(&mut Report<'_, '_>));

type Pick = fn(&Stats) -> &Counter;

const SECTIONS: [Section; 15] = [
    ("Server", process::server),
    ("Clients", activity::clients),
    ("Memory", data::memory),
    ("Persistence", data::persistence),
    ("Stats", activity::stats),
    ("Replication", process::replication),
    ("CPU", process::cpu),
    ("Modules", |_| {}),
    ("Commandstats", activity::commands),
    ("Errorstats", activity::errors),
    ("Latencystats", activity::latencies),
    ("Cluster", process::cluster),
    ("Shards", data::shards),
    ("SSD", data::ssd),
    ("Keyspace", data::keyspace),
];

const NOT_BY_DEFAULT: [&str; 2] = ["Commandstats", "Latencystats"];

/// The sections that are named: by their titles, or as `default`, `all` or `everything`.
pub fn info(census: &Census<'_>, is_named: impl Fn(&str) -> bool) -> String {
    let (all, default) = (is_named("all") || is_named("everything"), is_named("default"));
    let is_wanted = |title| all || (default && !NOT_BY_DEFAULT.contains(&title)) || is_named(title);
    let mut report =
        Report { server: census.server, census, text: String::new(), buffers: OnceCell::new() };
    for (title, write) in SECTIONS.into_iter().filter(|(title, _)| is_wanted(title)) {
        let gap = if report.text.is_empty() { "" } else { "\r\n" };
        report.text += &format!("{gap}# {title}\r\n");
        write(&mut report);
    }
    report.text
}

impl Report<'_, '_> {
    /// It takes a pass over all clients, and two sections need it.
    fn buffers(&self) -> BufferUsage {
        *self.buffers.get_or_init(|| self.server.clients.buffer_usage())
    }

    fn field(&mut self, name: impl Display, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.text, "{name}:{value}\r\n");
    }

    fn fields(&mut self, fields: Vec<(&str, String)>) {
        fields.into_iter().for_each(|(name, value)| self.field(name, value));
    }

    /// Text that comes from outside, and must stay on its line.
    fn foreign(&mut self, name: &str, text: &str) {
        self.field(name, text.replace(char::is_control, "_"));
    }

    fn decimal(&mut self, name: &str, number: f64) {
        self.field(name, format_args!("{number:.2}"));
    }

    fn percent(&mut self, name: &str, percent: f64) {
        self.field(name, format_args!("{percent:.2}%"));
    }

    /// The counts of features that this server does not have.
    fn zeros(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.field(name, 0));
    }

    fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5);
        let human = match power {
            0 => format!("{bytes}B"),
            _ => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                b" KMGTP"[power as usize] as char
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }

    fn total(&mut self, name: &str, counter: Pick) {
        self.field(name, self.server.total(counter));
    }
}
