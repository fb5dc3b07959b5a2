//! Unions, intersections and differences of sorted sets. A set counts as one whose scores are 1.

use ahash::AHashMap;
use shale_engine::internal::{Collection, Kind, Map, Scored, SortedSetMut, score};

use super::super::float::double;
use super::super::key_spec::KeySpec;
use super::super::members::{self, Source, as_map, difference, intersection, sources};
use super::super::prelude::*;
use super::{ZSET, write_members};

const READS_STATED: &[KeySpec] = &[stated_keys(1, "RO access")];
const STORES: &[KeySpec] = &[key(1, "OW update"), stated_keys(2, "RO access")];

pub const COMMANDS: &[Command] = &[
    Command::on(
        ZSET,
        "zunion",
        -3,
        |db, args, reply| list(db, args, reply, Operation::Union),
        (READ, READS_STATED),
    )
    .doc(
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
        "Lists the members that any of the sets has.",
    ),
    Command::on(
        ZSET,
        "zinter",
        -3,
        |db, args, reply| list(db, args, reply, Operation::Inter),
        (READ, READS_STATED),
    )
    .doc(
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
        "Lists the members that all the sets have.",
    ),
    Command::on(
        ZSET,
        "zdiff",
        -3,
        |db, args, reply| list(db, args, reply, Operation::Diff),
        (READ, READS_STATED),
    )
    .doc("numkeys key [key ...] [WITHSCORES]", "Lists the members that only the first set has."),
    Command::on(
        ZSET,
        "zunionstore",
        -4,
        |db, args, reply| store(db, args, reply, Operation::Union),
        (GROW, STORES),
    )
    .grows(Growth::Unknown)
    .doc(
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]",
        "Stores the result of ZUNION.",
    ),
    Command::on(
        ZSET,
        "zinterstore",
        -4,
        |db, args, reply| store(db, args, reply, Operation::Inter),
        (GROW, STORES),
    )
    .grows(Growth::Unknown)
    .doc(
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]",
        "Stores the result of ZINTER.",
    ),
    Command::on(
        ZSET,
        "zdiffstore",
        -4,
        |db, args, reply| store(db, args, reply, Operation::Diff),
        (GROW, STORES),
    )
    .grows(Growth::Unknown)
    .doc("destination numkeys key [key ...]", "Stores the result of ZDIFF."),
    Command::on(ZSET, "zintercard", -3, zintercard, (READ, READS_STATED))
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Inter,
    Diff,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Listed,
    Stored,
    Counted,
}

struct Query {
    sources: Vec<Source>,
    weights: Vec<f64>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    limit: usize,
}

/// Infinity times zero, and the sum of both infinities, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Query {
    /// Reads the arguments from `numkeys` on, and the keys that they name.
    fn read(
        db: &mut Keyspace<'_>,
        args: Args<'_>,
        operation: Operation,
        output: Output,
    ) -> Result<Self> {
        let count = match integer(&args[0])? {
            ..=0 => return Err(Error::NoInputKeys),
            count => Some(count as usize).filter(|&count| count < args.len()).ok_or(SYNTAX)?,
        };
        let sources = sources(db, args.skip(1).take(count), &[Kind::SortedSet, Kind::Set])?;
        let (weights, sum) = (vec![1.0; count], |a, b| or_zero(a + b));
        let mut query =
            Self { sources, weights, aggregate: sum, with_scores: false, limit: usize::MAX };
        let weighs = operation != Operation::Diff && output != Output::Counted;
        let mut options = Options::new(args, 1 + count);
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"weights" if weighs && options.remaining() >= count => {
                    for weight in &mut query.weights {
                        let parsed = double(options.value()?);
                        *weight =
                            parsed.map_err(|_| Error::Fixed("ERR weight value is not a float"))?;
                    }
                }
                b"aggregate" if weighs => {
                    query.aggregate = match &*Keyword::new(options.value()?) {
                        b"sum" => sum,
                        b"min" => |a, b| if b < a { b } else { a },
                        b"max" => |a, b| if b > a { b } else { a },
                        _ => return Err(SYNTAX),
                    }
                }
                b"withscores" if output == Output::Listed => query.with_scores = true,
                b"limit" if output == Output::Counted => {
                    query.limit = members::limit(options.value()?)?
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(query)
    }

    /// The sets with their weights, smallest first. Sums round as in Redis only in this order.
    fn by_size(&self) -> (Vec<Map<'_>>, Vec<f64>) {
        let mut sets: Vec<_> =
            self.sources.iter().map(as_map).zip(self.weights.iter().copied()).collect();
        sets.sort_by_key(|(set, _)| set.len());
        sets.into_iter().unzip()
    }

    /// The result, in order.
    fn evaluate(&self, operation: Operation) -> Vec<Scored<'_>> {
        let mut result = match operation {
            Operation::Union => self.union(),
            Operation::Inter => self.inter(),
            Operation::Diff => {
                let sets: Vec<_> = self.sources.iter().map(as_map).collect();
                difference(&sets).map(|(member, value)| (score(value), member)).collect()
            }
        };
        result.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        result
    }

    fn union(&self) -> Vec<Scored<'_>> {
        let ((sets, weights), mut scores) = (self.by_size(), AHashMap::new());
        for (set, weight) in sets.iter().zip(weights) {
            for (member, value) in set.pairs() {
                let score = or_zero(score(value) * weight);
                scores
                    .entry(member)
                    .and_modify(|total| *total = (self.aggregate)(*total, score))
                    .or_insert(score);
            }
        }
        scores.into_iter().map(|(member, score)| (score, member)).collect()
    }

    fn inter(&self) -> Vec<Scored<'_>> {
        let (sets, weights) = self.by_size();
        let total = |member, first: f64| {
            let mut others = sets.iter().zip(&weights).skip(1);
            let add = |total, (set, weight): (&Map<'_>, &f64)| {
                Some((self.aggregate)(total, score(set.get(member)?) * weight))
            };
            others.try_fold(or_zero(first * weights[0]), add)
        };
        sets[0]
            .pairs()
            .filter_map(|(member, value)| Some((total(member, score(value))?, member)))
            .collect()
    }
}

fn list(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, operation: Operation) -> Result {
    let query = Query::read(db, args.skip(1), operation, Output::Listed)?;
    let members = query.evaluate(operation);
    write_members(members.len(), members.into_iter(), query.with_scores, reply);
    Ok(())
}

fn store(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, operation: Operation) -> Result {
    let mut result = Collection::new(Kind::SortedSet);
    for (score, member) in
        Query::read(db, args.skip(2), operation, Output::Stored)?.evaluate(operation)
    {
        SortedSetMut(&mut result).set(member, score, None);
    }
    let event = match operation {
        Operation::Union => "zunionstore",
        Operation::Inter => "zinterstore",
        Operation::Diff => "zdiffstore",
    };
    db.set_collection(&args[1], result, event).map(|len| reply.count(len))
}

fn zintercard(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let query = Query::read(db, args.skip(1), Operation::Inter, Output::Counted)?;
    reply.count(intersection(&query.by_size().0).take(query.limit).count());
    Ok(())
}
