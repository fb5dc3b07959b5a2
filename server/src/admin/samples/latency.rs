//! What INFO and LATENCY show of the commands' durations.

use std::fmt;
use std::str::FromStr;

use crate::config::{Custom, yes_or_no};
use crate::locks::lock;
use crate::server::Server;

/// Each costs INFO a pass over every command's histogram, while all shards wait.
const MAX_PERCENTILES: usize = 32;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Tracking {
    /// Whether INFO latencystats and LATENCY HISTOGRAM show the durations of commands
    #[arg(id = "latency_tracking", long = "latency-tracking", value_name = "yes|no")]
    #[arg(default_value = "yes", action = clap::ArgAction::Set, value_parser = yes_or_no)]
    pub is_on: bool,

    /// The percentiles in INFO latencystats, separated by spaces
    #[arg(long = "latency-tracking-info-percentiles", value_name = "PERCENTILES")]
    #[arg(default_value = "50 99 99.9")]
    pub percentiles: Percentiles,
}

#[derive(Clone, Debug)]
pub struct Percentiles(pub Vec<f64>);

pub const TRACKING: Custom = Custom {
    name: "latency-tracking",
    get: |server| if server.latency_tracking().is_on { "yes" } else { "no" }.into(),
    set: Some(|_, value| {
        let is_on = yes_or_no(&String::from_utf8_lossy(value))?;
        Ok(Box::new(move |server| change(server, |it| it.is_on = is_on)))
    }),
};

pub const PERCENTILES: Custom = Custom {
    name: "latency-tracking-info-percentiles",
    get: |server| server.latency_tracking().percentiles.to_string(),
    set: Some(|_, value| {
        let percentiles = String::from_utf8_lossy(value).parse()?;
        Ok(Box::new(|server| change(server, |it| it.percentiles = percentiles)))
    }),
};

impl Server {
    pub fn latency_tracking(&self) -> Tracking {
        lock(&self.samples.latency).as_ref().unwrap_or(&self.config.admin.latency).clone()
    }
}

fn change(server: &Server, edit: impl FnOnce(&mut Tracking)) {
    edit(lock(&server.samples.latency).get_or_insert_with(|| server.config.admin.latency.clone()));
}

impl FromStr for Percentiles {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const NAME: &str = PERCENTILES.name;
        if text.split_whitespace().nth(MAX_PERCENTILES).is_some() {
            return Err(format!("{NAME} takes {MAX_PERCENTILES} parameters at most"));
        }
        let percent = |word: &str| match word.parse::<f64>() {
            // Six decimals are kept, as in Redis, and -0 becomes 0.
            Ok(percent @ 0.0..=100.0) => Ok((percent.abs() * 1e6).round() / 1e6),
            Ok(other) if !other.is_nan() => {
                Err(format!("{NAME} parameters should sit between [0.0,100.0]"))
            }
            _ => Err(format!("Invalid {NAME} parameters")),
        };
        text.split_whitespace().map(percent).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for Percentiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(f64::to_string).collect::<Vec<_>>().join(" "))
    }
}
