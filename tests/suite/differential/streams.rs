//! Streams. Ids are explicit, and entries are either just delivered or idle for very long.

use fastrand::Rng;
use shale_tests::{Value, peer};

use super::compare;
use super::requests::Request;
use super::templates::{TRANSACTIONS, Templates};

pub const STREAMS: Templates = &[
    (14, "XADD $x NOMKSTREAM? $xnew a $item b $item"),
    (3, "XADD $x MAXLEN,$xlen|MAXLEN,~,$xlen|MINID,=,$xid|LIMIT,$count* $xnew $member,$item*"),
    (3, "XRANGE|XREVRANGE $x $xbound $xbound COUNT,$count*"),
    (2, "XLEN|TYPE|OBJECT,ENCODING $xown"),
    (2, "XDEL $x $xid $xid*"),
    (1, "XTRIM $x MAXLEN,$xlen|MAXLEN,~,$xlen|MINID,$xid|MINID,~,$xid LIMIT,$count?"),
    (1, "XSETID $x $xlater ENTRIESADDED,$xlen|MAXDELETEDID,$xid*"),
    (2, "XREAD COUNT,$count? STREAMS $x,$xid|$x,$|$x,$x,$xid,$xid|$x,>"),
    (2, "XGROUP CREATE $x $xgroup 0|$|$xid MKSTREAM|ENTRIESREAD,$count*"),
    (1, "XGROUP SETID $x $xgroup 0|-|$|$xid ENTRIESREAD,$count?"),
    (1, "XGROUP CREATECONSUMER|DELCONSUMER $x $xgroup $xname"),
    (
        6,
        "XREADGROUP GROUP $xgroup $xname COUNT,$count|COUNT,2|NOACK* STREAMS \
        $x,>|$x,>|$x,0|$x,$xid|$x,$x,>,>|$x,$x,0,>|$x,$",
    ),
    (3, "XACK $x $xgroup $xid $xid*"),
    (3, "XPENDING $x $xgroup -,+,$count|$xbound,$xbound,9,$xname|IDLE,$xidle,-,+,$count?"),
    (
        3,
        "XCLAIM $x $xgroup $xname $xidle $xid $xid* \
        FORCE|JUSTID|RETRYCOUNT,$count|IDLE,9000000|TIME,1000|TIME,-5|LASTID,$xid*",
    ),
    (2, "XAUTOCLAIM $x $xgroup $xname $xidle $xbound COUNT,$count|JUSTID*"),
    (
        3,
        "XINFO GROUPS,$x|CONSUMERS,$x,$xgroup|STREAM,$x|STREAM,$x,FULL|STREAM,$x,FULL,COUNT,$count",
    ),
    (1, "XGROUP,DESTROY,$x,$xgroup|COPY,$x,$x,REPLACE|XLEN,$x|XLEN,$key"),
];

/// Enough entries between two trims to fill blocks, by number and by size.
const LONG_STREAMS: Templates = &[
    (60, "XADD x0 $xnew a $count"),
    (60, "XADD x1 $xnew a|a|a|b $item text $letters number $int $letters,$letters?"),
    (3, "XDEL x0|x1 $xid"),
    (1, "XTRIM x0|x1 MAXLEN,~,$xlen|MAXLEN,300|MINID,~,$xid LIMIT,$xlen?"),
    (1, "XRANGE|XREVRANGE x0|x1 $xbound $xbound COUNT 130"),
];

/// Short streams that lose entries on either side of where their groups are.
const LAGS: Templates = &[
    (12, "XADD x0 $xnew a 1"),
    (3, "XDEL x0 $xid $xid*"),
    (2, "XTRIM x0 MAXLEN,0|MAXLEN,2|MAXLEN,5|MINID,$xid"),
    (1, "XGROUP CREATE|SETID x0 g|h 0|$|$xid ENTRIESREAD,$count?"),
    (6, "XREADGROUP GROUP g|h c COUNT 1|1|3 NOACK STREAMS x0 >"),
    (12, "XINFO GROUPS x0"),
    (1, "DEL x0|none|none|none; XGROUP CREATE x0 g 0|$ MKSTREAM"),
];

const ODD_IDS: &[&str] = &[
    "0",
    "0-0",
    "0-1",
    "1-",
    "-1",
    "+5-007",
    " 3- 1",
    "2--1",
    "2--01",
    "1-2-3",
    "18446744073709551616",
    "1-18446744073709551615",
];

