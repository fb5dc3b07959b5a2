//! SORT and SORT_RO.

use std::cmp::Ordering;
use std::rc::Rc;

use shale_engine::internal::{Collection, Contents, Kind, List, ListMut, Map, SortedSet};

use super::error::{OUT_OF_MEMORY, printed};
use super::float::{is_in_range, lenient_double};
use super::key_spec::{Extent, KeySpec};
use super::members::sources;
use super::prelude::*;
use super::table;

const SORTABLE: &[Category] =
    &[Category::Set, Category::SortedSet, Category::List, Category::Dangerous];
/// The keys that BY and GET name, which cannot be known beforehand.
const LOOKED_UP: KeySpec = KeySpec { extent: Extent::Found(|_| None), ..key(0, "RO access") };
const DESTINATION: KeySpec = KeySpec { extent: Extent::Found(destination), ..key(0, "OW update") };

pub const COMMANDS: &[Command] = &[
    Command::new("sort", -2, Run::KeysOrAll(sort::<true>, looks_keys_up))
        .is(GROW, SORTABLE)
        .keys(&[key(1, "RO access"), LOOKED_UP, DESTINATION])
        .grows(Growth::Unknown)
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA] [STORE destination]",
            "Sorts the elements of a list, set or sorted set.",
        ),
    Command::new("sort_ro", -2, Run::KeysOrAll(sort::<false>, looks_keys_up))
        .is(READ, SORTABLE)
        .keys(&[key(1, "RO access"), LOOKED_UP])
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA]",
            "SORT without STORE.",
        ),
];

#[derive(Default)]
struct Query<'a> {
    by: Option<&'a [u8]>,
    /// Set by a BY pattern without a `*`.
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    /// The first option that may read other keys.
    first_lookup: Option<&'static str>,
    offset: usize,
    count: Option<usize>,
    is_descending: bool,
    is_alphabetic: bool,
    /// The position of the key to store at.
    destination: Option<usize>,
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Result<Self> {
        let (mut query, mut options) = (Self::default(), Options::new(args, 2));
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"asc" => query.is_descending = false,
                b"desc" => query.is_descending = true,
                b"alpha" => query.is_alphabetic = true,
                b"limit" if options.remaining() >= 2 => {
                    query.offset = integer(options.value()?)?.max(0) as usize;
                    query.count = integer(options.value()?)?.try_into().ok();
                }
                b"store" if may_store => {
                    query.destination = Some(args.len() - options.remaining());
                    options.value()?;
                }
                b"by" => match query.by.insert(options.value()?).contains(&b'*') {
                    true => _ = query.first_lookup.get_or_insert("BY"),
                    false => query.keeps_order = true,
                },
                b"get" => {
                    query.gets.push(options.value()?);
                    query.first_lookup.get_or_insert("GET");
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(query)
    }
}

/// The keys that patterns stand for could be any, so the user must be allowed to read them all.
fn check_rights(db: &Keyspace<'_>, query: &Query<'_>, args: Args<'_>) -> Result {
    let Some(option) = query.first_lookup else { return Ok(()) };
    let Some(user) = db.restrictions() else { return Ok(()) };
    if table::find(&args[0]).is_some_and(|it| user.may_read_any_key_in(it, args)) {
        return Ok(());
    }
    let denied = " option of SORT denied due to insufficient ACL permissions.";
    Err(Error::quoting("ERR ", option.as_bytes(), denied))
}

fn destination(args: Args<'_>) -> Option<usize> {
    Query::parse(args, true).ok()?.destination
}

fn looks_keys_up(args: Args<'_>) -> bool {
    Query::parse(args, true)
        .is_ok_and(|query| query.gets.iter().chain(&query.by).any(|it| it.contains(&b'*')))
}

/// What a pattern stands for: `#` is the element, `a*b` a string and `a*b->field` a hash's field.
fn look_up<'a>(db: &'a mut Keyspace<'_>, pattern: &[u8], element: &'a [u8]) -> Option<&'a [u8]> {
    if pattern == b"#" {
        return Some(element);
    }
    let (prefix, rest) = pattern.split_at(memchr::memchr(b'*', pattern)?);
    let arrow = memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
    let entry = db.read(&[prefix, element, &rest[1..arrow.unwrap_or(rest.len())]].concat())?;
    match (entry.kind, arrow) {
        (Kind::String, None) => Some(entry.value.bytes()),
        (Kind::Hash, Some(arrow)) => Map(entry.value.contents()).get(&rest[arrow + 2..]),
        _ => None,
    }
}

