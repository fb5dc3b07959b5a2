//! `get`, `gets`, `gat` and `gats`.
//!
//! An item gets its CAS token when a client first asks for it, and every write takes it away. So
//! writes from either protocol spend nothing on tokens, nor do items that nobody asks about.

use shale_engine::internal::{Entry, Kind};

use super::counts::Event;
use super::updates::{deadline, set_deadline};
use crate::commands::{Answer, Result};
use crate::protocol::{Args, Reply};
use crate::shard::Keyspace;

pub fn get_one(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    get_each(db, args.skip(1), reply).map(|_| Answer::Values.end(1, reply))
}

pub fn gets_one(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    gets_each(db, args.skip(1), reply).map(|_| Answer::Values.end(1, reply))
}

#[inline]
pub fn get_each(db: &mut Keyspace<'_>, key: Args<'_>, reply: &mut Reply) -> Result<bool> {
    send::<false>(db, &key[0], reply, [Event::GetMiss, Event::GetHit])
}

pub fn gets_each(db: &mut Keyspace<'_>, key: Args<'_>, reply: &mut Reply) -> Result<bool> {
    db.ensure_token(&key[0])?;
    send::<true>(db, &key[0], reply, [Event::GetMiss, Event::GetHit])
}

/// What may have to wait for memory comes first, and does no harm if it is done again.
pub fn gat<const WITH_TOKENS: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let (deadline, keys) = (deadline(db, &args[1])?, args.skip(2).iter());
    let has_come = deadline.is_some_and(|deadline| deadline <= db.now());
    keys.clone().try_for_each(|key| db.peek_as(key, Kind::String).map(drop))?;
    for key in keys.clone() {
        if WITH_TOKENS {
            db.ensure_token(key)?;
        }
        if !has_come {
            set_deadline(db, key, deadline)?;
        }
    }
    for key in keys {
        if send::<WITH_TOKENS>(db, key, reply, [Event::TouchMiss, Event::TouchHit])? && has_come {
            db.delete(key);
        }
    }
    Answer::Values.end(0, reply);
    Ok(())
}

/// Writes a key's item if it has one, and counts a miss or a hit.
#[inline(always)]
fn send<const WITH_TOKEN: bool>(
    db: &mut Keyspace<'_>,
    key: &[u8],
    reply: &mut Reply,
    events: [Event; 2],
) -> Result<bool> {
    let entry = db.read_as(key, Kind::String)?;
    let is_hit = entry.is_some();
    if let Some(Entry { value, label, .. }) = entry {
        reply.raw(b"VALUE ");
        reply.raw(key);
        reply.raw_number(label.flags.into());
        reply.raw_number(value.bytes().len() as u64);
        if WITH_TOKEN {
            reply.raw_number(label.token);
        }
        reply.raw(b"\r\n");
        reply.raw_value(value);
        reply.raw(b"\r\n");
    }
    events[usize::from(is_hit)].note(db);
    Ok(is_hit)
}
