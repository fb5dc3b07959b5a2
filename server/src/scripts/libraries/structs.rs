//! `struct`: values to and from C's binary layouts.

use super::native::{Buffer, Library, Stack, Value, truncate};

pub static LIBRARY: Library =
    Library::new("struct", &[("pack", pack), ("unpack", unpack), ("size", size)]);

const MAX_INTEGER_SIZE: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

/// What a letter of a format stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Double,
    Padding,
    /// A string of the field's size. Size 0 is all of it, or as much as the last value says.
    Characters,
    /// A string and a NUL.
    Terminated,
    /// No field, but perhaps a change to those that follow.
    Directive(u8),
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(stack: &Stack<'a>) -> Self {
        let rest = stack.c_string(1).to_bytes();
        Self { rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field and its size.
    fn next(&mut self, stack: &Stack<'_>) -> Option<(Field, usize)> {
        let letter = *self.rest.split_off_first()?;
        let integer = if letter.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
        Some(match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.number(stack).unwrap_or(4) {
                size @ ..=MAX_INTEGER_SIZE => (integer, size),
                size => stack.fail(format_args!(
                    "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                )),
            },
            b'f' => (Field::Float, 4),
            b'd' => (Field::Double, 8),
            b'x' => (Field::Padding, 1),
            b'c' => (Field::Characters, self.number(stack).unwrap_or(1)),
            b's' => (Field::Terminated, 0),
            _ => (Field::Directive(letter), 0),
        })
    }

    fn number(&mut self, stack: &Stack<'_>) -> Option<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..len).filter(|digits| !digits.is_empty())?;
        let number = str::from_utf8(digits).ok().and_then(|text| text.parse::<i32>().ok());
        Some(number.unwrap_or_else(|| stack.fail("integral size overflow")) as usize)
    }

    fn obey(&mut self, directive: u8, stack: &Stack<'_>) {
        match directive {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = directive == b'>',
            b'!' => match self.number(stack).unwrap_or(NATIVE_ALIGNMENT) {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => stack.fail(format_args!("alignment {other} is not a power of 2")),
            },
            _ => stack.refuse_word(1, "invalid format option", &[directive]),
        }
    }

    /// How many bytes to skip at `offset`, in front of a field.
    fn gap(&self, offset: usize, field: Field, size: usize) -> usize {
        let unit = if field == Field::Characters { 1 } else { size.clamp(1, self.alignment) };
        (unit - (offset & (unit - 1))) & (unit - 1)
    }

    /// Writes the low `size` bytes of `bits`, with zeros beyond the eighth.
    fn write(&self, bits: u64, size: usize, output: &mut Buffer<'_>) {
        let mut bytes = [0; MAX_INTEGER_SIZE];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.is_big_endian {
            bytes[..size].reverse();
        }
        output.extend(&bytes[..size]);
    }

    /// The low 64 bits of a field.
    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.is_big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rfold(0, append)
        }
    }
}

/// A number as 64 bits, of either sign.
fn integer_bits(number: f64) -> u64 {
    const HIGH_BIT: u64 = 1 << 63;
    if number >= HIGH_BIT as f64 {
        truncate(number - HIGH_BIT as f64) as u64 ^ HIGH_BIT
    } else {
        truncate(number) as u64
    }
}