fn elements(kind: Kind, contents: Contents<'_>, reverse: bool) -> Vec<&[u8]> {
    let all = 0..contents.len();
    match kind {
        Kind::List => List(contents).range(all, reverse).collect(),
        Kind::SortedSet => {
            SortedSet(contents).range(all, reverse).map(|(_, member)| member).collect()
        }
        _ => Map(contents).names().collect(),
    }
}

/// Sorts by what `weigh` gives for each element.
fn sort_by<'a, W>(
    elements: &mut [&'a [u8]],
    is_descending: bool,
    weigh: impl FnMut(&'a [u8]) -> Result<W>,
) -> Result
where
    W: PartialOrd,
{
    let weights = elements.iter().copied().map(weigh).collect::<Result<Vec<_>>>()?;
    let mut weighed: Vec<_> = weights.into_iter().zip(elements.iter().copied()).collect();
    weighed.sort_by(|(a, _), (b, _)| {
        if is_descending { b.partial_cmp(a) } else { a.partial_cmp(b) }.unwrap_or(Ordering::Equal)
    });
    elements.iter_mut().zip(weighed).for_each(|(slot, (_, element))| *slot = element);
    Ok(())
}

fn arrange(db: &mut Keyspace<'_>, query: &Query<'_>, elements: &mut [&[u8]]) -> Result {
    const NOT_A_NUMBER: Error =
        Error::Fixed("ERR One or more scores can't be converted into double");
    let number = |text: &[u8]| {
        let text = printed(text, usize::MAX);
        lenient_double(text).filter(|&it| is_in_range(text, it)).ok_or(NOT_A_NUMBER)
    };
    // Equal elements share one copy of their weight.
    let mut weights = ahash::AHashMap::new();
    match (query.by.filter(|_| !query.keeps_order), query.is_alphabetic || query.keeps_order) {
        (None, true) => sort_by(elements, query.is_descending, Ok),
        (Some(by), true) => sort_by(elements, query.is_descending, |it| {
            Ok(weights
                .entry(it)
                .or_insert_with(|| look_up(db, by, it).map(Rc::<[u8]>::from))
                .clone())
        }),
        (by, false) => sort_by(elements, query.is_descending, |element| {
            Ok((look_up(db, by.unwrap_or(b"#"), element).map_or(Ok(0.0), number)?, element))
        }),
    }
}

fn sort<const MAY_STORE: bool>(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut query = Query::parse(args, MAY_STORE)?;
    check_rights(db, &query, args)?;
    let source =
        sources(db, args.skip(1).take(1), &[Kind::List, Kind::Set, Kind::SortedSet])?.remove(0);
    let (kind, contents) = source.as_ref().map_or((Kind::List, Contents::default()), |record| {
        (record.entry().kind, record.entry().value.contents())
    });
    let mut elements = elements(kind, contents, query.keeps_order && query.is_descending);
    // A set has no order to keep, so what is stored from it, or a script sees, is put in order.
    if !query.keeps_order
        || (kind == Kind::Set && (query.destination.is_some() || db.is_in_script()))
    {
        arrange(db, &query, &mut elements)?;
    }
    let chosen = elements.into_iter().skip(query.offset).take(query.count.unwrap_or(usize::MAX));
    if query.gets.is_empty() {
        query.gets.push(b"#");
    }
    let len = chosen.len() * query.gets.len();
    let mut results = chosen.flat_map(|element| query.gets.iter().map(move |&get| (get, element)));
    let Some(destination) = query.destination else {
        reply.array(len);
        // Once the reply is too large to send, the rest would be work for nothing.
        while let Some((get, element)) = results.next().filter(|_| !reply.has_overflowed()) {
            reply.bulk_or_null(look_up(db, get, element));
        }
        return Ok(());
    };
    let (mut list, limit) = (Collection::new(Kind::List), db.server().budget.limit());
    for (rank, (get, element)) in results.enumerate() {
        ListMut(&mut list).insert(rank, look_up(db, get, element).unwrap_or_default());
        if list.size() > limit {
            return Err(OUT_OF_MEMORY);
        }
    }
    drop(source);
    db.set_collection(&args[destination], list, "sortstore").map(|len| reply.count(len))
}
