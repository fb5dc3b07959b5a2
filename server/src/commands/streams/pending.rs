//! The entries that were delivered and not yet acknowledged.

use shale_engine::internal::{Delivery, Group, Log, Millis, Pending, StreamEntry, StreamId};

use super::super::prelude::*;
use super::{Member, STREAM, allow_for, ids, no_such_key_or_group, read, write_each, write_entry};
use crate::protocol;

const DEFAULT_CLAIMS: usize = 100;
const MAX_CLAIMS: usize = i64::MAX as usize / 16;
/// XAUTOCLAIM looks at this many entries for each one that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

pub const COMMANDS: &[Command] = &[
    Command::on(STREAM, "xack", -4, xack, (FAST_WRITE, UPDATES))
        .doc("key group id [id ...]", "Acknowledges pending entries."),
    Command::on(STREAM, "xpending", -3, xpending, (READ, READS)).tips(RANDOM).doc(
        "key group [[IDLE min-idle-time] start end count [consumer]]",
        "Sums up or lists the pending entries.",
    ),
    Command::on(STREAM, "xclaim", -6, xclaim, (FAST_WRITE, UPDATES)).tips(RANDOM).doc(
        "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-ms] [RETRYCOUNT count] [FORCE] \
        [JUSTID] [LASTID id]",
        "Gives pending entries to another consumer.",
    ),
    Command::on(STREAM, "xautoclaim", -6, xautoclaim, (FAST_WRITE, DELETES)).tips(RANDOM).doc(
        "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        "Gives a consumer the pending entries that have been idle for long.",
    ),
];

fn no_group(args: Args<'_>) -> Error {
    no_such_key_or_group(&args[1], &args[2], "'")
}

fn group<'a>(db: &'a mut Keyspace<'_>, args: Args<'_>) -> Result<Option<&'a Group>> {
    Ok(read(db, &args[1])?.and_then(|stream| stream.group(&args[2])))
}

fn idle_time(pending: &Pending, now: Millis) -> i64 {
    now.saturating_sub(pending.delivery.at) as i64
}

fn integer_or(word: &[u8], message: &'static str) -> Result<i64> {
    protocol::integer(word).ok_or(Error::Fixed(message))
}

fn xack(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = db.edit_group(&args[1], &args[2], |group, _| {
        ids::parse_all(args.skip(3)).map(|ids| ids.filter(|&id| group.acknowledge(id)).count())
    })?;
    reply.count(count.unwrap_or(Ok(0))?);
    Ok(())
}

fn xpending(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (min_idle, words) = match args.len() {
        3 => {
            write_summary(group(db, args)?.ok_or_else(|| no_group(args))?, reply);
            return Ok(());
        }
        6..=9 if args[3].eq_ignore_ascii_case(b"idle") => (integer(&args[4])?, args.skip(5)),
        6..=9 => (0, args.skip(3)),
        _ => return Err(SYNTAX),
    };
    let count = integer(words.get(2).ok_or(SYNTAX)?)?.max(0) as usize;
    let (first, last, now) = (ids::start(&words[0])?, ids::end(&words[1])?, db.now());
    let group = group(db, args)?.ok_or_else(|| no_group(args))?;
    let mut write = |entries: &mut dyn Iterator<Item = (StreamId, &Pending)>| {
        let in_range = entries.take_while(|&(id, _)| id <= last);
        let idle = in_range.filter(|(_, pending)| idle_time(pending, now) >= min_idle);
        write_each(idle.take(count), reply, |(id, pending), reply| {
            reply.array(4);
            ids::write(id, reply);
            reply.bulk(pending.consumer());
            reply.integer(idle_time(pending, now));
            reply.integer(pending.delivery.count as i64);
        });
    };
    match words.get(3) {
        Some(consumer) => write(&mut group.pending_of(consumer, first)),
        None => write(&mut group.pending_from(first)),
    }
    Ok(())
}

fn write_summary(group: &Group, reply: &mut Reply) {
    reply.array(4);
    reply.count(group.pending_count());
    let first = group.pending_from(StreamId::MIN).next();
    let Some(((first, _), last)) = first.zip(group.last_pending_id()) else {
        reply.null();
        reply.null();
        return reply.null_array();
    };
    ids::write(first, reply);
    ids::write(last, reply);
    let owing = group.consumers().filter(|(_, consumer)| consumer.pending_count() > 0);
    write_each(owing, reply, |(name, consumer), reply| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk(itoa::Buffer::new().format(consumer.pending_count()));
    });
}

/// The terms on which a consumer takes entries over.
struct Claim<'a> {
    member: Member<'a>,
    now: Millis,
    min_idle: i64,
    delivered_at: Millis,
    delivery_count: Option<u64>,
    /// Whether an entry that is not pending is claimed too.
    is_forced: bool,
    is_just_id: bool,
}

enum Outcome<'a> {
    Claimed(StreamEntry<'a>),
    /// It is gone from the log, and so no longer pending.
    Deleted,
    Left,
}

impl<'a> Claim<'a> {
    fn new(args: Args<'a>, now: Millis, bad_idle_time: &'static str) -> Result<Self> {
        Ok(Self {
            member: member(args),
            now,
            min_idle: integer_or(&args[4], bad_idle_time)?,
            delivered_at: now,
            delivery_count: None,
            is_forced: false,
            is_just_id: false,
        })
    }

