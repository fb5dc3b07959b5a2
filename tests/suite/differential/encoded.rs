//! Bitmaps, HyperLogLogs and places: data that is encoded in strings and sorted sets.

use fastrand::Rng;

use super::compare;
use super::requests::Request;
use super::templates::Templates;

pub const BITMAPS: Templates = &[
    (6, "SETBIT $bitmap $bit 0|1|1|1|2"),
    (2, "GETBIT $bitmap|$key $bit"),
    (2, "SET $bitmap $stripes|$stripes|$int KEEPTTL|EX,$seconds?"),
    (3, "GET|TTL $bitmap"),
    (1, "BITCOUNT $bitmap|$key"),
    (4, "BITCOUNT $bitmap $edge $edge BIT|BIT|BYTE?"),
    (2, "BITPOS $bitmap|$key 0|1|$int $edge?"),
    (4, "BITPOS $bitmap 0|1 $edge $edge BIT|BIT|BYTE?"),
    (3, "BITOP AND|OR|XOR|NOT $bitmap $bitmap $bitmap|$bitmap|$key*"),
    (8, "BITFIELD $bitmap $step* $step*"),
    (2, "BITFIELD_RO $bitmap|$key GET,$type,$bit* $step?"),
    (1, "DEL $bitmap"),
];

/// Redis's PFCOUNT of one key writes to bytes 8 to 15, so those are not read. A request that comes
/// in a group is never spoiled, so neither that PFCOUNT nor GETRANGE can stray.
pub const HYPERLOGLOGS: Templates = &[
    (20, "PFADD $hll $element*"),
    (1, "PFADD $hll $elements"),
    (3, "PFCOUNT $hll; GETRANGE $hll 0 7"),
    (1, "PFCOUNT $hll $hll|$key $hll*"),
    (1, "PFMERGE $hll $hll|$hll|$key*"),
    (4, "GETRANGE $hll 16 -1; STRLEN $hll"),
    (1, "EXPIRE,$hll,$seconds|TTL,$hll|TTL,$hll"),
    (1, "DEL $hll"),
];

/// No two places are equally far from a centre: Redis leaves their order under COUNT to chance.
pub const PLACES: Templates = &[
    (10, "GEOADD $map NX|XX|CH* $point $place $point,$place*"),
    (1, "GEOADD $map $places"),
    (
        1,
        "GEOADD $map 180,85.05112878,ne|-180,-85.05112878,sw|0,0,zero|181,0,x|0,-85.06,x|$float,inf,x",
    ),
    (3, "GEOPOS|GEOHASH $map $place|$place|ne|sw|zero*"),
    (3, "GEODIST $map $place $place|$place|ne|sw $unit?"),
    (1, "GEOPOS,$l,x|GEOHASH,$l,x|GEODIST,$l,x,y|GEOADD,$l,1,2,x|GEORADIUS,$l,x,0,1,m"),
    (8, "GEOSEARCH $map $from $by $option* $option*"),
    (1, "GEOSEARCH $map $from|$by|$option* $from|$by $from|$by|STOREDIST*"),
    (4, "GEORADIUS|GEORADIUS_RO $map $point $length $unit $option*"),
    (3, "GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO $map $place $length $unit $option*"),
    (2, "GEOSEARCHSTORE found $map $from $by $option|STOREDIST*; ZRANGE found 0 -1 WITHSCORES"),
    (
        2,
        "GEORADIUS,$map,$point|GEORADIUSBYMEMBER,$map,$place|GEORADIUS_RO,$map,$point $length $unit \
        STORE,found|STOREDIST,found|STORE,store|STOREDIST,storedist|$option*; \
        ZRANGE found|store|storedist 0 -1 WITHSCORES",
    ),
    (1, "ZRANGE $map 0 20 WITHSCORES"),
    (1, "DEL $map"),
];

/// The words for one of this file's `$names`.
pub fn draw(word: &str, rng: &mut Rng) -> Option<Request> {
    if word == "$stripes" {
        return Some(vec![stripes(rng)]);
    }
    Some(text(word, rng)?.split(' ').map(Vec::from).collect())
}

