//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

mod fields;
mod span;

use shale_engine::internal::{Kind, MAX_LEN};
use span::{Span, Unit};

use super::prelude::*;
use crate::protocol;

const BITMAP: &[Category] = &[Category::Bitmap];
const BAD_OFFSET: Error = Error::Fixed("ERR bit offset is not an integer or out of range");

pub const FILES: &[&[Command]] = &[COMMANDS, fields::COMMANDS];

const COMMANDS: &[Command] = &[
    Command::on(BITMAP, "setbit", 4, setbit, (GROW, EDITS))
        .grows(Growth::Pads)
        .doc("key offset 0|1", "Changes a bit, padding the string with zeros."),
    Command::on(BITMAP, "getbit", 3, getbit, (FAST_READ, READS)).doc("key offset", "Reads a bit."),
    Command::on(BITMAP, "bitcount", -2, bitcount, (READ, READS))
        .doc("key [start end [BYTE|BIT]]", "Counts the bits that are set."),
    Command::on(BITMAP, "bitpos", -3, bitpos, (READ, READS))
        .doc("key 0|1 [start [end [BYTE|BIT]]]", "Finds the first bit with a value."),
    Command::on(
        BITMAP,
        "bitop",
        -4,
        bitop,
        (GROW, &[key(2, "OW update"), keys(3, 1, "RO access")]),
    )
    .grows(Growth::Unknown)
    .doc("AND|OR|XOR|NOT destination key [key ...]", "Combines strings bit by bit."),
];

/// Looks a string up for the client.
fn read<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<Option<&'a [u8]>> {
    Ok(db.read_as(key, Kind::String)?.map(|entry| entry.value.bytes()))
}

/// Looks a string up on the way to a write. An absent one is empty.
fn peek<'a>(db: &'a mut Keyspace<'_>, key: &[u8]) -> Result<&'a [u8]> {
    Ok(db.peek_as(key, Kind::String)?.map_or(&[], |entry| entry.value.bytes()))
}

/// The offset in bits that `word` gives in steps of `width` bits.
fn bit_offset(word: &[u8], width: u32) -> Result<usize> {
    let steps = protocol::integer(word).and_then(|steps| usize::try_from(steps).ok());
    let offset = steps.and_then(|steps| steps.checked_mul(width as usize));
    offset.filter(|offset| offset / 8 < MAX_LEN).ok_or(BAD_OFFSET)
}

/// The index of a bit's byte, and its mask there.
fn place(offset: usize) -> (usize, u8) {
    (offset / 8, 0x80 >> (offset % 8))
}

fn setbit(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, (index, mask)) = (&args[1], place(bit_offset(&args[2], 1)?));
    if index >= db.server().max_string_len() {
        return Err(BAD_OFFSET);
    }
    let bit = match &args[3] {
        b"0" => 0,
        b"1" => mask,
        _ => return Err(Error::Fixed("ERR bit is not an integer or out of range")),
    };
    let bytes = peek(db, key)?;
    let (len, stored) = (bytes.len(), bytes.get(index).copied());
    let old = stored.unwrap_or(0);
    if stored.is_none() {
        db.reserve(index + 1 - len)?;
    }
    if stored.is_none() || old & mask != bit {
        db.write_at(key, index, &[old & !mask | bit])?;
        db.notify(Class::String, "setbit", key);
    }
    reply.boolean(old & mask != 0);
    Ok(())
}

fn getbit(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (index, mask) = place(bit_offset(&args[2], 1)?);
    let bytes = read(db, &args[1])?.unwrap_or_default();
    reply.boolean(bytes.get(index).is_some_and(|byte| byte & mask != 0));
    Ok(())
}

fn bitcount(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let span = match (read(db, &args[1])?, args.len()) {
        (None, _) => None,
        (Some(bytes), 2) => Span::new(bytes, 0, -1, Unit::Byte),
        (Some(bytes), 4 | 5) => match (integer(&args[2])?, integer(&args[3])?) {
            (start @ ..0, end) if end < start => None,
            (start, end) => Span::new(bytes, start, end, Unit::parse(args.get(4))?),
        },
        _ => return Err(SYNTAX),
    };
    reply.count(span.map_or(0, Span::count_ones));
    Ok(())
}

fn bitpos(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let bit = match integer(&args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::Fixed("ERR The bit argument must be 1 or 0.")),
    };
    let Some(bytes) = read(db, &args[1])? else {
        reply.integer(if bit { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(SYNTAX);
    }
    let start = args.get(3).map_or(Ok(0), integer)?;
    let unit = Unit::parse(args.get(5))?;
    let end = args.get(4).map(integer).transpose()?;
    // Without an end, the string goes on in zeros.
    let beyond = (!bit && end.is_none()).then_some(bytes.len() * 8);
    let span = Span::new(bytes, start, end.unwrap_or(-1), unit);
    let found = span.and_then(|span| span.find(bit).or(beyond));
    reply.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
}

impl Operator {
    /// What each byte of the result starts as.
    fn initial(self) -> u8 {
        if matches!(self, Self::And | Self::Not) { 0xff } else { 0 }
    }

    /// Each loop is plain enough for the compiler to make it work on whole vectors.
    fn apply(self, result: &mut [u8], operand: &[u8]) {
        let pairs = result.iter_mut().zip(operand);
        match self {
            Self::And => pairs.for_each(|(to, from)| *to &= from),
            Self::Or => pairs.for_each(|(to, from)| *to |= from),
            Self::Xor | Self::Not => pairs.for_each(|(to, from)| *to ^= from),
        }
    }
}

fn bitop(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (destination, sources) = (&args[2], args.skip(3));
    let operator = match &*Keyword::new(&args[1]) {
        b"and" => Operator::And,
        b"or" => Operator::Or,
        b"xor" => Operator::Xor,
        b"not" if sources.len() == 1 => Operator::Not,
        b"not" => {
            return Err(Error::Fixed("ERR BITOP NOT must be called with a single source key."));
        }
        _ => return Err(SYNTAX),
    };
    let len = sources.iter().try_fold(0, |len, key| peek(db, key).map(|it| it.len().max(len)))?;
    let replaced = db.peek(destination).map_or(0, |entry| entry.value.size());
    db.reserve(len.saturating_sub(replaced))?;
    let mut result = vec![operator.initial(); len];
    for key in sources.iter() {
        let operand = read(db, key)?.unwrap_or_default();
        if operator == Operator::And {
            result.truncate(operand.len());
        }
        operator.apply(&mut result, operand);
    }
    result.resize(len, 0);
    if len > 0 {
        db.set_string(destination, &result, None)?;
        db.notify(Class::String, "set", destination);
    } else if db.remove(destination) {
        db.notify(Class::Generic, "del", destination);
    }
    reply.count(len);
    Ok(())
}