fn pack(stack: &mut Stack<'_>) {
    let (mut format, mut output, mut last) = (Format::new(stack), Buffer::new(stack), 1);
    let mut next = |wanted: &str| {
        last += 1;
        if last > stack.argument_count() {
            stack.refuse(last, format_args!("{wanted} expected, got nil"));
        }
        last
    };
    while let Some((field, size)) = format.next(stack) {
        format.write(0, format.gap(output.len(), field, size), &mut output);
        let mut number = || stack.number(next("number"));
        match field {
            Field::Signed | Field::Unsigned => {
                format.write(integer_bits(number()), size, &mut output);
            }
            Field::Float => format.write((number() as f32).to_bits().into(), size, &mut output),
            Field::Double => format.write(number().to_bits(), size, &mut output),
            Field::Padding => output.push(0),
            Field::Characters | Field::Terminated => {
                let position = next("string");
                let string = stack.string(position);
                let wanted = if size == 0 { Some(string) } else { string.get(..size) };
                // Redis blames the argument after it.
                output.extend(
                    wanted.unwrap_or_else(|| stack.refuse(position + 1, "string too short")),
                );
                if field == Field::Terminated {
                    output.push(0);
                }
            }
            Field::Directive(directive) => format.obey(directive, stack),
        }
    }
    stack.push(Value::String(&output));
}

fn unpack(stack: &mut Stack<'_>) {
    let (mut format, data) = (Format::new(stack), stack.string(2));
    let start = stack.optional_integer(3).unwrap_or(1) as usize;
    let mut offset =
        start.checked_sub(1).unwrap_or_else(|| stack.refuse(3, "offset must be 1 or greater"));
    while let Some((field, size)) = format.next(stack) {
        offset = offset.wrapping_add(format.gap(offset, field, size));
        let rest = data.get(offset..).unwrap_or_else(|| too_short(stack));
        offset += unpack_field(stack, &mut format, (field, size), rest);
    }
    stack.push(Value::Number(offset.wrapping_add(1) as i64 as f64));
}

/// Pushes the value at the start of `data`, and returns its size.
fn unpack_field(
    stack: &mut Stack<'_>,
    format: &mut Format<'_>,
    (field, size): (Field, usize),
    data: &[u8],
) -> usize {
    let mut bytes = data.get(..size).unwrap_or_else(|| too_short(stack));
    if !stack.has_room(2) {
        stack.fail("stack overflow (too many results)");
    }
    match field {
        Field::Signed => {
            let sign = u64::MAX.wrapping_shl((8 * size as u32).wrapping_sub(1));
            let bits = format.read(bytes);
            let extended = if bits & sign == 0 { bits } else { bits | sign };
            stack.push(Value::Number(extended as i64 as f64));
        }
        Field::Unsigned => stack.push(Value::Number(format.read(bytes) as f64)),
        Field::Float => stack.push(Value::Number(f32::from_bits(format.read(bytes) as u32).into())),
        Field::Double => stack.push(Value::Number(f64::from_bits(format.read(bytes)))),
        Field::Padding => {}
        Field::Characters => {
            if size == 0 {
                bytes = data.get(..pop_size(stack)).unwrap_or_else(|| too_short(stack));
            }
            stack.push(Value::String(bytes));
        }
        Field::Terminated => {
            let len = memchr::memchr(0, data);
            let len = len.unwrap_or_else(|| stack.fail("unfinished string in data"));
            stack.push(Value::String(&data[..len]));
            return len + 1;
        }
        Field::Directive(directive) => format.obey(directive, stack),
    }
    bytes.len()
}

fn pop_size(stack: &mut Stack<'_>) -> usize {
    let size = if stack.len() > 0 { stack.peek_number(0) } else { None };
    let size = size.unwrap_or_else(|| stack.fail("format 'c0' needs a previous size"));
    stack.pop();
    integer_bits(size) as usize
}

fn too_short(stack: &Stack<'_>) -> ! {
    stack.refuse(2, "data string too short")
}

fn size(stack: &mut Stack<'_>) {
    let (mut format, mut total) = (Format::new(stack), 0);
    while let Some((field, size)) = format.next(stack) {
        match field {
            Field::Terminated => stack.refuse(1, "option 's' has no fixed size"),
            Field::Characters if size == 0 => stack.refuse(1, "option 'c0' has no fixed size"),
            Field::Directive(it) if !it.is_ascii_alphanumeric() => format.obey(it, stack),
            _ => total += format.gap(total, field, size) + size,
        }
    }
    stack.push(Value::Number(total as f64));
}