/// Runs of equal bytes, long enough for a search to skip whole blocks.
fn stripes(rng: &mut Rng) -> Vec<u8> {
    let stripe = |rng: &mut Rng| match rng.u32(..3) {
        0 => vec![rng.u8(..)],
        kind => vec![if kind == 1 { 0 } else { 0xff }; rng.usize(..80)],
    };
    (0..rng.u32(..4)).flat_map(|_| stripe(rng)).collect()
}

fn text(word: &str, rng: &mut Rng) -> Option<String> {
    let template = match word {
        "$bitmap" | "$hll" | "$map" => return Some(format!("{}{}", &word[1..], rng.u32(..5))),
        "$bit" if rng.u32(..30) == 0 => "-1|4294967296|#x|#-1|131000|140000|#2500",
        "$bit" if rng.u32(..6) == 0 => return Some(format!("#{}", rng.u32(..6))),
        "$bit" => return Some(rng.u32(..150).to_string()),
        "$edge" if rng.u32(..15) == 0 => "9223372036854775807|-9223372036854775808|x",
        "$edge" => return Some((rng.i32(-300..300) >> rng.u32(..7)).to_string()),
        "$type" if rng.u32(..4) == 0 => "i64|i64|i63|u63|i1|u1|u8|u64|i65|i0|I8|u",
        "$type" => return Some(format!("{}{}", ["i", "u"][rng.usize(..2)], rng.u32(1..64))),
        "$amount" if rng.u32(..10) == 0 => "9223372036854775807|-9223372036854775808|0",
        "$amount" => return Some((rng.i64(..) >> rng.u32(..64)).to_string()),
        "$step" => {
            "GET $type $bit|SET $type $bit $amount|INCRBY $type $bit $amount|OVERFLOW $overflow"
        }
        "$overflow" => "WRAP|SAT|sat|FAIL|fail",
        "$element" => return Some((0..rng.u32(..20)).map(|_| rng.alphanumeric()).collect()),
        "$elements" => &vec!["$element"; 2048 >> rng.u32(..12)].join(" "),
        "$place" => return Some(format!("p{}", rng.u32(..200) >> rng.u32(..7))),
        "$places" => &["$point $place"; 300][..rng.usize(1..300)].join(" "),
        "$point" => return Some(point(rng)),
        "$length" if rng.u32(..20) == 0 => "0|-1|inf|x|1e-300",
        "$length" => return Some(10f64.powf(rng.f64() * 6.0 - 1.0).to_string()),
        "$unit" => "m|km|km|KM|mi|ft",
        "$from" => "FROMLONLAT $point|FROMMEMBER $place",
        "$by" => "BYRADIUS $length $unit|BYBOX $length $length $unit",
        "$option" => "ASC|DESC|WITHDIST|WITHHASH|WITHCOORD|COUNT $limit|COUNT $limit ANY",
        "$limit" => "1|2|3|10|50|1000|0",
        _ => return None,
    };
    let choice = rng.choice(template.split('|').collect::<Vec<_>>())?;
    let words = choice.split(' ').map(|word| text(word, rng).unwrap_or_else(|| word.into()));
    Some(words.collect::<Vec<_>>().join(" "))
}

/// Near a city, the origin, the date line or a pole, or anywhere.
fn point(rng: &mut Rng) -> String {
    let spots = [(13.4, 38.1), (0.0, 0.0), (180.0, -20.0), (-70.0, 83.0), (100.0, -70.0)];
    let ((longitude, latitude), spread) =
        (rng.choice(spots).unwrap(), rng.choice([0.1, 4.0, 360.0]).unwrap());
    let mut near = |middle: f64, limit: f64| {
        (middle + (rng.f64() - 0.5) * spread + limit).rem_euclid(2.0 * limit) - limit
    };
    format!("{} {}", near(longitude, 180.0), near(latitude, 85.05))
}

#[test]
fn bitmaps_answer_as_they_do_in_redis() {
    compare("--shards 4", 60, &[BITMAPS]);
}

#[test]
fn hyperloglogs_have_the_bytes_and_counts_that_they_have_in_redis() {
    compare("--shards 4", 61, &[HYPERLOGLOGS]);
}

#[test]
fn places_answer_as_they_do_in_redis() {
    compare("--shards 4", 62, &[PLACES]);
}
