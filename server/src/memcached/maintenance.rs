//! The commands about the server and the connection.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use shale_engine::internal::Millis;

use super::counts::Event;
use super::errors::Fault;
use super::numbers::unsigned;
use super::updates::deadline;
use crate::admin;
use crate::commands::{Error, Result};
use crate::config::LogLevel;
use crate::protocol::{Args, Reply};
use crate::server::Server;
use crate::shard::{Keyspace, Session, ShardId};

/// The time between two ticks. A flush comes at the last one before its time.
const FLUSH_LEAD: Millis = 100;

/// When database 0 is to be flushed, unless that is 0.
#[derive(Default)]
pub struct DelayedFlush(AtomicU64);

impl DelayedFlush {
    /// Whether the time has come. Only one caller is told so.
    pub fn take_if_due(&self, now: Millis) -> bool {
        let take = |time| (1..=now + FLUSH_LEAD).contains(&time).then_some(0);
        self.0.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    /// Leaves a flush that could not be done to the next tick, unless another has been asked for.
    pub fn put_back(&self) {
        let _ = self.0.compare_exchange(0, 1, SeqCst, SeqCst);
    }
}

/// It takes the place of any earlier one that is still to come.
pub fn flush_all(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let time = deadline(db, args.get(1).unwrap_or(b"0"))?.filter(|&time| time > db.now());
    db.server().memcached.delayed_flush.0.store(time.unwrap_or(0), SeqCst);
    if time.is_none() {
        db.flush([db.selected()]);
    }
    Event::Flush.note(db);
    reply.text(b"OK");
    Ok(())
}

pub fn verbosity(server: &Server, _: ShardId, args: Args<'_>, reply: &mut Reply) -> Result {
    admin::set_log_level(match unsigned::<u32>(&args[1]).ok_or(Fault::Format)? {
        0 => server.config.loglevel,
        1 => LogLevel::Verbose,
        _ => LogLevel::Debug,
    });
    reply.text(b"OK");
    Ok(())
}

pub fn quit(session: &mut Session, _: Args<'_>, _: &mut Reply) -> Result {
    session.is_closing = true;
    Ok(())
}

/// Its one argument is a name, a space and a password.
pub fn authenticate(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let space = memchr::memchr(b' ', &args[1]);
    let space = space.ok_or(Error::Fixed("CLIENT_ERROR bad authentication token format"))?;
    let is_admitted = session.authenticate(&args[1][..space], &args[1][space + 1..]).is_ok();
    let event = if is_admitted { Event::Admitted } else { Event::NotAdmitted };
    event.note_at(&session.server, session.client.core);
    is_admitted
        .then(|| reply.text(b"STORED"))
        .ok_or(Error::Fixed("CLIENT_ERROR authentication failure"))
}
