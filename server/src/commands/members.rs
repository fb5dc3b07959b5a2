//! What the commands on hashes, lists, sets and sorted sets have in common.

use std::ops::Range;
use std::rc::Rc;

use shale_engine::internal::{Kind, Map, Pair, Record, score};

use super::databases::{ScanOptions, cursor};
use super::error::{OUT_OF_RANGE, WRONG_TYPE};
use super::glob;
use super::prelude::*;
use crate::protocol::spell_double;

/// The most picks with repeats, and the most bytes that they may come to.
const MAX_DRAWS: usize = 1 << 23;
const MAX_DRAWN_BYTES: usize = 256 << 20;

/// The ranks from `start` to `stop` that exist. Both are included, and negative from the end.
pub fn ranks(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_start = |rank: i64| if rank < 0 { rank + len as i64 } else { rank };
    let end = from_start(stop).saturating_add(1).clamp(0, len as i64) as usize;
    (from_start(start).max(0) as usize).min(end)..end
}

/// The first or last `count` ranks.
pub fn outermost(count: usize, len: usize, at_end: bool) -> Range<usize> {
    if at_end { len.saturating_sub(count)..len } else { 0..count.min(len) }
}

/// The length of the collection at the first key.
pub fn len(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, kind: Kind) -> Result {
    reply.count(db.contents(&args[1], kind)?.len());
    Ok(())
}

/// The value of a key that a command looks at together with others.
pub type Source = Option<Rc<Record>>;

/// Large collections are not copied, and small ones only once however often they are named.
pub fn sources(db: &mut Keyspace<'_>, keys: Args<'_>, kinds: &[Kind]) -> Result<Vec<Source>> {
    let mut seen = ahash::AHashMap::new();
    let read = |key| match db.read(key) {
        None => Ok(None),
        Some(entry) if !kinds.contains(&entry.kind) => Err(WRONG_TYPE),
        Some(entry) => {
            Ok(Some(seen.entry(key).or_insert_with(|| Rc::new(entry.to_record())).clone()))
        }
    };
    keys.iter().map(read).collect()
}

pub fn as_map(source: &Source) -> Map<'_> {
    source.as_ref().map(|record| Map(record.entry().value.contents())).unwrap_or_default()
}

/// HSCAN, SSCAN and ZSCAN.
pub fn scan(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, kind: Kind) -> Result {
    let mut cursor = cursor(&args[2])?;
    let map = Map(db.contents(&args[1], kind)?);
    let ScanOptions { pattern, count, .. } =
        ScanOptions::parse(args, if map.is_empty() { args.len() } else { 3 }, false)?;
    let (mut found, mut seen) = (Vec::new(), 0);
    loop {
        cursor = map.scan(cursor, |pair| {
            seen += 1;
            found.extend(glob::matches(pattern, pair.0).then_some(pair));
        });
        if cursor == 0 || seen >= count {
            break;
        }
    }
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(cursor));
    reply.array(found.len() * if kind == Kind::Set { 1 } else { 2 });
    for (name, value) in found {
        reply.bulk(name);
        match kind {
            Kind::Hash => reply.bulk(value),
            Kind::SortedSet => reply.bulk(spell_double(score(value))),
            _ => {}
        }
    }
    Ok(())
}

