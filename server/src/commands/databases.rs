//! Commands on a whole database.

use shale_engine::internal::Db;

use super::glob;
use super::keys::type_name;
use super::prelude::*;
use crate::shard::Cursor;

const KEYSPACE: &[Category] = &[Category::Keyspace];
const DANGEROUS: &[Category] = &[Category::Keyspace, Category::Dangerous];
const EVERYWHERE: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
const OUT_OF_RANGE: Error = Error::Fixed("ERR DB index is out of range");

/// How many buckets a SCAN may find empty beyond its count: enough to cross small shards.
const SCAN_SLACK: usize = 1 << 16;

pub const COMMANDS: &[Command] = &[
    Command::new("keys", 2, Run::AllKeys(list_keys))
        .is(&[ReadOnly], DANGEROUS)
        .tips(&["request_policy:all_shards", "nondeterministic_output_order"])
        .doc("pattern", "Lists the keys that match a pattern, while all other commands wait."),
    Command::new("scan", -2, Run::Cursor(scan))
        .is(&[ReadOnly], KEYSPACE)
        .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
        .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a few at a time."),
    Command::new("delmatch", 2, Run::Sweep(delmatch))
.is(&[Write], DANGEROUS)
.tips(&["request_policy:all_shards", "response_policy:agg_sum"])
.doc("pattern", "Deletes the keys that match a pattern, a few at a time, and counts them. Redis lacks it."),
Command::new("randomkey", 1, Run::AllKeys(randomkey))
        .is(&[ReadOnly], KEYSPACE)
        .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"])
        .doc("", "Picks a key at random."),
    Command::new("dbsize", 1, Run::Report(dbsize, Precision::Exact))
        .is(&[ReadOnly, Fast], KEYSPACE)
        .tips(&["request_policy:all_shards", "response_policy:agg_sum"])
        .doc("", "Counts the keys of the selected database."),
    Command::new("flushdb", -1, Run::AllKeys(flushdb))
    .is(&[Write], DANGEROUS)
    .tips(EVERYWHERE)
    .doc("[ASYNC|SYNC]", "Empties the selected database. Its memory is freed in the background."),
    Command::new("flushall", -1, Run::AllKeys(flushall))
    .is(&[Write], DANGEROUS)
    .tips(EVERYWHERE)
    .doc("[ASYNC|SYNC]", "Empties every database. Their memory is freed in the background."),
    Command::new("swapdb", 3, Run::AllKeys(swapdb))
        .is(&[Write, Fast], DANGEROUS)
        .doc("index1 index2", "Swaps two databases for all clients."),
];

