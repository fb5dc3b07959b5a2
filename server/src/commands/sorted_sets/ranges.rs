//! Ranges of a sorted set. By rank, score or member, each comes down to a range of ranks.

use std::ops::Range;

use shale_engine::internal::{Collection, Kind, SortedSet, SortedSetMut};

use super::super::float::lenient_double;
use super::super::members::ranks;
use super::super::prelude::*;
use super::{ZSET, edit, sorted_set, write_members};

pub const COMMANDS: &[Command] = &[
    Command::on(ZSET, "zrange", -4, |db, args, reply| list(db, args, reply, None), (READ, READS))
        .doc(
            "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Reads a range by rank, score or member.",
        ),
    Command::on(
        ZSET,
        "zrangestore",
        -5,
        store,
        (GROW, &[key(1, "OW update"), key(2, "RO access")]),
    )
    .grows(Growth::Unknown)
    .doc(
        "destination key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
        "Stores a range.",
    ),
    Command::on(ZSET, "zrevrange", -4, older::<RANK, true>, (READ, READS))
        .doc("key start stop [WITHSCORES]", "The same as ZRANGE with REV."),
    Command::on(ZSET, "zrangebyscore", -4, older::<SCORE, false>, (READ, READS))
        .doc("key min max [WITHSCORES] [LIMIT offset count]", "The same as ZRANGE with BYSCORE."),
    Command::on(ZSET, "zrevrangebyscore", -4, older::<SCORE, true>, (READ, READS)).doc(
        "key max min [WITHSCORES] [LIMIT offset count]",
        "The same as ZRANGE with BYSCORE and REV.",
    ),
    Command::on(ZSET, "zrangebylex", -4, older::<LEX, false>, (READ, READS))
        .doc("key min max [LIMIT offset count]", "The same as ZRANGE with BYLEX."),
    Command::on(ZSET, "zrevrangebylex", -4, older::<LEX, true>, (READ, READS))
        .doc("key max min [LIMIT offset count]", "The same as ZRANGE with BYLEX and REV."),
    Command::on(ZSET, "zcount", 4, count::<SCORE>, (FAST_READ, READS))
        .doc("key min max", "Counts the members between two scores."),
    Command::on(ZSET, "zlexcount", 4, count::<LEX>, (FAST_READ, READS))
        .doc("key min max", "Counts the members between two members."),
    Command::on(ZSET, "zremrangebyrank", 4, remove::<RANK>, (WRITE, DELETES))
        .doc("key start stop", "Removes a range by rank."),
    Command::on(ZSET, "zremrangebyscore", 4, remove::<SCORE>, (WRITE, DELETES))
        .doc("key min max", "Removes a range by score."),
    Command::on(ZSET, "zremrangebylex", 4, remove::<LEX>, (WRITE, DELETES))
        .doc("key min max", "Removes a range by member."),
];

/// What the ends of a range are given as. Plain constants, so that they can be generic arguments.
type By = u8;
const RANK: By = 0;
const SCORE: By = 1;
const LEX: By = 2;

/// A place between members.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    End,
    /// Just before a score, or if the flag is set just after it.
    Score(f64, bool),
    Member(&'a [u8], bool),
}

impl<'a> Cut<'a> {
    fn parse(by: By, word: &'a [u8], is_max: bool) -> Result<Self> {
        let (is_open, text) = word.strip_prefix(b"(").map_or((false, word), |text| (true, text));
        let is_after = is_max != is_open;
        if by == SCORE {
            let score =
                lenient_double(text).ok_or(Error::Fixed("ERR min or max is not a float"))?;
            return Ok(Self::Score(score, is_after));
        }
        match word {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::End),
            [b'(' | b'[', member @ ..] => Ok(Self::Member(member, is_after)),
            _ => Err(Error::Fixed("ERR min or max not valid string range item")),
        }
    }

    /// How many members come before it.
    fn rank(self, set: SortedSet<'_>) -> usize {
        match self {
            Self::Start => 0,
            Self::End => set.len(),
            Self::Score(cut, is_after) => {
                set.partition(|(score, _)| score < cut || (is_after && score == cut))
            }
            Self::Member(cut, is_after) => {
                set.partition(|(_, member)| member < cut || (is_after && member == cut))
            }
        }
    }
}

