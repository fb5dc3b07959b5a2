//! Finds the places in a circle or a box.

use std::ops::Range;

use shale_engine::internal::{Collection, Kind, SortedSet, SortedSetMut};

use super::super::key_spec::{Extent, KeySpec, KeywordKeys};
use super::super::prelude::*;
use super::area::Area;
use super::query::{Form, Order, Query};
use super::{GEO, grid, places, write_distance, write_point};

const RADIUS: Form = Form::Radius { may_store: true };
const BY_MEMBER: Form = Form::RadiusByMember { may_store: true };

pub const COMMANDS: &[Command] = &[
    Command::on(GEO, "geosearch", -7, |db, args, reply| search(db, args, reply, Form::Search), (READ, READS))
        .doc(
            "key FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Finds the places in a circle or a box.",
        ),
    Command::on(
        GEO,
        "geosearchstore",
        -8,
        |db, args, reply| search(db, args, reply, Form::SearchStore),
        (GROW, &[key(1, "OW update"), key(2, "RO access")]),
    )
    .grows(Growth::Unknown)
    .doc(
        "destination key FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
        "Stores the places in a circle or a box.",
    ),
    Command::on(
        GEO,
        "georadius",
        -6,
        |db, args, reply| search(db, args, reply, RADIUS),
        (GROW, &keys_with_destinations::<{ RADIUS.options() }>()),
    )
    .grows(Growth::Unknown)
    .doc(
        "key longitude latitude radius unit [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH] [STORE key|STOREDIST key]",
        "An older way to search around a point.",
    ),
    Command::on(
        GEO,
        "georadius_ro",
        -6,
        |db, args, reply| search(db, args, reply, Form::Radius { may_store: false }),
        (READ, READS),
    )
    .doc(
        "key longitude latitude radius unit [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "GEORADIUS without storing.",
    ),
    Command::on(
        GEO,
        "georadiusbymember",
        -5,
        |db, args, reply| search(db, args, reply, BY_MEMBER),
        (GROW, &keys_with_destinations::<{ BY_MEMBER.options() }>()),
    )
    .grows(Growth::Unknown)
    .doc(
        "key member radius unit [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH] [STORE key|STOREDIST key]",
        "An older way to search around a place.",
    ),
    Command::on(
        GEO,
        "georadiusbymember_ro",
        -5,
        |db, args, reply| search(db, args, reply, Form::RadiusByMember { may_store: false }),
        (READ, READS),
    )
    .doc(
        "key member radius unit [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "GEORADIUSBYMEMBER without storing.",
    ),
];

/// The keys of a command that has STORE and STOREDIST among its options, which begin at `FIRST`.
const fn keys_with_destinations<const FIRST: usize>() -> [KeySpec; 3] {
    let store = &KeywordKeys {
        keyword: "STORE",
        last: 0,
        limit: 0,
        find: |args| destination(args, FIRST, b"store"),
    };
    let store_distance = &KeywordKeys {
        keyword: "STOREDIST",
        last: 0,
        limit: 0,
        find: |args| destination(args, FIRST, b"storedist"),
    };
    [
        key(1, "RO access"),
        KeySpec { extent: Extent::After(store), ..key(FIRST, "OW update") },
        KeySpec { extent: Extent::After(store_distance), ..key(FIRST, "OW update") },
    ]
}

/// The position of the key after the last `wanted` option. A key may itself be named `store`.
fn destination(args: Args<'_>, mut position: usize, wanted: &[u8]) -> Range<usize> {
    let mut found = 0..0;
    while position + 1 < args.len() {
        let keyword = Keyword::new(&args[position]);
        if *keyword == *wanted {
            found = position + 1..position + 2;
        }
        position += if matches!(&*keyword, b"store" | b"storedist") { 2 } else { 1 };
    }
    found
}

struct Match<'a> {
    member: &'a [u8],
    score: f64,
    metres: f64,
    /// When it was found, which settles ties.
    turn: usize,
}

fn search(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply, form: Form) -> Result {
    let places = places(db, &args[form.source()])?;
    let query = Query::parse(form, args, places)?;
    let (matches, unit) =
        query.area().map_or((Vec::new(), 1.0), |area| (find(places, &area, &query), area.unit));
    let Some(destination) = query.destination else {
        reply.array(matches.len());
        matches.iter().for_each(|found| write_match(found, unit, &query, reply));
        return Ok(());
    };
    let mut result = Collection::new(Kind::SortedSet);
    for Match { member, score, metres, .. } in matches {
        let score = if query.stores_distance { metres / unit } else { score };
        SortedSetMut(&mut result).set(member, score, None);
    }
    let event = if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" };
    db.set_collection(destination, result, event).map(|len| reply.count(len))
}

fn find<'a>(places: SortedSet<'a>, area: &Area, query: &Query<'_>) -> Vec<Match<'a>> {
    let candidates = area.cells().into_iter().flat_map(|cell| {
        let Range { start, end } = cell.scores();
        let first = places.partition(|(score, _)| score < start);
        places.range(first..places.len(), false).take_while(move |&(score, _)| score < end)
    });
    let inside = candidates.enumerate().filter_map(|(turn, (score, member))| {
        let metres = area.distance_within(grid::point_of(score))?;
        Some(Match { member, score, metres, turn })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut matches: Vec<_> =
        inside.take(if query.takes_any { count } else { usize::MAX }).collect();
    if let Some(order) = query.order {
        keep_first(&mut matches, count, order);
    }
    matches
}

/// Sorts no more of the matches than the `count` that stay.
fn keep_first(matches: &mut Vec<Match<'_>>, count: usize, order: Order) {
    let compare = |a: &Match<'_>, b: &Match<'_>| {
        let nearer = a.metres.total_cmp(&b.metres);
        if order == Order::NearestFirst { nearer } else { nearer.reverse() }
            .then(a.turn.cmp(&b.turn))
    };
    if count < matches.len() {
        matches.select_nth_unstable_by(count, compare);
        matches.truncate(count);
    }
    matches.sort_unstable_by(compare);
}

fn write_match(found: &Match<'_>, unit: f64, query: &Query<'_>, reply: &mut Reply) {
    if query.details() > 0 {
        reply.array(1 + query.details());
    }
    reply.bulk(found.member);
    if query.with_distance {
        write_distance(found.metres / unit, reply);
    }
    if query.with_score {
        reply.integer(found.score as i64);
    }
    if query.with_point {
        write_point(grid::point_of(found.score), reply);
    }
}
