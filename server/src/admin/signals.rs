//! What signals do.

use std::sync::mpsc;
use std::{io, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use crate::config::Config;
use crate::server::Stop;
use crate::sys;

/// A terminal that closes does not end the server, and a file that gets too large fails its write.
pub fn ignore_harmless() {
    [SIGHUP, SIGXFSZ].into_iter().for_each(sys::ignore_signal);
}

pub fn watch(config: &Config, stop: mpsc::Sender<Stop>) -> io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
    let (on_int, on_term) = (config.process.shutdown_on_sigint, config.process.shutdown_on_sigterm);
    let stop_for = move |signal| {
        let (reason, how) =
            if signal == SIGINT { ("SIGINT", on_int) } else { ("SIGTERM", on_term) };
        Stop { reason, saving: how.saving() }
    };
    let watch = move || signals.forever().try_for_each(|signal| stop.send(stop_for(signal)));
    thread::Builder::new().name("signals".into()).spawn(watch).map(drop)
}
