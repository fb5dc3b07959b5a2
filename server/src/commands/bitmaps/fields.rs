//! BITFIELD: integers of any width at any offset in a string.

use std::ops::Range;

use smallvec::SmallVec;

use super::super::prelude::*;
use super::{BAD_OFFSET, BITMAP, bit_offset, peek, read};
use crate::protocol;

const BAD_TYPE: Error = Error::Fixed(
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
);

pub const COMMANDS: &[Command] = &[
    Command::on(
        BITMAP,
        "bitfield",
        -2,
        bitfield::<true>,
        (GROW, &[key(1, "RW access update variable_flags")]),
    )
    .grows(Growth::Pads)
    .doc(
        "key [GET type offset|SET type offset value|INCRBY type offset increment|OVERFLOW WRAP|SAT|FAIL ...]",
        "Reads and changes integers of any width in a string.",
    ),
    Command::on(BITMAP, "bitfield_ro", -2, bitfield::<false>, (FAST_READ, READS))
        .doc("key [GET type offset ...]", "Reads integers of any width in a string."),
];

/// The place and type of an integer. All arithmetic is in 128 bits, where none of it overflows.
#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: u32,
    is_signed: bool,
}

impl Field {
    fn parse(kind: &[u8], offset: &[u8]) -> Result<Self> {
        let (sign, digits) = kind.split_first().ok_or(BAD_TYPE)?;
        let (is_signed, width) = match (sign, protocol::integer(digits)) {
            (b'i', Some(width @ 1..=64)) => (true, width as u32),
            (b'u', Some(width @ 1..=63)) => (false, width as u32),
            _ => return Err(BAD_TYPE),
        };
        let offset = match offset {
            [b'#', index @ ..] => bit_offset(index, width)?,
            _ => bit_offset(offset, 1)?,
        };
        Ok(Self { offset, width, is_signed })
    }

    /// The bytes that it lies in: nine at most.
    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width as usize).div_ceil(8)
    }

    /// Those bytes, at the top of a number. Past the end of the string they are zero.
    fn window(self, string: &[u8]) -> u128 {
        let mut window = [0; 16];
        let stored = string.iter().take(self.bytes().end).skip(self.bytes().start);
        window.iter_mut().zip(stored).for_each(|(to, from)| *to = *from);
        u128::from_be_bytes(window)
    }

    /// How many bits of its window come after it.
    fn shift(self) -> u32 {
        u128::BITS - self.width - (self.offset % 8) as u32
    }

    fn mask(self) -> i128 {
        (1 << self.width) - 1
    }

    fn min(self) -> i128 {
        if self.is_signed { -1 << (self.width - 1) } else { 0 }
    }

    fn max(self) -> i128 {
        self.min() + self.mask()
    }

    /// The number in its range that has the same low bits as `value`.
    fn wrap(self, value: i128) -> i128 {
        ((value - self.min()) & self.mask()) + self.min()
    }

    fn value_in(self, window: u128) -> i128 {
        self.wrap((window >> self.shift()) as i128)
    }

    /// The window after `old` has given way to `new`.
    fn replace(self, window: u128, old: i128, new: i128) -> u128 {
        window ^ (((old ^ new) & self.mask()) as u128) << self.shift()
    }

    /// The number that SET means by `value`. Redis takes some negative ones for too large: all for
    /// an unsigned field, and for a narrow signed one those over 2^63 below its maximum.
    fn assigned(self, value: i64) -> i128 {
        let is_far_below = self.width < 64 && self.max() - i128::from(value) > i64::MAX.into();
        if !self.is_signed || is_far_below { (value as u64).into() } else { value.into() }
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Overflow {
    fn parse(word: &[u8]) -> Result<Self> {
        match &*Keyword::new(word) {
            b"wrap" => Ok(Self::Wrap),
            b"sat" => Ok(Self::Saturate),
            b"fail" => Ok(Self::Fail),
            _ => Err(Error::Fixed("ERR Invalid OVERFLOW type specified")),
        }
    }

    fn fit(self, value: i128, field: Field) -> Option<i128> {
        match self {
            Self::Wrap => Some(field.wrap(value)),
            Self::Saturate => Some(value.clamp(field.min(), field.max())),
            Self::Fail => (field.min()..=field.max()).contains(&value).then_some(value),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy)]
struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Step {
    /// The field's new value and the reply, unless it fails for overflow.
    fn outcome(self, old: i128) -> Option<(i128, i128)> {
        let fit = |value| self.overflow.fit(value, self.field);
        match self.action {
            Action::Get => Some((old, old)),
            Action::Set(value) => fit(self.field.assigned(value)).map(|new| (new, old)),
            Action::Add(increment) => fit(old + i128::from(increment)).map(|new| (new, new)),
        }
    }
}

fn parse(args: Args<'_>) -> Result<SmallVec<[Step; 4]>> {
    let (mut steps, mut overflow) = (SmallVec::new(), Overflow::Wrap);
    let mut options = Options::new(args, 2);
    while let Some(keyword) = options.keyword() {
        let write: Option<fn(i64) -> Action> = match (&*keyword, options.remaining()) {
            (b"overflow", _) => {
                overflow = Overflow::parse(options.value()?)?;
                continue;
            }
            (b"get", 2..) => None,
            (b"set", 3..) => Some(Action::Set),
            (b"incrby", 3..) => Some(Action::Add),
            _ => return Err(SYNTAX),
        };
        let field = Field::parse(options.value()?, options.value()?)?;
        let action = match write {
            Some(write) => write(integer(options.value()?)?),
            None => Action::Get,
        };
        steps.push(Step { field, action, overflow });
    }
    Ok(steps)
}

fn bitfield<const MAY_WRITE: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let steps = parse(args)?;
    let writes = steps.iter().filter(|step| step.action != Action::Get);
    reply.array(steps.len());
    match writes.map(|step| step.field.bytes().end).max() {
        Some(end) if MAY_WRITE => edit(db, &args[1], &steps, end, reply),
        Some(_) => Err(Error::Fixed("ERR BITFIELD_RO only supports the GET subcommand")),
        None => {
            let string = read(db, &args[1])?.unwrap_or_default();
            for Step { field, .. } in steps {
                reply.integer(field.value_in(field.window(string)) as i64);
            }
            Ok(())
        }
    }
}

/// Runs steps that write up to the byte `end`. The string grows that far even if they all fail.
fn edit(
    db: &mut Keyspace<'_>,
    key: &[u8],
    steps: &[Step],
    end: usize,
    reply: &mut Reply,
) -> Result {
    let growth = end.saturating_sub(peek(db, key)?.len());
    if end > db.server().max_string_len() {
        return Err(BAD_OFFSET);
    }
    if growth > 0 {
        db.reserve(growth)?;
        db.write_at(key, end - 1, &[0])?;
    }
    let mut is_changed = false;
    for step @ Step { field, action, .. } in steps {
        let window = field.window(peek(db, key)?);
        let old = field.value_in(window);
        let Some((new, answer)) = step.outcome(old) else {
            reply.null();
            continue;
        };
        if new != old {
            let (window, bytes) = (field.replace(window, old, new).to_be_bytes(), field.bytes());
            db.write_at(key, bytes.start, &window[..bytes.len()])?;
        }
        is_changed |= new != old || (growth > 0 && *action != Action::Get);
        reply.integer(answer as i64);
    }
    if is_changed {
        db.notify(Class::String, "setbit", key);
    }
    Ok(())
}
