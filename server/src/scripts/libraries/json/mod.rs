//! `cjson`, and the functions that configure it.

mod decode;
mod encode;
mod tokens;

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;

use super::native::{Library, Stack, Value};
use Setting::*;

pub static LIBRARY: Library = Library {
    name: "cjson",
    functions: &[
        ("encode", encode::encode),
        ("decode", decode::decode),
        ("new", |stack| stack.push_library(&LIBRARY)),
        ("encode_sparse_array", |it| configure(it, &[ConvertsSparse, SparseRatio, SparseSafe])),
        ("encode_max_depth", |stack| configure(stack, &[EncodeDepth])),
        ("decode_max_depth", |stack| configure(stack, &[DecodeDepth])),
        ("encode_number_precision", |stack| configure(stack, &[Precision])),
        ("encode_keep_buffer", |stack| configure(stack, &[KeepsBuffer])),
        ("encode_invalid_numbers", |stack| configure(stack, &[EncodesInvalid])),
        ("decode_invalid_numbers", |stack| configure(stack, &[DecodesInvalid])),
    ],
    constants: &[
        ("null", Value::Null),
        ("_NAME", Value::String(b"cjson")),
        ("_VERSION", Value::String(b"2.1.0")),
    ],
    settings: [OFF, 2, 10, 1000, 1000, 14, ON, OFF, ON],
};

/// In the order of their defaults above.
#[derive(Clone, Copy)]
enum Setting {
    /// Whether an array that is too sparse becomes an object, or an error.
    ConvertsSparse,
    /// It is too sparse if it is more than this many times as long as it has items,
    SparseRatio,
    /// and longer than this.
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    /// It is remembered, and has no effect that a script could see.
    KeepsBuffer,
    /// What becomes of NaN and infinity.
    EncodesInvalid,
    /// Whether those, hexadecimal numbers, plus signs and leading zeros are taken.
    DecodesInvalid,
}

const OFF: i32 = 0;
const ON: i32 = 1;
const AS_NULL: i32 = 2;
const CHOICES: [&[u8]; 3] = [b"off", b"on", b"null"];

impl Setting {
    fn get(self, stack: &Stack<'_>) -> i32 {
        stack.settings()[self as usize].load(Relaxed)
    }
}

/// Changes each setting whose argument is not nil, and returns them all.
fn configure(stack: &mut Stack<'_>, settings: &[Setting]) {
    if stack.argument_count() > settings.len() {
        stack.refuse(settings.len() + 1, "found too many arguments");
    }
    for (position, &setting) in (1..).zip(settings) {
        let (wanted, is_choice) = match setting {
            SparseRatio | SparseSafe => (integer(stack, position, 0..=i32::MAX), false),
            EncodeDepth | DecodeDepth => (integer(stack, position, 1..=i32::MAX), false),
            Precision => (integer(stack, position, 1..=14), false),
            EncodesInvalid => (choice(stack, position, AS_NULL), true),
            ConvertsSparse | KeepsBuffer | DecodesInvalid => (choice(stack, position, ON), true),
        };
        if let Some(wanted) = wanted {
            stack.settings()[setting as usize].store(wanted, Relaxed);
        }
        stack.push(match setting.get(stack) {
            number if !is_choice => Value::Number(number.into()),
            AS_NULL => Value::String(CHOICES[AS_NULL as usize]),
            switch => Value::Boolean(switch == ON),
        });
    }
}

fn integer(stack: &Stack<'_>, position: usize, range: RangeInclusive<i32>) -> Option<i32> {
    let number = stack.optional_integer(position)? as i32;
    if !range.contains(&number) {
        // Redis blames the first argument for any of them.
        let (least, most) = range.into_inner();
        stack.refuse(1, format_args!("expected integer between {least} and {most}"));
    }
    Some(number)
}

fn choice(stack: &Stack<'_>, position: usize, last: i32) -> Option<i32> {
    match stack.argument(position) {
        Value::Nil => None,
        Value::Boolean(is_on) => Some(is_on.into()),
        _ => {
            let word = stack.c_string(position).to_bytes();
            let found = (OFF..=last).find(|&choice| CHOICES[choice as usize] == word);
            found.or_else(|| stack.refuse_word(position, "invalid option", word))
        }
    }
}

fn expect_one_argument(stack: &Stack<'_>) {
    if stack.argument_count() != 1 {
        stack.refuse(1, "expected 1 argument");
    }
}
