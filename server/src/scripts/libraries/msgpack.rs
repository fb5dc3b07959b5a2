//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::native::{Buffer, Library, Stack, Value, truncate};

pub static LIBRARY: Library = Library {
    constants: &[
        ("_NAME", Value::String(b"cmsgpack")),
        ("_VERSION", Value::String(b"lua-cmsgpack 0.4.0")),
    ],
    ..Library::new(
        "cmsgpack",
        &[
            ("pack", pack),
            ("unpack", |stack| unpack(stack, 0, 0)),
            ("unpack_one", |stack| unpack(stack, 1, stack.optional_integer(2).unwrap_or(0))),
            ("unpack_limit", |stack| {
                unpack(stack, stack.integer(2), stack.optional_integer(3).unwrap_or(0));
            }),
        ],
    )
};

/// A table inside this many others is packed as nil, which ends any cycle.
const MAX_PACK_DEPTH: usize = 16;

// Tags. Those of one type's sizes follow each other.
const SMALL_MAP: u8 = 0x80;
const SMALL_ARRAY: u8 = 0x90;
const SMALL_STRING: u8 = 0xa0;
const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const SIGNED_64: u8 = 0xd3;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
const SMALL_NEGATIVE: u8 = 0xe0;

fn pack(stack: &mut Stack<'_>) {
    if stack.argument_count() == 0 {
        stack.refuse(0, "MessagePack pack needs input.");
    }
    let mut output = Buffer::new(stack);
    for position in 1..=stack.argument_count() {
        stack.push_argument(position);
        pack_top(stack, 0, &mut output);
    }
    stack.push(Value::String(&output));
}

/// Pops a value and packs it.
fn pack_top(stack: &mut Stack<'_>, depth: usize, output: &mut Buffer<'_>) {
    match stack.peek(0) {
        Value::Boolean(value) => output.push(if value { TRUE } else { FALSE }),
        Value::Number(number) => pack_number(number, output),
        Value::String(string) => {
            match string.len() {
                len @ ..32 => output.push(SMALL_STRING | len as u8),
                len => pack_narrowest(STRING_8, 1, len as u64, len as u64, output),
            }
            output.extend(string);
        }
        Value::Table if depth < MAX_PACK_DEPTH => pack_table(stack, depth + 1, output),
        _ => output.push(NIL),
    }
    stack.pop();
}

fn pack_number(number: f64, output: &mut Buffer<'_>) {
    match truncate(number) {
        whole if whole as f64 != number && f64::from(number as f32) == number => {
            output.push(FLOAT);
            output.extend(&(number as f32).to_be_bytes());
        }
        whole if whole as f64 != number => {
            output.push(DOUBLE);
            output.extend(&number.to_be_bytes());
        }
        whole @ -32..128 => output.push(whole as u8),
        whole @ 128.. => pack_narrowest(UNSIGNED_8, 1, whole as u64, whole as u64, output),
        whole => pack_narrowest(SIGNED_8, 1, whole as u64, (!whole as u64) << 1, output),
    }
}

/// Writes `bits` in the fewest bytes that hold `magnitude`. `tag` is for `width` bytes, and each
/// tag after it for twice as many.
fn pack_narrowest(
    mut tag: u8,
    mut width: usize,
    bits: u64,
    magnitude: u64,
    output: &mut Buffer<'_>,
) {
    while width < 8 && magnitude >> (8 * width) != 0 {
        (tag, width) = (tag + 1, width * 2);
    }
    output.push(tag);
    output.extend(&bits.to_be_bytes()[8 - width..]);
}

fn pack_table(stack: &mut Stack<'_>, depth: usize, output: &mut Buffer<'_>) {
    let (start, (len, is_array)) = (output.len(), survey(stack));
    let (small, large) = if is_array { (SMALL_ARRAY, ARRAY_16) } else { (SMALL_MAP, MAP_16) };
    match len {
        ..16 => output.push(small | len as u8),
        _ => pack_narrowest(large, 2, len as u64, len as u64, output),
    }
    if is_array {
        for position in 1..=len {
            stack.push_item(position);
            pack_top(stack, depth, output);
        }
        return;
    }
    let mut packed = 0;
    stack.push(Value::Nil);
    while stack.next_pair() {
        stack.push_copy(1);
        pack_top(stack, depth, output);
        pack_top(stack, depth, output);
        packed += 1;
    }
    // The collector has taken from a weak table. It runs only the few times that the output grows.
    if packed != len {
        output.truncate(start);
        pack_table(stack, depth, output);
    }
}