    /// Reads XCLAIM's options, and returns the value of LASTID.
    fn parse_options(&mut self, mut options: Options<'_>) -> Result<StreamId> {
        let (mut last_id, mut time) = (StreamId::MIN, self.now as i64);
        while let Some(keyword) = options.keyword() {
            let has_value = options.remaining() > 0;
            let mut number = |message| integer_or(options.value()?, message);
            match &*keyword {
                b"force" => self.is_forced = true,
                b"justid" => self.is_just_id = true,
                b"idle" if has_value => {
                    let idle = number("ERR Invalid IDLE option argument for XCLAIM")?;
                    time = (self.now as i64).saturating_sub(idle);
                }
                b"time" if has_value => {
                    time = number("ERR Invalid TIME option argument for XCLAIM")?
                }
                b"retrycount" if has_value => {
                    let count = number("ERR Invalid RETRYCOUNT option argument for XCLAIM")?;
                    self.delivery_count = count.try_into().ok();
                }
                b"lastid" if has_value => last_id = ids::parse(options.value()?)?,
                _ => {
                    return Err(Error::quoting(
                        "ERR Unrecognized XCLAIM option '",
                        options.word,
                        "'",
                    ));
                }
            }
        }
        self.delivered_at = Millis::try_from(time).map_or(self.now, |time| time.min(self.now));
        Ok(last_id)
    }

    fn attempt<'l>(&self, id: StreamId, group: &mut Group, log: &'l Log) -> Outcome<'l> {
        let Some(entry) = log.get(id) else {
            return if group.acknowledge(id) { Outcome::Deleted } else { Outcome::Left };
        };
        let count = match group.pending(id) {
            Some(pending) if idle_time(pending, self.now) >= self.min_idle => {
                pending.delivery.count
            }
            None if self.is_forced => 1,
            _ => return Outcome::Left,
        };
        let count = self.delivery_count.unwrap_or(count.wrapping_add(u64::from(!self.is_just_id)));
        group.assign(id, self.member.name, Delivery { at: self.delivered_at, count });
        group.set_active(self.member.name, self.now);
        Outcome::Claimed(entry)
    }

    fn write(&self, entries: Vec<StreamEntry<'_>>, reply: &mut Reply) {
        reply.array(entries.len());
        for entry in entries {
            if self.is_just_id { ids::write(entry.id, reply) } else { write_entry(entry, reply) }
        }
    }
}

fn member(args: Args<'_>) -> Member<'_> {
    Member { key: args.at(1), group: args.at(2), name: args.at(3) }
}

fn xclaim(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let wanted: Vec<_> = args.skip(5).iter().map_while(|word| ids::parse(word).ok()).collect();
    let not_pending =
        |group: &Group, _: &Log| wanted.iter().filter(|&&id| group.pending(id).is_none()).count();
    let bytes = member(args).growth(db, not_pending);
    allow_for(db, bytes)?;
    group(db, args)?.ok_or_else(|| no_group(args))?;
    let mut claim = Claim::new(args, db.now(), "ERR Invalid min-idle-time argument for XCLAIM")?;
    let last_id = claim.parse_options(Options::new(args, 5 + wanted.len()))?;
    let claimed = claim.member.act(db, |group, log| {
        group.last_id = group.last_id.max(last_id);
        let entries = wanted.iter().filter_map(|&id| match claim.attempt(id, group, log) {
            Outcome::Claimed(entry) => Some(entry),
            Outcome::Deleted | Outcome::Left => None,
        });
        claim.write(entries.collect(), reply);
    });
    claimed?.ok_or_else(|| no_group(args))
}

fn xautoclaim(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    const BAD_COUNT: &str = "ERR COUNT must be > 0";
    let mut claim =
        Claim::new(args, db.now(), "ERR Invalid min-idle-time argument for XAUTOCLAIM")?;
    let (first, mut count, mut options) =
        (ids::start(&args[5])?, DEFAULT_CLAIMS, Options::new(args, 6));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"count" => count = at_least(1, options.value()?, BAD_COUNT)?,
            b"justid" => claim.is_just_id = true,
            _ => return Err(SYNTAX),
        }
        if count > MAX_CLAIMS {
            return Err(Error::Fixed(BAD_COUNT));
        }
    }
    let bytes = claim.member.growth(db, |_, _| 0);
    allow_for(db, bytes)?;
    let swept = claim.member.act(db, |group, log| sweep(&claim, first, count, (group, log), reply));
    swept?.ok_or_else(|| no_group(args))
}

/// Goes through the pending entries from `first` on, until `count` are claimed or found deleted.
fn sweep(
    claim: &Claim<'_>,
    first: StreamId,
    count: usize,
    (group, log): (&mut Group, &Log),
    reply: &mut Reply,
) {
    let pending_from = |group: &Group, first| group.pending_from(first).next().map(|(id, _)| id);
    let (mut next, mut claimed, mut deleted) = (pending_from(group, first), Vec::new(), Vec::new());
    for _ in 0..count * LOOKS_PER_CLAIM {
        let Some(id) = next.filter(|_| claimed.len() + deleted.len() < count) else { break };
        match claim.attempt(id, group, log) {
            Outcome::Claimed(entry) => claimed.push(entry),
            Outcome::Deleted => deleted.push(id),
            Outcome::Left => {}
        }
        next = id.next().and_then(|first| pending_from(group, first));
    }
    reply.array(3);
    ids::write(next.unwrap_or(StreamId::MIN), reply);
    claim.write(claimed, reply);
    write_each(deleted.into_iter(), reply, ids::write);
}
