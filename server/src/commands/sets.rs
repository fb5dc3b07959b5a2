//! Sets.

use shale_engine::internal::{Collection, Kind, Map, MapMut};

use super::key_spec::KeySpec;
use super::members::{self, as_map, difference, intersection, sources};
use super::prelude::*;

const SET: &[Category] = &[Category::Set];
const READS_ALL: &[KeySpec] = &[keys(1, 1, "RO access")];
const STORES: &[KeySpec] = &[key(1, "OW update"), keys(2, 1, "RO access")];

pub const COMMANDS: &[Command] = &[
    Command::on(SET, "sadd", -3, sadd, (FAST_GROW, INSERTS))
        .doc("key member [member ...]", "Adds members."),
    Command::on(SET, "srem", -3, srem, (FAST_WRITE, DELETES))
        .doc("key member [member ...]", "Removes members."),
    Command::on(
        SET,
        "scard",
        2,
        |db, args, reply| members::len(db, args, reply, Kind::Set),
        (FAST_READ, INSPECTS),
    )
    .doc("key", "Counts the members."),
    Command::on(SET, "sismember", 3, sismember, (FAST_READ, INSPECTS))
        .doc("key member", "Says whether a member is there."),
    Command::on(SET, "smismember", -3, smismember, (FAST_READ, READS))
        .doc("key member [member ...]", "Says which members are there."),
    Command::on(SET, "smembers", 2, smembers, (READ, READS))
        .tips(UNORDERED)
        .doc("key", "Lists the members."),
    Command::on(
        SET,
        "sscan",
        -3,
        |db, args, reply| members::scan(db, args, reply, Kind::Set),
        (READ, READS),
    )
    .tips(RANDOM)
    .doc("key cursor [MATCH pattern] [COUNT count]", "Lists members a few at a time."),
    Command::on(
        SET,
        "srandmember",
        -2,
        |db, args, reply| members::random(db, args, reply, Kind::Set),
        (READ, READS),
    )
    .tips(RANDOM)
    .doc("key [count]", "Picks members at random; with a negative count, with repeats."),
    Command::on(SET, "spop", -2, spop, (FAST_WRITE, TAKES))
        .tips(RANDOM)
        .doc("key [count]", "Takes members at random."),
    Command::on(SET, "smove", 4, smove, (FAST_WRITE, MOVES))
        .doc("source destination member", "Moves a member from one set to another."),
    Command::on(
        SET,
        "sinter",
        -2,
        |db, args, reply| list(db, args, reply, inter),
        (READ, READS_ALL),
    )
    .tips(UNORDERED)
    .doc("key [key ...]", "Lists the members that all the sets have."),
    Command::on(
        SET,
        "sunion",
        -2,
        |db, args, reply| list(db, args, reply, union),
        (READ, READS_ALL),
    )
    .tips(UNORDERED)
    .doc("key [key ...]", "Lists the members that any of the sets has."),
    Command::on(SET, "sdiff", -2, |db, args, reply| list(db, args, reply, diff), (READ, READS_ALL))
        .tips(UNORDERED)
        .doc("key [key ...]", "Lists the members that only the first set has."),
    Command::on(
        SET,
        "sinterstore",
        -3,
        |db, args, reply| store(db, args, reply, inter, "sinterstore"),
        (GROW, &[key(1, "RW update"), keys(2, 1, "RO access")]),
    )
    .grows(Growth::Unknown)
    .doc("destination key [key ...]", "Stores the result of SINTER."),
    Command::on(
        SET,
        "sunionstore",
        -3,
        |db, args, reply| store(db, args, reply, union, "sunionstore"),
        (GROW, STORES),
    )
    .grows(Growth::Unknown)
    .doc("destination key [key ...]", "Stores the result of SUNION."),
    Command::on(
        SET,
        "sdiffstore",
        -3,
        |db, args, reply| store(db, args, reply, diff, "sdiffstore"),
        (GROW, STORES),
    )
    .grows(Growth::Unknown)
    .doc("destination key [key ...]", "Stores the result of SDIFF."),
    Command::on(SET, "sintercard", -3, sintercard, (READ, &[stated_keys(1, "RO access")]))
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
];

fn set<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<Map<'a>> {
    db.contents(key, Kind::Set).map(Map)
}

