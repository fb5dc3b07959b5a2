//! Places, in sorted sets. A member's score is the number of the small cell that it lies in.

mod area;
mod grid;
mod query;
mod search;
mod sphere;

use shale_engine::internal::{Kind, SortedSet, SortedSetMut};
use smallvec::SmallVec;
use sphere::Point;

use super::float::double;
use super::prelude::*;

const GEO: &[Category] = &[Category::Geo];

pub const FILES: &[&[Command]] = &[COMMANDS, search::COMMANDS];

const COMMANDS: &[Command] = &[
    Command::on(GEO, "geoadd", -5, geoadd, (GROW, UPDATES)).doc(
        "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
        "Adds places or moves them.",
    ),
    Command::on(GEO, "geopos", -2, geopos, (READ, READS))
        .doc("key [member ...]", "Gives the longitudes and latitudes of places."),
    Command::on(GEO, "geodist", -4, geodist, (READ, READS))
        .doc("key member member [M|KM|FT|MI]", "Gives the distance between two places."),
    Command::on(GEO, "geohash", -2, geohash, (READ, READS))
        .doc("key [member ...]", "Gives the standard geohashes of places."),
];

fn places<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<SortedSet<'a>> {
    db.contents(key, Kind::SortedSet).map(SortedSet)
}

fn locate(places: SortedSet<'_>, member: &[u8]) -> Option<Point> {
    places.score(member).map(grid::point_of)
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let (longitude, latitude) = (double(longitude)?, double(latitude)?);
    Some(Point { longitude, latitude }).filter(|&point| grid::covers(point)).ok_or_else(|| {
        let message = format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}");
        Error::Composed(message.into_bytes().into())
    })
}

/// The metres in a unit.
fn parse_unit(word: &[u8]) -> Result<f64> {
    match &*Keyword::new(word) {
        b"m" => Ok(1.0),
        b"km" => Ok(1000.0),
        b"ft" => Ok(0.3048),
        b"mi" => Ok(1609.34),
        _ => Err(Error::Fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

/// A string with four decimals, in either protocol.
fn write_distance(distance: f64, reply: &mut Reply) {
    let scaled = (distance * 1e4).round_ties_even() as u64;
    let mut text = SmallVec::<[u8; 24]>::new();
    text.extend_from_slice(itoa::Buffer::new().format(scaled / 10_000).as_bytes());
    text.push(b'.');
    text.extend([1000, 100, 10, 1].map(|place| b'0' + (scaled / place % 10) as u8));
    reply.bulk(text);
}

fn write_point(point: Point, reply: &mut Reply) {
    reply.array(2);
    write_degrees(point.longitude, reply);
    write_degrees(point.latitude, reply);
}

/// A double with up to 17 decimals, which is more than [`Reply::double`] would give it.
fn write_degrees(degrees: f64, reply: &mut Reply) {
    let text = format!("{degrees:.17}");
    reply.numeral(b',', text.trim_end_matches('0').trim_end_matches('.').as_bytes());
}

fn geoadd(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (mut may_add, mut may_move, mut counts_moves, mut rest) = (true, true, false, args.skip(2));
    loop {
        match rest.get(0).map(Keyword::new).as_deref() {
            Some(b"nx") => may_move = false,
            Some(b"xx") => may_add = false,
            Some(b"ch") => counts_moves = true,
            _ => break,
        }
        rest = rest.skip(1);
    }
    if rest.len() == 0 || !rest.len().is_multiple_of(3) || !(may_add || may_move) {
        return Err(SYNTAX);
    }
    let points = (0..rest.len()).step_by(3).map(|at| parse_point(&rest[at], &rest[at + 1]));
    let scores: SmallVec<[f64; 8]> =
        points.map(|point| point.map(grid::score_of)).collect::<Result<_>>()?;
    db.edit(&args[1], Kind::SortedSet, "zadd", |set| {
        let (mut set, mut counted) = (SortedSetMut(set), 0);
        for (score, member) in scores.into_iter().zip(rest.skip(2).iter().step_by(3)) {
            let previous = set.view().score(member);
            if previous.map_or(may_add, |previous| may_move && previous != score) {
                counted += usize::from(previous.is_none() || counts_moves);
                set.set(member, score, previous);
            }
        }
        reply.count(counted);
        Ok(())
    })
}

fn geopos(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let places = places(db, &args[1])?;
    reply.array(args.len() - 2);
    for member in args.skip(2).iter() {
        match locate(places, member) {
            Some(point) => write_point(point, reply),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geodist(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 5 {
        return Err(SYNTAX);
    }
    let unit = args.get(4).map_or(Ok(1.0), parse_unit)?;
    let places = places(db, &args[1])?;
    match locate(places, &args[2]).zip(locate(places, &args[3])) {
        Some((from, to)) => write_distance(from.distance(to) / unit, reply),
        None => reply.null(),
    }
    Ok(())
}

fn geohash(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let places = places(db, &args[1])?;
    reply.array(args.len() - 2);
    for member in args.skip(2).iter() {
        reply.bulk_or_null(locate(places, member).map(grid::geohash));
    }
    Ok(())
}
