//! Sorted sets: the commands on single members and on the two ends.

mod algebra;
mod ranges;

use shale_engine::internal::{Kind, Scored, SortedSet, SortedSetMut};

use super::blocking::{self, TAKES_ANY, TAKES_STATED, first_present};
use super::float::double;
use super::members::{self, MultiPop, outermost};
use super::prelude::*;
use crate::protocol::Resp;

const ZSET: &[Category] = &[Category::SortedSet];

pub const FILES: &[&[Command]] = &[COMMANDS, ranges::COMMANDS, algebra::COMMANDS];

const COMMANDS: &[Command] = &[
    Command::on(ZSET, "zadd", -4, zadd::<false>, (FAST_GROW, UPDATES)).doc(
        "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
        "Adds members or changes their scores.",
    ),
    Command::on(ZSET, "zincrby", 4, zadd::<true>, (FAST_GROW, EDITS))
        .doc("key increment member", "Adds to a member's score."),
    Command::on(ZSET, "zrem", -3, zrem, (FAST_WRITE, DELETES))
        .doc("key member [member ...]", "Removes members."),
    Command::on(
        ZSET,
        "zcard",
        2,
        |db, args, reply| members::len(db, args, reply, Kind::SortedSet),
        (FAST_READ, INSPECTS),
    )
    .doc("key", "Counts the members."),
    Command::on(ZSET, "zscore", 3, zscore, (FAST_READ, READS))
        .doc("key member", "Gives a member's score."),
    Command::on(ZSET, "zmscore", -3, zmscore, (FAST_READ, READS))
        .doc("key member [member ...]", "Gives several members' scores."),
    Command::on(ZSET, "zrank", -3, zrank::<false>, (FAST_READ, READS))
        .doc("key member [WITHSCORE]", "Gives a member's rank from the lowest score."),
    Command::on(ZSET, "zrevrank", -3, zrank::<true>, (FAST_READ, READS))
        .doc("key member [WITHSCORE]", "Gives a member's rank from the highest score."),
    Command::on(ZSET, "zpopmin", -2, zpop::<false>, (FAST_WRITE, TAKES))
        .doc("key [count]", "Takes the members with the lowest scores."),
    Command::on(ZSET, "zpopmax", -2, zpop::<true>, (FAST_WRITE, TAKES))
        .doc("key [count]", "Takes the members with the highest scores."),
    Command::on(ZSET, "zmpop", -4, zmpop, (WRITE, &[stated_keys(1, "RW access delete")])).doc(
        "numkeys key [key ...] MIN|MAX [COUNT count]",
        "Takes members from the first sorted set that exists.",
    ),
    Command::on(ZSET, "bzpopmin", -3, bzpop::<false>, (&[Write, Blocking, Fast], TAKES_ANY)).doc(
        "key [key ...] timeout",
        "Takes the lowest member of the first set that exists, or waits for one.",
    ),
    Command::on(ZSET, "bzpopmax", -3, bzpop::<true>, (&[Write, Blocking, Fast], TAKES_ANY)).doc(
        "key [key ...] timeout",
        "Takes the highest member of the first set that exists, or waits for one.",
    ),
    Command::on(ZSET, "bzmpop", -5, bzmpop, (&[Write, Blocking], TAKES_STATED)).doc(
        "timeout numkeys key [key ...] MIN|MAX [COUNT count]",
        "ZMPOP, once a sorted set exists.",
    ),
    Command::on(
        ZSET,
        "zrandmember",
        -2,
        |db, args, reply| members::random(db, args, reply, Kind::SortedSet),
        (READ, READS),
    )
    .tips(RANDOM)
    .doc(
        "key [count [WITHSCORES]]",
        "Picks members at random; with a negative count, with repeats.",
    ),
    Command::on(
        ZSET,
        "zscan",
        -3,
        |db, args, reply| members::scan(db, args, reply, Kind::SortedSet),
        (READ, READS),
    )
    .tips(RANDOM)
    .doc("key cursor [MATCH pattern] [COUNT count]", "Lists members and scores a few at a time."),
];

fn sorted_set<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<SortedSet<'a>> {
    db.contents(key, Kind::SortedSet).map(SortedSet)
}

fn edit<T>(
    db: &mut Keyspace<'_>,
    key: &[u8],
    event: &'static str,
    edit: impl FnOnce(&mut SortedSetMut<'_>) -> Result<T>,
) -> Result<T> {
    db.edit(key, Kind::SortedSet, event, |set| edit(&mut SortedSetMut(set)))
}

fn write_score(score: Option<f64>, reply: &mut Reply) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn write_members<'a>(
    len: usize,
    members: impl Iterator<Item = Scored<'a>>,
    with_scores: bool,
    reply: &mut Reply,
) {
    if !with_scores {
        return reply.bulks(len, members.map(|(_, member)| member));
    }
    reply.pairs(len);
    for (score, member) in members {
        reply.pair();
        reply.bulk(member);
        reply.double(score);
    }
}

#[derive(Default)]
struct AddOptions {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
    ch: bool,
    incr: bool,
}

