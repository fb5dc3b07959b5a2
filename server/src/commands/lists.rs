//! Lists.

use shale_engine::internal::{Kind, List, ListMut};

use super::blocking::{self, TAKES_ANY, TAKES_STATED, first_present};
use super::error::NO_SUCH_KEY;
use super::members::{self, MultiPop, outermost, ranks};
use super::prelude::*;

const LIST: &[Category] = &[Category::List];
/// The two ends, as the answer to "at the end?".
const LEFT: bool = false;
const RIGHT: bool = true;

pub const COMMANDS: &[Command] = &[
    Command::on(LIST, "lpush", -3, push::<LEFT, true>, (FAST_GROW, INSERTS))
        .doc("key element [element ...]", "Adds elements at the head."),
    Command::on(LIST, "rpush", -3, push::<RIGHT, true>, (FAST_GROW, INSERTS))
        .doc("key element [element ...]", "Adds elements at the tail."),
    Command::on(LIST, "lpushx", -3, push::<LEFT, false>, (FAST_GROW, INSERTS))
        .doc("key element [element ...]", "Adds elements at the head of a list that exists."),
    Command::on(LIST, "rpushx", -3, push::<RIGHT, false>, (FAST_GROW, INSERTS))
        .doc("key element [element ...]", "Adds elements at the tail of a list that exists."),
    Command::on(LIST, "lpop", -2, pop::<LEFT>, (FAST_WRITE, TAKES))
        .doc("key [count]", "Takes elements from the head."),
    Command::on(LIST, "rpop", -2, pop::<RIGHT>, (FAST_WRITE, TAKES))
        .doc("key [count]", "Takes elements from the tail."),
    Command::on(LIST, "lmpop", -4, lmpop, (WRITE, &[stated_keys(1, "RW access delete")])).doc(
        "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
        "Takes elements from the first list that exists.",
    ),
    Command::on(LIST, "lmove", 5, lmove, (GROW, MOVES)).grows(Growth::Request).doc(
        "source destination LEFT|RIGHT LEFT|RIGHT",
        "Moves an element from one list to another.",
    ),
    Command::on(
        LIST,
        "rpoplpush",
        3,
        |db, args, reply| transfer(db, args, [RIGHT, LEFT], reply),
        (GROW, MOVES),
    )
    .grows(Growth::Request)
    .doc("source destination", "The same as LMOVE with RIGHT LEFT."),
    Command::on(
        LIST,
        "llen",
        2,
        |db, args, reply| members::len(db, args, reply, Kind::List),
        (FAST_READ, INSPECTS),
    )
    .doc("key", "Counts the elements."),
    Command::on(LIST, "lindex", 3, lindex, (READ, READS))
        .doc("key index", "Reads the element at an index."),
    Command::on(LIST, "lrange", 4, lrange, (READ, READS))
        .doc("key start stop", "Reads a range of elements."),
    Command::on(LIST, "lpos", -3, lpos, (READ, READS)).doc(
        "key element [RANK rank] [COUNT count] [MAXLEN length]",
        "Finds the indexes of an element.",
    ),
    Command::on(LIST, "lset", 4, lset, (GROW, UPDATES))
        .doc("key index element", "Replaces the element at an index."),
    Command::on(LIST, "linsert", 5, linsert, (GROW, INSERTS))
        .doc("key BEFORE|AFTER pivot element", "Adds an element beside another."),
    Command::on(LIST, "lrem", 4, lrem, (WRITE, DELETES))
        .doc("key count element", "Removes the first, the last or all occurrences of an element."),
    Command::on(LIST, "ltrim", 4, ltrim, (WRITE, DELETES))
        .doc("key start stop", "Keeps only a range."),
];

pub const BLOCKING: &[Command] = &[
    Command::on(LIST, "blpop", -3, blocking_pop::<LEFT>, (&[Write, Blocking], TAKES_ANY)).doc(
        "key [key ...] timeout",
        "Takes the head of the first list that exists, or waits for one.",
    ),
    Command::on(LIST, "brpop", -3, blocking_pop::<RIGHT>, (&[Write, Blocking], TAKES_ANY)).doc(
        "key [key ...] timeout",
        "Takes the tail of the first list that exists, or waits for one.",
    ),
    Command::on(LIST, "blmpop", -5, blmpop, (&[Write, Blocking], TAKES_STATED)).doc(
        "timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]",
        "LMPOP, once a list exists.",
    ),
    Command::on(LIST, "blmove", 6, blmove, (&[Write, DenyOom, Blocking], MOVES))
        .grows(Growth::Request)
        .doc("source destination LEFT|RIGHT LEFT|RIGHT timeout", "LMOVE, once the source exists."),
    Command::on(LIST, "brpoplpush", 4, brpoplpush, (&[Write, DenyOom, Blocking], MOVES))
        .grows(Growth::Request)
        .doc("source destination timeout", "The same as BLMOVE with RIGHT LEFT."),
];