/// HRANDFIELD, SRANDMEMBER and ZRANDMEMBER.
pub fn random(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, kind: Kind) -> Result {
    if kind == Kind::Set && args.len() > 3 {
        return Err(SYNTAX);
    }
    let Some(count) = args.get(2).map(non_minimal).transpose()? else {
        reply.bulk_or_null(Map(db.contents(&args[1], kind)?).random().map(|(name, _)| name));
        return Ok(());
    };
    let (option, with_values) =
        (if kind == Kind::Hash { b"withvalues" } else { b"withscores" }, args.len() > 3);
    if args.len() > 4 || (with_values && !args[3].eq_ignore_ascii_case(option)) {
        return Err(SYNTAX);
    }
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(OUT_OF_RANGE);
    }
    let (map, wanted) = (Map(db.contents(&args[1], kind)?), count.unsigned_abs() as usize);
    let write = |(name, value): Pair<'_>, reply: &mut Reply| {
        if with_values {
            reply.pair();
        }
        reply.bulk(name);
        match kind {
            _ if !with_values => {}
            Kind::Hash => reply.bulk(value),
            _ => reply.double(score(value)),
        }
    };
    let begin =
        |len, reply: &mut Reply| if with_values { reply.pairs(len) } else { reply.array(len) };
    if count >= 0 || map.is_empty() {
        let sample = map.sample(wanted);
        begin(sample.len(), reply);
        sample.into_iter().for_each(|pair| write(pair, reply));
        return Ok(());
    }
    if wanted > MAX_DRAWS {
        return Err(OUT_OF_RANGE);
    }
    begin(wanted, reply);
    let mut room = MAX_DRAWN_BYTES;
    for pair in map.draws().take(wanted) {
        room = room
            .checked_sub(pair.0.len() + if with_values { pair.1.len() } else { 0 })
            .ok_or(OUT_OF_RANGE)?;
        write(pair, reply);
    }
    Ok(())
}

/// Says whether a word names the end, as opposed to the start.
pub type Side = fn(&[u8]) -> Result<bool>;

/// The arguments of LMPOP and ZMPOP.
pub struct MultiPop<'a> {
    pub keys: Args<'a>,
    pub at_end: bool,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(args: Args<'a>, side: Side) -> Result<Self> {
        let keys = stated_count(args)?;
        let mut options = Options::new(args.skip(2), keys);
        let (at_end, mut count) = (side(options.value()?)?, None);
        while let Some(keyword) = options.keyword() {
            if &*keyword != b"count" || count.is_some() {
                return Err(SYNTAX);
            }
            count = Some(at_least(1, options.value()?, "ERR count should be greater than 0")?);
        }
        Ok(Self { keys: args.skip(2).take(keys), at_end, count: count.unwrap_or(1) })
    }

    /// Finds the first key that exists, and starts the reply for it or gives the one for none.
    pub fn begin(
        &self,
        db: &mut Keyspace<'_>,
        kind: Kind,
        reply: &mut Reply,
    ) -> Result<Option<&'a [u8]>> {
        for key in self.keys.iter() {
            if db.peek_as(key, kind)?.is_some() {
                reply.array(2);
                reply.bulk(key);
                return Ok(Some(key));
            }
        }
        reply.null_array();
        Ok(None)
    }
}

/// The number of keys that the first argument gives.
pub fn stated_count(args: Args<'_>) -> Result<usize> {
    at_least(1, &args[1], "ERR numkeys should be greater than 0")
}

/// The LIMIT of SINTERCARD and ZINTERCARD, where 0 is none.
pub fn limit(word: &[u8]) -> Result<usize> {
    at_least(0, word, "ERR LIMIT can't be negative")
        .map(|limit| if limit == 0 { usize::MAX } else { limit })
}

/// The pairs of the first map whose names are in all the others.
pub fn intersection<'a>(maps: &[Map<'a>]) -> impl Iterator<Item = Pair<'a>> {
    maps[0].pairs().filter(|(name, _)| maps[1..].iter().all(|other| other.contains(name)))
}

/// The pairs of the first map whose names are in none of the others.
pub fn difference<'a>(maps: &[Map<'a>]) -> impl Iterator<Item = Pair<'a>> {
    // With many small others, one look at their union beats a look at each.
    let (first, others) = (maps[0], &maps[1..]);
    let is_cheaper =
        others.iter().map(|map| map.len()).sum::<usize>() * 4 < first.len() * others.len();
    let (gathered, apart) = others.split_at(if is_cheaper { others.len() } else { 0 });
    let union: ahash::AHashSet<_> = gathered.iter().flat_map(|map| map.names()).collect();
    first.pairs().filter(move |(name, _)| {
        !union.contains(name) && !apart.iter().any(|map| map.contains(name))
    })
}