impl AddOptions {
    /// Returns the options, and the scores and members after them.
    fn parse(mut rest: Args<'_>, incr: bool) -> Result<(Self, Args<'_>)> {
        let mut options = Self { incr, ..Self::default() };
        while let Some(word) = rest.get(0) {
            match &*Keyword::new(word) {
                b"nx" => options.nx = true,
                b"xx" => options.xx = true,
                b"gt" => options.gt = true,
                b"lt" => options.lt = true,
                b"ch" => options.ch = true,
                b"incr" => options.incr = true,
                _ => break,
            }
            rest = rest.skip(1);
        }
        let Self { nx, xx, gt, lt, incr, .. } = options;
        Err(match () {
            () if rest.len() == 0 || !rest.len().is_multiple_of(2) => SYNTAX,
            () if nx && xx => {
                Error::Fixed("ERR XX and NX options at the same time are not compatible")
            }
            () if (gt && lt) || (nx && (gt || lt)) => {
                Error::Fixed("ERR GT, LT, and/or NX options at the same time are not compatible")
            }
            () if incr && rest.len() > 2 => {
                Error::Fixed("ERR INCR option supports a single increment-element pair")
            }
            () => return Ok((options, rest)),
        })
    }

    /// The member's new score, unless the options leave it alone.
    fn apply(&self, score: f64, previous: Option<f64>) -> Result<Option<f64>> {
        let Some(previous) = previous else { return Ok((!self.xx).then_some(score)) };
        match if self.incr { previous + score } else { score } {
            _ if self.nx => Ok(None),
            score if score.is_nan() => {
                Err(Error::Fixed("ERR resulting score is not a number (NaN)"))
            }
            score => {
                Ok(((!self.gt || score > previous) && (!self.lt || score < previous))
                    .then_some(score))
            }
        }
    }
}

fn zadd<const INCREMENTS: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let (options, pairs) = AddOptions::parse(args.skip(2), INCREMENTS)?;
    let scores: smallvec::SmallVec<[f64; 8]> =
        pairs.iter().step_by(2).map(double).collect::<Result<_>>()?;
    edit(db, &args[1], if options.incr { "zincr" } else { "zadd" }, |set| {
        let (mut counted, mut last) = (0, None);
        for (score, member) in scores.into_iter().zip(pairs.skip(1).iter().step_by(2)) {
            let previous = set.view().score(member);
            last = options.apply(score, previous)?;
            if let Some(score) = last {
                counted += usize::from(previous.is_none() || (options.ch && previous != last));
                set.set(member, score, previous);
            }
        }
        if options.incr {
            write_score(last, reply)
        } else {
            reply.count(counted)
        }
        Ok(())
    })
}

fn zrem(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(edit(db, &args[1], "zrem", |set| {
        Ok(args.skip(2).iter().filter(|member| set.remove(member)).count())
    })?);
    Ok(())
}

fn zscore(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    sorted_set(db, &args[1]).map(|set| write_score(set.score(&args[2]), reply))
}

fn zmscore(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let set = sorted_set(db, &args[1])?;
    reply.array(args.len() - 2);
    args.skip(2).iter().for_each(|member| write_score(set.score(member), reply));
    Ok(())
}

fn zrank<const FROM_END: bool>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let with_score = match args.len() {
        3 => false,
        4 if args[3].eq_ignore_ascii_case(b"withscore") => true,
        4 => return Err(SYNTAX),
        _ => return Err(Error::Arity),
    };
    let set = sorted_set(db, &args[1])?;
    let found = set
        .rank(&args[2])
        .map(|(rank, score)| (if FROM_END { set.len() - 1 - rank } else { rank }, score));
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.count(rank),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
    }
    Ok(())
}

/// Removes up to `count` members from one end, and replies with them and their scores.
fn take(
    db: &mut Keyspace<'_>,
    key: &[u8],
    (count, at_end): (usize, bool),
    is_nested: bool,
    reply: &mut Reply,
) -> Result {
    edit(db, key, popped(at_end), |set| {
        let ranks = outermost(count, set.view().len(), at_end);
        reply.array(ranks.len() * if is_nested { 1 } else { 2 });
        for (score, member) in set.view().range(ranks.clone(), at_end) {
            if is_nested {
                reply.array(2);
            }
            reply.bulk(member);
            reply.double(score);
        }
        set.remove_ranks(ranks);
        Ok(())
    })
}

fn zpop<const AT_END: bool>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(SYNTAX);
    }
    let count = args.get(2).map(non_negative).transpose()?;
    take(
        db,
        &args[1],
        (count.unwrap_or(1), AT_END),
        count.is_some() && reply.resp == Resp::Three,
        reply,
    )
}

fn popped(at_end: bool) -> &'static str {
    if at_end { "zpopmax" } else { "zpopmin" }
}

fn side(word: &[u8]) -> Result<bool> {
    match &*Keyword::new(word) {
        b"min" => Ok(false),
        b"max" => Ok(true),
        _ => Err(SYNTAX),
    }
}

fn zmpop(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let pop = MultiPop::parse(args, side)?;
    let key = pop.begin(db, Kind::SortedSet, reply)?;
    key.map_or(Ok(()), |key| take(db, key, (pop.count, pop.at_end), true, reply))
}

fn bzmpop(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    blocking::multi_pop(db, args, reply, (Kind::SortedSet, side, zmpop))
}

fn bzpop<const AT_END: bool>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let timeout = args.len() - 1;
    let Some(position) = first_present(db, args, 1..timeout, (Kind::SortedSet, timeout))? else {
        reply.null_array();
        return Ok(());
    };
    edit(db, &args[position], popped(AT_END), |set| {
        let ranks = outermost(1, set.view().len(), AT_END);
        for (score, member) in set.view().range(ranks.clone(), false) {
            reply.array(3);
            reply.bulk(&args[position]);
            reply.bulk(member);
            reply.double(score);
        }
        set.remove_ranks(ranks);
        Ok(())
    })
}