fn list<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<List<'a>> {
    db.contents(key, Kind::List).map(List)
}

fn edit<T>(
    db: &mut Keyspace<'_>,
    key: &[u8],
    event: &'static str,
    edit: impl FnOnce(&mut ListMut<'_>) -> Result<T>,
) -> Result<T> {
    db.edit(key, Kind::List, event, |list| edit(&mut ListMut(list)))
}

fn pushed(at_end: bool) -> &'static str {
    if at_end { "rpush" } else { "lpush" }
}

fn popped(at_end: bool) -> &'static str {
    if at_end { "rpop" } else { "lpop" }
}

fn side(word: &[u8]) -> Result<bool> {
    match &*Keyword::new(word) {
        b"left" => Ok(LEFT),
        b"right" => Ok(RIGHT),
        _ => Err(SYNTAX),
    }
}

/// The rank for an index, which is negative from the end, if it exists.
fn rank(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index })
        .ok()
        .filter(|&rank| rank < len)
}

#[inline]
fn add(list: &mut ListMut<'_>, at_end: bool, element: &[u8]) {
    list.insert(if at_end { list.view().len() } else { 0 }, element);
}

/// Removes up to `count` elements from one end, and writes them as bulk strings.
#[inline]
fn take(list: &mut ListMut<'_>, at_end: bool, count: usize, reply: &mut Reply) {
    let ranks = outermost(count, list.view().len(), at_end);
    list.view().range(ranks.clone(), at_end).for_each(|element| reply.bulk(element));
    list.remove(ranks);
}

fn push<const AT_END: bool, const CREATES: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    edit(db, &args[1], pushed(AT_END), |list| {
        if CREATES || !list.view().is_empty() {
            args.skip(2).iter().for_each(|element| add(list, AT_END, element));
        }
        reply.count(list.view().len());
        Ok(())
    })
}

fn pop<const AT_END: bool>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::Arity);
    }
    let count = args.get(2).map(non_negative).transpose()?;
    edit(db, &args[1], popped(AT_END), |list| {
        match (count, list.view().len()) {
            (None, 0) => reply.null(),
            (None, _) => {}
            (Some(_), 0) => reply.null_array(),
            (Some(count), len) => reply.array(count.min(len)),
        }
        take(list, AT_END, count.unwrap_or(1), reply);
        Ok(())
    })
}

fn lmpop(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let pop = MultiPop::parse(args, side)?;
    let Some(key) = pop.begin(db, Kind::List, reply)? else { return Ok(()) };
    edit(db, key, popped(pop.at_end), |list| {
        reply.array(pop.count.min(list.view().len()));
        take(list, pop.at_end, pop.count, reply);
        Ok(())
    })
}

fn lmove(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    transfer(db, args, [side(&args[3])?, side(&args[4])?], reply)
}

fn transfer(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    [from_end, to_end]: [bool; 2],
    reply: &mut Reply,
) -> Result {
    let source =
        List(db.peek_as(&args[1], Kind::List)?.map(|it| it.value.contents()).unwrap_or_default());
    let element = source.range(outermost(1, source.len(), from_end), false).next().map(Vec::from);
    reply.bulk_or_null(element.as_ref());
    let Some(element) = element else { return Ok(()) };
    // Adding first keeps a list that is rotated from being empty, and losing its deadline.
    edit(db, &args[2], pushed(to_end), |list| {
        add(list, to_end, &element);
        Ok(())
    })?;
    edit(db, &args[1], popped(from_end), |list| {
        list.remove(outermost(1, list.view().len(), from_end));
        Ok(())
    })
}

fn blocking_pop<const AT_END: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let timeout = args.len() - 1;
    let Some(position) = first_present(db, args, 1..timeout, (Kind::List, timeout))? else {
        reply.null_array();
        return Ok(());
    };
    reply.array(2);
    reply.bulk(&args[position]);
    edit(db, &args[position], popped(AT_END), |list| {
        take(list, AT_END, 1, reply);
        Ok(())
    })
}