/// Parses the number of a database, of which there are `count`.
pub fn database(word: &[u8], count: usize) -> Result<Db> {
    let index = i32::try_from(integer(word)?).map_err(|_| {
        Error::Fixed("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    in_range(index, count)
}

fn in_range(index: i32, count: usize) -> Result<Db> {
    Db::try_from(index).ok().filter(|&db| usize::from(db) < count).ok_or(OUT_OF_RANGE)
}

/// Reads a cursor as C's `strtoul` would: a sign is allowed, and no digits at all are 0.
pub fn cursor(word: &[u8]) -> Result<u64> {
    let text = std::str::from_utf8(word).unwrap_or("?");
    let cursor = match text.strip_prefix('-') {
        None if text.is_empty() => Some(0),
        None => text.parse().ok(),
        Some(digits) => {
            digits.parse().ok().filter(|_| !digits.starts_with('+')).map(u64::wrapping_neg)
        }
    };
    cursor.ok_or(Error::Fixed("ERR invalid cursor"))
}

/// The one shard that a scan goes on in. A new scan has them all, so that a small database is
/// listed in one call.
pub fn cursor_shard(args: Args<'_>) -> Option<ShardId> {
    cursor(&args[1]).ok().filter(|&cursor| cursor != 0).map(|cursor| Cursor::from(cursor).shard)
}

/// Where a scan starts, and how many keys it wants.
pub fn scan_extent(args: Args<'_>) -> Option<(Cursor, usize)> {
    Some((cursor(&args[1]).ok()?.into(), ScanOptions::parse(args, 2, true).ok()?.count))
}

fn list_keys(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array_of(|reply| {
        let mut count = 0;
        db.visit_keys(|key, _| {
            if glob::matches(&args[1], key) {
                reply.bulk(key);
                count += 1;
            }
        });
        count
    });
    Ok(())
}

/// Its atomic form. The other is in `shard/sweep.rs`.
fn delmatch(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut keys = Vec::new();
    db.visit_keys(|key, _| keys.extend(glob::matches(&args[1], key).then(|| key.to_vec())));
    reply.count(keys.iter().filter(|key| db.delete(key)).count());
    Ok(())
}

pub struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub count: usize,
    wanted_type: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    pub fn parse(args: Args<'a>, start: usize, takes_type: bool) -> Result<Self> {
        let mut parsed = Self { pattern: b"*", count: 10, wanted_type: None };
        let mut options = Options::new(args, start);
        while let Some(keyword) = options.keyword() {
            match (&*keyword, options.value()?) {
                (b"match", value) => parsed.pattern = value,
                (b"type", value) if takes_type => parsed.wanted_type = Some(value),
                (b"count", value) => match integer(value)? {
                    count @ 1.. => parsed.count = count as usize,
                    _ => return Err(SYNTAX),
                },
                _ => return Err(SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn scan(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut cursor = Some(db.cursor(cursor(&args[1])?));
    let ScanOptions { pattern, count, wanted_type } = ScanOptions::parse(args, 2, true)?;
    let (mut keys, mut seen, mut listed) = (Reply::default(), 0, 0);
    for step in 0..count.saturating_add(SCAN_SLACK) {
        let Some(at) = cursor.filter(|&at| db.reaches(at, step == 0)) else { break };
        let before = (keys.mark(), listed, seen);
        cursor = db.scan(at, |key, kind| {
            seen += 1;
            if wanted_type.is_none_or(|name| name.eq_ignore_ascii_case(type_name(kind).as_bytes()))
                && glob::matches(pattern, key)
            {
                keys.bulk(key);
                listed += 1;
            }
        });
        // Stopping at the first key too many, not at the last wanted, ends a scan that is complete.
        if before.2 >= count && seen > before.2 {
            keys.truncate(before.0);
            (cursor, listed) = (Some(at), before.1);
            break;
        }
    }
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(cursor.map_or(0, u64::from)));
    reply.array(listed);
    reply.append(&keys, Default::default(), keys.mark());
    Ok(())
}

fn randomkey(db: &mut Keyspace<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk_or_null(db.random_key());
    Ok(())
}

fn dbsize(census: &Census<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(census.keys());
    Ok(())
}

fn flushdb(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    check_flush_mode(args)?;
    db.flush([db.selected()]);
    reply.ok();
    Ok(())
}

fn flushall(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    check_flush_mode(args)?;
    db.server().snapshots.note_flush_all();
    db.flush((0..=Db::MAX).take(db.server().databases()));
    reply.ok();
    Ok(())
}

fn check_flush_mode(args: Args<'_>) -> Result {
    let is_mode = |word| matches!(&*Keyword::new(word), b"async" | b"sync");
    if args.len() > 2 || !args.get(1).is_none_or(is_mode) {
        return Err(SYNTAX);
    }
    Ok(())
}

fn swapdb(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let index = |position: usize, error: &'static str| {
        integer(&args[position])
            .ok()
            .and_then(|index| index.try_into().ok())
            .ok_or(Error::Fixed(error))
    };
    let (a, b) =
        (index(1, "ERR invalid first DB index")?, index(2, "ERR invalid second DB index")?);
    let count = db.server().databases();
    db.swap(in_range(a, count)?, in_range(b, count)?);
    reply.ok();
    Ok(())
}