#[derive(Clone, Copy)]
enum Bounds<'a> {
    Ranks(i64, i64),
    Between(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        Ok(match by {
            RANK => Self::Ranks(integer(min)?, integer(max)?),
            _ => Self::Between(Cut::parse(by, min, false)?, Cut::parse(by, max, true)?),
        })
    }

    fn ranks(self, set: SortedSet<'_>) -> Range<usize> {
        match self {
            Self::Ranks(start, stop) => ranks(start, stop, set.len()),
            Self::Between(min, max) => {
                let start = min.rank(set);
                start..max.rank(set).max(start)
            }
        }
    }
}

/// The arguments of ZRANGE and its kin, from the two ends of the range on.
struct Query<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    offset: i64,
    /// Negative for all.
    count: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `fixed` is the kind of range and its direction, where the command's name gives them.
    fn parse(args: Args<'a>, fixed: Option<(By, bool)>, takes_scores: bool) -> Result<Self> {
        let (mut by, mut reverse) = fixed.unzip();
        let (mut offset, mut count, mut with_scores, mut options) =
            (0, -1, false, Options::new(args, 2));
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"withscores" if takes_scores => with_scores = true,
                b"limit" if options.remaining() >= 2 => {
                    (offset, count) = (integer(options.value()?)?, integer(options.value()?)?);
                }
                b"rev" if reverse.is_none() => reverse = Some(true),
                b"byscore" if by.is_none() => by = Some(SCORE),
                b"bylex" if by.is_none() => by = Some(LEX),
                _ => return Err(SYNTAX),
            }
        }
        let (by, reverse) = (by.unwrap_or(RANK), reverse.unwrap_or(false));
        if by == RANK && count != -1 {
            return Err(Error::Fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == LEX && with_scores {
            return Err(Error::Fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let min = usize::from(reverse && by != RANK);
        let bounds = Bounds::parse(by, args.at(min), args.at(1 - min))?;
        Ok(Self { bounds, reverse, offset, count, with_scores })
    }

    fn ranks(&self, set: SortedSet<'_>) -> Range<usize> {
        let all = self.bounds.ranks(set);
        if let Bounds::Ranks(..) = self.bounds {
            return if self.reverse { set.len() - all.end..set.len() - all.start } else { all };
        }
        // A negative number is without limit: an offset skips everything, and a count takes it.
        let capped =
            |number: i64, most: usize| usize::try_from(number).map_or(most, |it| it.min(most));
        let skipped = capped(self.offset, all.len());
        let len = capped(self.count, all.len() - skipped);
        let start = if self.reverse { all.end - skipped - len } else { all.start + skipped };
        start..start + len
    }
}

fn list(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
    fixed: Option<(By, bool)>,
) -> Result {
    let (query, set) = (Query::parse(args.skip(2), fixed, true)?, sorted_set(db, &args[1])?);
    let ranks = query.ranks(set);
    write_members(ranks.len(), set.range(ranks, query.reverse), query.with_scores, reply);
    Ok(())
}

fn older<const BY: By, const REVERSE: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    list(db, args, reply, Some((BY, REVERSE)))
}

fn store(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (query, set) = (Query::parse(args.skip(3), None, false)?, sorted_set(db, &args[2])?);
    let mut result = Collection::new(Kind::SortedSet);
    for (score, member) in set.range(query.ranks(set), false) {
        SortedSetMut(&mut result).set(member, score, None);
    }
    db.set_collection(&args[1], result, "zrangestore").map(|len| reply.count(len))
}

fn count<const BY: By>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let bounds = Bounds::parse(BY, &args[2], &args[3])?;
    sorted_set(db, &args[1]).map(|set| reply.count(bounds.ranks(set).len()))
}

fn remove<const BY: By>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let bounds = Bounds::parse(BY, &args[2], &args[3])?;
    let event = ["zremrangebyrank", "zremrangebyscore", "zremrangebylex"][usize::from(BY)];
    edit(db, &args[1], event, |set| {
        let ranks = bounds.ranks(set.view());
        reply.count(ranks.len());
        set.remove_ranks(ranks);
        Ok(())
    })
}