fn blmpop(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    blocking::multi_pop(db, args, reply, (Kind::List, side, lmpop))
}

fn blmove(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let ends = [side(&args[3])?, side(&args[4])?];
    first_present(db, args, 1..2, (Kind::List, 5))?;
    transfer(db, args, ends, reply)
}

fn brpoplpush(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    first_present(db, args, 1..2, (Kind::List, 3))?;
    transfer(db, args, [RIGHT, LEFT], reply)
}

fn lindex(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let list = list(db, &args[1])?;
    let rank = if list.is_empty() { None } else { rank(integer(&args[2])?, list.len()) };
    reply.bulk_or_null(rank.and_then(|rank| list.range(rank..rank + 1, false).next()));
    Ok(())
}

fn lrange(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (start, stop, list) = (integer(&args[2])?, integer(&args[3])?, list(db, &args[1])?);
    let ranks = ranks(start, stop, list.len());
    reply.bulks(ranks.len(), list.range(ranks, false));
    Ok(())
}

/// The ranks of `wanted` among the `within` elements at one end, nearest first.
fn occurrences<'a>(
    list: List<'a>,
    wanted: &'a [u8],
    from_end: bool,
    within: usize,
) -> impl Iterator<Item = usize> {
    let elements = list.range(outermost(within, list.len(), from_end), from_end).enumerate();
    let rank = move |distance: usize| if from_end { list.len() - 1 - distance } else { distance };
    elements.filter(move |&(_, element)| element == wanted).map(move |(distance, _)| rank(distance))
}

fn lpos(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    const ZERO_RANK: &str = "ERR RANK can't be zero: use 1 to start from the first match, 2 from the \
        second ... or use negative to start from the end of the list";
    let (mut nth, mut count, mut within, mut options) = (1, None, 0, Options::new(args, 3));
    while let Some(keyword) = options.keyword() {
        match (&*keyword, options.value()?) {
            (b"rank", b"0") => return Err(Error::Fixed(ZERO_RANK)),
            (b"rank", value) => nth = non_minimal(value)?,
            (b"count", value) => count = Some(at_least(0, value, "ERR COUNT can't be negative")?),
            (b"maxlen", value) => within = at_least(0, value, "ERR MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
    }
    let or_all = |limit: usize| if limit == 0 { usize::MAX } else { limit };
    let found = occurrences(list(db, &args[1])?, &args[2], nth < 0, or_all(within));
    let mut found = found.skip(nth.unsigned_abs() as usize - 1);
    match count {
        Some(count) => reply
            .array_of(|reply| found.take(or_all(count)).inspect(|&rank| reply.count(rank)).count()),
        None => reply.count_or_null(found.next()),
    }
    Ok(())
}

fn lset(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    edit(db, &args[1], "lset", |list| {
        let len = Some(list.view().len()).filter(|&len| len > 0).ok_or(NO_SUCH_KEY)?;
        list.replace(
            rank(integer(&args[2])?, len).ok_or(Error::Fixed("ERR index out of range"))?,
            &args[3],
        );
        reply.ok();
        Ok(())
    })
}

fn linsert(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let offset = match &*Keyword::new(&args[2]) {
        b"before" => 0,
        b"after" => 1,
        _ => return Err(SYNTAX),
    };
    edit(db, &args[1], "linsert", |list| {
        let pivot = occurrences(list.view(), &args[3], LEFT, usize::MAX).next();
        pivot.inspect(|rank| list.insert(rank + offset, &args[4]));
        let len = list.view().len();
        reply.integer(if pivot.is_none() && len > 0 { -1 } else { len as i64 });
        Ok(())
    })
}

fn lrem(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = integer(&args[2])?;
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    edit(db, &args[1], "lrem", |list| {
        let (mut found, mut lowest, mut highest) = (0, usize::MAX, 0);
        for rank in occurrences(list.view(), &args[3], count < 0, usize::MAX).take(limit) {
            (found, lowest, highest) = (found + 1, lowest.min(rank), highest.max(rank));
        }
        if found > 0 {
            list.remove_equal(lowest..highest + 1, &args[3]);
        }
        reply.count(found);
        Ok(())
    })
}

fn ltrim(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (start, stop) = (integer(&args[2])?, integer(&args[3])?);
    edit(db, &args[1], "ltrim", |list| {
        let len = list.view().len();
        let kept = ranks(start, stop, len);
        list.touch();
        list.remove(kept.end..len);
        list.remove(0..kept.start);
        reply.ok();
        Ok(())
    })
}
