//! The log: one line for each event, to standard output or a file, and to syslog.

mod syslog;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use syslog::Syslog;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use super::StartError;
use crate::config::{Config, LogLevel};

static FILTER: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

const LEVELS: [(LogLevel, LevelFilter); 5] = [
    (LogLevel::Debug, LevelFilter::TRACE),
    (LogLevel::Verbose, LevelFilter::DEBUG),
    (LogLevel::Notice, LevelFilter::INFO),
    (LogLevel::Warning, LevelFilter::WARN),
    (LogLevel::Nothing, LevelFilter::OFF),
];

pub fn start(config: &Config) -> Result<(), StartError> {
    let path = &config.process.logfile;
    let file = has_file(config).then(|| open(path)).transpose();
    let file = file.map_err(StartError::cannot(format!("open --logfile {path:?}")))?;
    let log = Mutex::new(Log { path: path.clone(), file });
    let (filter, handle) = reload::Layer::new(filter(config.loglevel));
    let lines = fmt::layer()
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(log);
    let syslog = config.process.syslog_enabled.then(|| Syslog::new(config)).transpose();
    let copies = syslog.map_err(StartError::cannot("make a socket for syslog"))?.map(|syslog| {
        let bare = fmt::layer().with_ansi(false).with_target(false).with_level(false);
        bare.without_time().log_internal_errors(false).with_writer(syslog)
    });
    tracing_subscriber::registry().with(filter).with(lines).with(copies).init();
    let socket = &config.process.syslog_socket;
    if config.process.syslog_enabled && !socket.exists() {
        tracing::warn!("syslog-enabled is yes, but there is no {socket:?} yet");
    }
    FILTER.get_or_init(|| handle);

    let (report, has_file) = (std::panic::take_hook(), has_file(config));
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if has_file {
            tracing::error!("{panic}");
        }
        // Without one of its shards the server could only hang.
        std::process::abort();
    }));
    Ok(())
}

pub fn has_file(config: &Config) -> bool {
    !config.process.logfile.as_os_str().is_empty()
}

fn filter(level: LogLevel) -> LevelFilter {
    LEVELS[level as usize].1
}

pub fn level() -> LogLevel {
    let current = LEVELS.iter().find(|(_, filter)| *filter == LevelFilter::current());
    current.map_or(LogLevel::Nothing, |&(level, _)| level)
}

pub fn set_level(level: LogLevel) {
    // It fails only once the subscriber is gone, and that lasts as long as the process.
    let _ = FILTER.get().map(|handle| handle.reload(filter(level)));
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

struct Log {
    path: PathBuf,
    /// As it was last opened, which serves while no descriptor is to be had.
    file: Option<File>,
}

impl Write for Log {
    /// Takes a whole event.
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = String::from_utf8_lossy(event).trim_end().replace(char::is_control, " ") + "\n";
        match &mut self.file {
            None => io::stdout().write_all(line.as_bytes())?,
            Some(file) => {
                // Opened for each line, so that it can be rotated without a signal.
                if let Ok(current) = open(&self.path) {
                    *file = current;
                }
                file.write_all(line.as_bytes())?;
            }
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
