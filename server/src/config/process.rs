//! The flags about the process: its log, its supervisor and its signals.

use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgAction, ValueEnum};

use super::values;
use crate::server::Saving;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The file that the log is appended to. Empty is standard output
    #[arg(long, value_name = "FILE", default_value = "", value_parser = path_or_none())]
    pub logfile: PathBuf,

    /// Whether the log goes to syslog too
    #[arg(long, value_name = "yes|no", default_value = "no", value_parser = values::yes_or_no)]
    #[arg(action = ArgAction::Set)]
    pub syslog_enabled: bool,

    /// The name that its lines have there
    #[arg(long, value_name = "NAME", default_value = "shale")]
    pub syslog_ident: String,

    /// Their facility
    #[arg(long, value_name = "FACILITY", default_value = "local0", ignore_case = true)]
    pub syslog_facility: Facility,

    /// The datagram socket of the syslog daemon
    #[arg(long, value_name = "FILE", default_value = "/dev/log")]
    pub syslog_socket: PathBuf,

    /// The file that holds the process's id while it runs. Empty is none
    #[arg(long, value_name = "FILE", default_value = "", value_parser = path_or_none())]
    pub pidfile: PathBuf,

    /// Whether to go on in the background once it is ready
    #[arg(long, value_name = "yes|no", default_value = "no", value_parser = values::yes_or_no)]
    #[arg(action = ArgAction::Set)]
    pub daemonize: bool,

    /// Whether to tell systemd when it is ready. auto does if NOTIFY_SOCKET is set
    #[arg(long, value_name = "BY", default_value = "no", ignore_case = true)]
    pub supervised: Supervised,

    /// What SIGINT saves: default, save or nosave, as for SHUTDOWN
    #[arg(long, value_name = "HOW", default_value = "default", value_parser = OnSignal::parse)]
    pub shutdown_on_sigint: OnSignal,

    /// The same for SIGTERM
    #[arg(long, value_name = "HOW", default_value = "default", value_parser = OnSignal::parse)]
    pub shutdown_on_sigterm: OnSignal,
}

fn path_or_none() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().map(PathBuf::from)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Supervised {
    No,
    Systemd,
    Auto,
    /// Like no, with a warning
    Upstart,
}

/// With syslog's numbers.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Facility {
    User = 1,
    Local0 = 16,
    Local1,
    Local2,
    Local3,
    Local4,
    Local5,
    Local6,
    Local7,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum OnSignal {
    Default,
    Save,
    Nosave,
}

impl OnSignal {
    /// `now` and `force` always hold: no replica is waited for, and a failed save still exits.
    /// Valkey's `safe` and `failover` are about replicas too.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.to_ascii_lowercase();
        let words = text
            .split(' ')
            .filter(|word| !["default", "now", "force", "safe", "failover"].contains(word));
        match words.collect::<Vec<_>>()[..] {
            [] => Ok(Self::Default),
            ["save"] => Ok(Self::Save),
            ["nosave"] => Ok(Self::Nosave),
            _ => Err("expected default, save or nosave, perhaps with now or force"),
        }
    }

    pub fn saving(self) -> Saving {
        match self {
            Self::Default => Saving::AsConfigured,
            Self::Save => Saving::Everything,
            Self::Nosave => Saving::Nothing,
        }
    }
}