/// How many keys the table on top has, and whether they are the numbers from 1 to that.
fn survey(stack: &mut Stack<'_>) -> (i32, bool) {
    let (mut len, mut highest) = (0, 0.0);
    stack.push(Value::Nil);
    while stack.next_pair() {
        stack.pop();
        len += 1;
        highest = match stack.peek(0) {
            Value::Number(key) if key >= 1.0 && key as i32 as f64 == key => key.max(highest),
            _ => f64::INFINITY,
        };
    }
    (len, highest == f64::from(len))
}

/// Pushes `limit` values from `offset` on, after the offset of the next. If both are 0, it pushes
/// all values and no offset.
fn unpack(stack: &mut Stack<'_>, limit: i64, offset: i64) {
    let input = stack.string(1);
    let (shown_offset, len) = (offset as i32, input.len());
    if offset < 0 || limit < 0 {
        // Redis gives the length as the limit.
        stack.fail(format_args!(
            "Invalid request to unpack with offset of {shown_offset} and limit of {len}."
        ));
    }
    let Some(rest) = input.get(offset as usize..) else {
        stack.fail(format_args!("Start offset {shown_offset} greater than input length {len}."));
    };
    let takes_all = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { rest, open: Buffer::new(stack), stack };
    while !unpacker.rest.is_empty() && (takes_all || unpacker.stack.len() < limit as usize) {
        unpacker.value();
    }
    if !takes_all {
        let left = unpacker.rest.len();
        stack.push(Value::Number(if left == 0 { -1.0 } else { (len - left) as f64 }));
        stack.move_to_front();
    }
}

/// A table that is being filled. A map's keys and values each count as an item.
#[derive(Clone, Copy)]
struct Open {
    is_map: bool,
    len: u64,
    filled: u64,
}

struct Unpacker<'s, 'a> {
    stack: &'s mut Stack<'a>,
    rest: &'a [u8],
    /// From the outermost in. The tables are on Lua's stack, which limits their depth.
    open: Buffer<'a, Open, 16>,
}

impl<'a> Unpacker<'_, 'a> {
    /// Pushes one value, with all that is nested in it.
    fn value(&mut self) {
        let Some(mut table) = self.item() else { return };
        loop {
            if table.filled == table.len {
                let Some(outer) = self.open.pop() else { return };
                table = outer;
            } else {
                if !table.is_map {
                    self.push(Value::Number((table.filled + 1) as f64));
                }
                if let Some(inner) = self.item() {
                    self.open.push(std::mem::replace(&mut table, inner));
                    continue;
                }
            }
            table.filled += 1;
            if !table.is_map || table.filled.is_multiple_of(2) {
                self.stack.set();
            }
        }
    }

    /// Pushes a simple value, or a table that is yet to be filled.
    fn item(&mut self) -> Option<Open> {
        let tag = self.take(1)[0];
        let value = match tag {
            ..SMALL_MAP | SMALL_NEGATIVE.. => Value::Number((tag as i8).into()),
            SMALL_MAP..SMALL_STRING => return self.table(tag < SMALL_ARRAY, (tag & 15).into()),
            SMALL_STRING..NIL => Value::String(self.take((tag & 31).into())),
            NIL => Value::Nil,
            FALSE | TRUE => Value::Boolean(tag == TRUE),
            FLOAT => Value::Number(f32::from_bits(self.bits(4) as u32).into()),
            DOUBLE => Value::Number(f64::from_bits(self.bits(8))),
            // As in Redis, the largest come out negative.
            UNSIGNED_8..SIGNED_8 => Value::Number(self.bits(1 << (tag - UNSIGNED_8)) as i64 as f64),
            SIGNED_8..=SIGNED_64 => {
                let width = 1 << (tag - SIGNED_8);
                let spare = 64 - 8 * width;
                Value::Number(((self.bits(width) << spare) as i64 >> spare) as f64)
            }
            STRING_8..ARRAY_16 => {
                let len = self.bits(1 << (tag - STRING_8));
                Value::String(self.take(len as usize))
            }
            ARRAY_16..SMALL_NEGATIVE => {
                let len = self.bits(2 << (tag & 1));
                return self.table(tag >= MAP_16, len);
            }
            _ => self.stack.fail("Bad data format in input."),
        };
        self.push(value);
        None
    }

    fn table(&mut self, is_map: bool, len: u64) -> Option<Open> {
        self.push(Value::Table);
        Some(Open { is_map, len: len << u8::from(is_map), filled: 0 })
    }

    fn push(&mut self, value: Value<'_>) {
        if !self.stack.has_room(1) {
            self.stack.fail(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            );
        }
        self.stack.push(value);
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        self.rest.split_off(..len).unwrap_or_else(|| self.stack.fail("Missing bytes in input."))
    }

    fn bits(&mut self, width: usize) -> u64 {
        self.take(width).iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
    }
}