fn edit<T>(
    db: &mut Keyspace<'_>,
    key: &[u8],
    event: &'static str,
    edit: impl FnOnce(&mut MapMut<'_>) -> T,
) -> Result<T> {
    db.edit(key, Kind::Set, event, |set| Ok(edit(&mut MapMut(set))))
}

fn write_members(set: Map<'_>, reply: &mut Reply) {
    reply.set(set.len());
    set.names().for_each(|member| reply.bulk(member));
}

fn sadd(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    edit(db, &args[1], "sadd", |set| {
        reply.count(args.skip(2).iter().filter(|member| set.add(member)).count())
    })
}

fn srem(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    edit(db, &args[1], "srem", |set| {
        reply.count(args.skip(2).iter().filter(|member| set.remove(member)).count())
    })
}

fn sismember(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    set(db, &args[1]).map(|set| reply.boolean(set.contains(&args[2])))
}

fn smismember(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let set = set(db, &args[1])?;
    reply.array(args.len() - 2);
    args.skip(2).iter().for_each(|member| reply.boolean(set.contains(member)));
    Ok(())
}

fn smembers(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    set(db, &args[1]).map(|set| write_members(set, reply))
}

fn spop(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(SYNTAX);
    }
    let Some(count) = args.get(2).map(non_negative).transpose()? else {
        return edit(db, &args[1], "spop", |set| {
            let member = set.view().random().map(|(member, _)| member.to_vec());
            reply.bulk_or_null(member.filter(|member| set.remove(member)));
        });
    };
    let all = set(db, &args[1])?;
    if count >= all.len() {
        write_members(all, reply);
        if db.remove(&args[1]) {
            db.notify(Class::Set, "spop", &args[1]);
            db.notify(Class::Generic, "del", &args[1]);
        }
        return Ok(());
    }
    let taken: Vec<_> = all.sample(count).into_iter().map(|(member, _)| member.to_vec()).collect();
    reply.set(count);
    edit(db, &args[1], "spop", |set| {
        taken.iter().filter(|member| set.remove(member)).for_each(|it| reply.bulk(it))
    })
}

fn smove(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let source = set(db, &args[1])?;
    let (exists, is_member) = (!source.is_empty(), source.contains(&args[3]));
    if exists {
        db.peek_as(&args[2], Kind::Set)?;
    }
    if is_member && args[1] != args[2] {
        db.overdraw(args.size())?;
        edit(db, &args[1], "srem", |set| set.remove(&args[3]))?;
        edit(db, &args[2], "sadd", |set| set.add(&args[3]))?;
    }
    reply.boolean(is_member);
    Ok(())
}

/// Adds the members of a combination of sets to the result.
type Operation = fn(&mut [Map<'_>], &mut MapMut<'_>);

fn inter(sets: &mut [Map<'_>], result: &mut MapMut<'_>) {
    sets.sort_by_key(|set| set.len());
    intersection(sets).for_each(|(member, _)| _ = result.add(member));
}

fn union(sets: &mut [Map<'_>], result: &mut MapMut<'_>) {
    sets.iter().flat_map(|set| set.names()).for_each(|member| _ = result.add(member));
}

fn diff(sets: &mut [Map<'_>], result: &mut MapMut<'_>) {
    difference(sets).for_each(|(member, _)| _ = result.add(member));
}

fn combine(db: &mut Keyspace<'_>, keys: Args<'_>, operation: Operation) -> Result<Collection> {
    let (sources, mut result) = (sources(db, keys, &[Kind::Set])?, Collection::new(Kind::Set));
    operation(&mut sources.iter().map(as_map).collect::<Vec<_>>(), &mut MapMut(&mut result));
    Ok(result)
}

fn list(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, operation: Operation) -> Result {
    combine(db, args.skip(1), operation).map(|result| write_members(Map(result.contents()), reply))
}

fn store(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
    operation: Operation,
    event: &'static str,
) -> Result {
    let result = combine(db, args.skip(2), operation)?;
    db.set_collection(&args[1], result, event).map(|len| reply.count(len))
}

fn sintercard(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let count = members::stated_count(args)?;
    if count > args.len() - 2 {
        return Err(Error::Fixed("ERR Number of keys can't be greater than number of args"));
    }
    let (mut limit, mut options) = (usize::MAX, Options::new(args, 2 + count));
    while let Some(keyword) = options.keyword() {
        limit = if &*keyword == b"limit" {
            members::limit(options.value()?)?
        } else {
            return Err(SYNTAX);
        };
    }
    let sources = sources(db, args.skip(2).take(count), &[Kind::Set])?;
    let mut sets: Vec<_> = sources.iter().map(as_map).collect();
    sets.sort_by_key(|set| set.len());
    reply.count(intersection(&sets).take(limit).count());
    Ok(())
}
