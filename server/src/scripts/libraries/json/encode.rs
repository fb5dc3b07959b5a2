//! Lua's values to JSON.

use super::Setting::*;
use super::{AS_NULL, OFF, expect_one_argument};
use crate::scripts::libraries::native::{Buffer, Stack, Value, spell};

/// A table that is being written. It is on Lua's stack, and above an object its current key.
#[derive(Clone, Copy)]
struct Open {
    /// An object has none.
    len: Option<i32>,
    written: i32,
}

pub fn encode(stack: &mut Stack<'_>) {
    expect_one_argument(stack);
    let (mut output, mut open) = (Buffer::new(stack), Buffer::<Open, 16>::new(stack));
    stack.push_argument(1);
    loop {
        if let Value::Table = stack.peek(0) {
            open.push(begin(stack, open.len() + 1, &mut output));
        } else {
            simple_value(stack, &mut output);
            stack.pop();
        }
        loop {
            let Some(table) = open.pop() else { return stack.push(Value::String(&output)) };
            if advance(stack, table, &mut output) {
                open.push(Open { written: table.written + 1, ..table });
                break;
            }
        }
    }
}

/// Begins the table on top.
fn begin(stack: &mut Stack<'_>, depth: usize, output: &mut Buffer<'_>) -> Open {
    if depth > EncodeDepth.get(stack) as usize || !stack.has_room(3) {
        stack.fail(format_args!("Cannot serialise, excessive nesting ({depth})"));
    }
    let len = array_len(stack);
    if len.is_none() {
        stack.push(Value::Nil);
    }
    output.push(if len.is_some() { b'[' } else { b'{' });
    Open { len, written: 0 }
}

/// Pushes a table's next value and writes what leads up to it, or else ends the table and pops it.
fn advance(stack: &mut Stack<'_>, table: Open, output: &mut Buffer<'_>) -> bool {
    if !table.len.map_or_else(|| stack.next_pair(), |len| table.written < len) {
        output.push(if table.len.is_some() { b']' } else { b'}' });
        stack.pop();
        return false;
    }
    if table.written > 0 {
        output.push(b',');
    }
    if table.len.is_some() {
        stack.push_item(table.written + 1);
        return true;
    }
    output.push(b'"');
    match stack.peek(1) {
        Value::String(key) => escape(key, output),
        Value::Number(key) => number(stack, key, output),
        _ => refuse(stack, stack.type_name(1), "table key must be a number or string"),
    }
    output.extend(b"\":");
    true
}

/// The highest key of the table on top, if the table is to be an array. An empty one is not.
fn array_len(stack: &mut Stack<'_>) -> Option<i32> {
    let (mut items, mut len) = (0, 0);
    stack.push(Value::Nil);
    while stack.next_pair() {
        stack.pop();
        match stack.peek(0) {
            Value::Number(key) if key >= 1.0 && f64::from(key as i32) == key => {
                (items, len) = (items + 1, len.max(key as i32));
            }
            _ => {
                stack.pop();
                return None;
            }
        }
    }
    let ratio = i64::from(SparseRatio.get(stack));
    let is_sparse = ratio > 0 && i64::from(len) > items * ratio && len > SparseSafe.get(stack);
    if is_sparse && ConvertsSparse.get(stack) == OFF {
        refuse(stack, "table", "excessively sparse array");
    }
    (len > 0 && !is_sparse).then_some(len)
}

fn simple_value(stack: &Stack<'_>, output: &mut Buffer<'_>) {
    match stack.peek(0) {
        Value::Nil | Value::Null => output.extend(b"null"),
        Value::Boolean(value) => output.extend(if value { b"true" } else { b"false" }),
        Value::Number(value) => number(stack, value, output),
        Value::String(string) => {
            output.push(b'"');
            escape(string, output);
            output.push(b'"');
        }
        Value::Table | Value::Other => refuse(stack, stack.type_name(0), "type not supported"),
    }
}

fn number(stack: &Stack<'_>, number: f64, output: &mut Buffer<'_>) {
    match (!number.is_finite()).then(|| EncodesInvalid.get(stack)) {
        Some(OFF) => refuse(stack, "number", "must not be NaN or Inf"),
        Some(AS_NULL) => output.extend(b"null"),
        _ if number.is_nan() => output.extend(b"nan"),
        _ => spell(number, Precision.get(stack), output),
    }
}

fn escape(mut string: &[u8], output: &mut Buffer<'_>) {
    let is_special = |byte: &u8| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f);
    let hex = |digit: u8| b"0123456789abcdef"[usize::from(digit)];
    while let Some(at) = string.iter().position(is_special) {
        output.extend(&string[..at]);
        match string[at] {
            0x08 => output.extend(br"\b"),
            0x0c => output.extend(br"\f"),
            b'\t' => output.extend(br"\t"),
            b'\n' => output.extend(br"\n"),
            b'\r' => output.extend(br"\r"),
            byte @ (b'"' | b'\\' | b'/') => output.extend(&[b'\\', byte]),
            byte => output.extend(&[b'\\', b'u', b'0', b'0', hex(byte >> 4), hex(byte & 15)]),
        }
        string = &string[at + 1..];
    }
    output.extend(string);
}

fn refuse(stack: &Stack<'_>, type_name: &str, reason: &str) -> ! {
    stack.fail(format_args!("Cannot serialise {type_name}: {reason}"))
}
