//! Setting and reading when keys expire.

use shale_engine::internal::Millis;

use super::prelude::*;
use super::spec::DataFn;

const fn setter(name: &'static str, run: DataFn) -> Command {
    Command::new(name, -3, Run::Keys(run))
        .is(&[Write, Fast], &[Category::Keyspace])
        .keys(const { &[key(1, "RW update")] })
}

const fn getter(name: &'static str, run: DataFn) -> Command {
    Command::new(name, 2, Run::Keys(run))
        .is(&[ReadOnly, Fast], &[Category::Keyspace])
        .keys(const { &[key(1, "RO access")] })
}

pub const COMMANDS: &[Command] = &[
    setter("expire", |db, args, reply| expire(db, args, reply, Time::Seconds))
        .doc("key seconds [NX|XX|GT|LT]", "Makes a key expire in some seconds."),
    setter("pexpire", |db, args, reply| expire(db, args, reply, Time::Millis))
        .doc("key milliseconds [NX|XX|GT|LT]", "Makes a key expire in some milliseconds."),
    setter("expireat", |db, args, reply| expire(db, args, reply, Time::UnixSeconds))
        .doc("key unix-seconds [NX|XX|GT|LT]", "Makes a key expire at a time in seconds."),
    setter("pexpireat", |db, args, reply| expire(db, args, reply, Time::UnixMillis)).doc(
        "key unix-milliseconds [NX|XX|GT|LT]",
        "Makes a key expire at a time in milliseconds.",
    ),
    Command::new("persist", 2, Run::Keys(persist))
        .is(&[Write, Fast], &[Category::Keyspace])
        .keys(&[key(1, "RW update")])
        .doc("key", "Stops a key from expiring."),
    getter("ttl", |db, args, reply| ttl(db, args, reply, Time::Seconds))
        .tips(&["nondeterministic_output"])
        .doc("key", "Gives the seconds that a key has left."),
    getter("pttl", |db, args, reply| ttl(db, args, reply, Time::Millis))
        .tips(&["nondeterministic_output"])
        .doc("key", "Gives the milliseconds that a key has left."),
    getter("expiretime", |db, args, reply| ttl(db, args, reply, Time::UnixSeconds))
        .doc("key", "Gives the time at which a key expires, in seconds."),
    getter("pexpiretime", |db, args, reply| ttl(db, args, reply, Time::UnixMillis))
        .doc("key", "Gives the time at which a key expires, in milliseconds."),
];

/// The ways to state a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Time {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Time {
    /// The milliseconds in one unit, and the time that is counted from.
    fn scale(self, now: Millis) -> (Millis, Millis) {
        match self {
            Self::Seconds => (1000, now),
            Self::Millis => (1, now),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMillis => (1, 0),
        }
    }

    /// An amount of this time as Unix milliseconds, which may be negative.
    pub fn deadline(self, amount: i64, now: Millis) -> Result<i64> {
        let (unit, origin) = self.scale(now);
        let millis = amount.checked_mul(unit as i64);
        millis.and_then(|millis| millis.checked_add(origin as i64)).ok_or(Error::ExpireTime)
    }
}

fn expire(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, time: Time) -> Result {
    let (mut nx, mut xx, mut gt, mut lt) = (false, false, false, false);
    let mut options = Options::new(args, 3);
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(Error::quoting("ERR Unsupported option ", options.word, "")),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(Error::Fixed(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if gt && lt {
        return Err(Error::Fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let deadline = time.deadline(integer(&args[2])?, db.now())?.max(0) as Millis;
    let applies = db.peek(&args[1]).is_some_and(|entry| match entry.deadline {
        None => !xx && !gt,
        Some(current) => !nx && (!gt || deadline > current) && (!lt || deadline < current),
    });
    if applies {
        db.expire_at(&args[1], deadline)?;
    }
    reply.boolean(applies);
    Ok(())
}

fn persist(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.boolean(db.persist(&args[1])?);
    Ok(())
}

fn ttl(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, time: Time) -> Result {
    let (unit, origin) = time.scale(db.now());
    reply.integer(match db.inspect(&args[1]).map(|entry| entry.deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => ((deadline - origin + unit / 2) / unit) as i64,
    });
    Ok(())
}