/// `clock` is the time in the newest id.
pub fn draw(word: &str, rng: &mut Rng, clock: &mut u64) -> String {
    let mut pick = |choices: &[&str]| (*rng.choice(choices).unwrap()).to_owned();
    match word {
        "$x" | "$xown" => pick(&["x0", "x1", "x2"]),
        "$xgroup" => pick(&["g", "g", "g", "streams", ""]),
        "$xname" => pick(&["ann", "bob", "bo", ""]),
        "$xidle" => pick(&["0", "0", "-1", "5000000"]),
        "$xlen" => pick(&["0", "3", "20", "20", "150", "250", "1000", "-1"]),
        "$xlater" => {
            *clock += 1;
            format!("{clock}-5")
        }
        _ if rng.u32(..30) == 0 => (*rng.choice(ODD_IDS).unwrap()).into(),
        "$xnew" => {
            *clock += u64::from(rng.bool());
            format!("{clock}{}", rng.choice(["-*", "-*", "-*", "", "-1"]).unwrap())
        }
        "$xbound" => match rng.u32(..6) {
            0 => "-".into(),
            1 => "+".into(),
            2 => format!("({}", draw("$xid", rng, clock)),
            _ => draw("$xid", rng, clock),
        },
        _ => {
            let reach = rng.choice([4, 12, 12, 300]).unwrap();
            let ms = clock.saturating_sub(rng.u64(..reach));
            format!("{ms}{}", rng.choice(["", "-0", "-1"]).unwrap())
        }
    }
}

/// A reply without times and the shape of Redis's tree. For an older peer it is also without what
/// 7.2 changed: it has more fields, adds a consumer that got nothing, and has mended the lag.
pub fn essence(request: &Request, reply: Value) -> Value {
    let is = |position: usize, word: &str| {
        request.get(position).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
    };
    let is_older = peer::predates("7.2");
    match reply {
        Value::Line(line) if is_older && line.starts_with(b"-ERR Unbalanced") => blank(),
        _ if is_older && is(1, "createconsumer") && reply.integer().is_some() => blank(),
        _ if is(0, "xpending") && request.len() > 3 => each(&reply, |row| without(row, 2)),
        _ if is(0, "xinfo") && is(1, "stream") => description(&reply),
        _ if is(0, "xinfo") => descriptions(&reply),
        _ => reply,
    }
}

fn blank() -> Value {
    Value::Line(b"?".into())
}

fn each(list: &Value, change: impl Fn(&Value) -> Value) -> Value {
    let Value::List(kind, items) = list else { return list.clone() };
    Value::List(*kind, items.iter().map(change).collect())
}

fn without(row: &Value, index: usize) -> Value {
    let mut items = row.items().to_vec();
    items[index] = blank();
    Value::List(b'*', items)
}

fn descriptions(list: &Value) -> Value {
    let Value::List(kind, items) = list else { return list.clone() };
    let is_idle_consumer = |it: &Value| {
        let has =
            |name, value: &str| it.items().chunks(2).any(|it| it[0] == name && it[1] == value);
        !it.items().iter().any(|it| *it == "lag")
            && (has("pending", ":0") || has("pel-count", ":0"))
    };
    let kept = items.iter().filter(|it| !(peer::predates("7.2") && is_idle_consumer(it)));
    Value::List(*kind, kept.map(description).collect())
}

/// Of a stream, a group or a consumer.
fn description(map: &Value) -> Value {
    let Value::List(kind, items) = map else { return map.clone() };
    let fields = items.chunks(2).filter_map(|field| {
        let value = match (&*field[0].to_string(), &field[1]) {
            ("inactive" | "active-time", _) | ("consumers", Value::Line(_))
                if peer::predates("7.2") =>
            {
                return None;
            }
            ("inactive" | "active-time", value) if *value == ":-1" => value.clone(),
            ("inactive" | "active-time" | "idle" | "seen-time" | "radix-tree-nodes", _) => blank(),
            ("lag" | "entries-read", _) if peer::predates("7.2.9") => blank(),
            ("pending", rows) => each(rows, |row| without(row, row.items().len() - 2)),
            ("groups" | "consumers", list) => descriptions(list),
            (_, value) => value.clone(),
        };
        Some([field[0].clone(), value])
    });
    Value::List(*kind, fields.flatten().collect())
}

#[test]
fn streams_answer_as_they_do_in_redis() {
    compare("--shards 4", 70, &[STREAMS]);
    compare("--shards 4", 71, &[STREAMS, STREAMS, STREAMS, TRANSACTIONS, &[(3, "WATCH $x")]]);
}

#[test]
fn approximate_trimming_removes_what_it_does_in_redis() {
    compare("--shards 4", 72, &[LONG_STREAMS]);
}

#[test]
fn groups_lag_as_they_do_in_redis() {
    compare("--shards 1", 73, &[LAGS]);
}
