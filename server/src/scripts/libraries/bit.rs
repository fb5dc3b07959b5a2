//! `bit`: operations on 32-bit integers.

use super::native::{Library, Stack, Value};

pub static LIBRARY: Library = Library::new(
    "bit",
    &[
        ("tobit", |stack| unary(stack, |bits| bits)),
        ("bnot", |stack| unary(stack, |bits| !bits)),
        ("bswap", |stack| unary(stack, i32::swap_bytes)),
        ("band", |stack| fold(stack, |a, b| a & b)),
        ("bor", |stack| fold(stack, |a, b| a | b)),
        ("bxor", |stack| fold(stack, |a, b| a ^ b)),
        ("lshift", |stack| shift(stack, i32::wrapping_shl)),
        ("rshift", |stack| shift(stack, |bits, by| (bits as u32).wrapping_shr(by) as i32)),
        ("arshift", |stack| shift(stack, i32::wrapping_shr)),
        ("rol", |stack| shift(stack, i32::rotate_left)),
        ("ror", |stack| shift(stack, i32::rotate_right)),
        ("tohex", to_hex),
    ],
);

/// The low bits of an argument, once it is rounded to the nearest integer.
fn bits(stack: &Stack<'_>, position: usize) -> i32 {
    // A double of this size has no fraction, so the sum's last bits are the integer's.
    const ALIGNER: f64 = (3u64 << 51) as f64;
    (stack.number(position) + ALIGNER).to_bits() as i32
}

fn unary(stack: &mut Stack<'_>, apply: impl FnOnce(i32) -> i32) {
    stack.push(Value::Number(apply(bits(stack, 1)).into()));
}

fn fold(stack: &mut Stack<'_>, combine: impl Fn(i32, i32) -> i32) {
    // Of several wrong arguments after the first, Redis names the last.
    let others = (2..=stack.argument_count()).rev().map(|position| bits(stack, position));
    let result = others.fold(bits(stack, 1), combine);
    stack.push(Value::Number(result.into()));
}

fn shift(stack: &mut Stack<'_>, apply: impl FnOnce(i32, u32) -> i32) {
    stack.push(Value::Number(apply(bits(stack, 1), bits(stack, 2) as u32).into()));
}

/// A negative width asks for capitals.
fn to_hex(stack: &mut Stack<'_>) {
    let value = bits(stack, 1);
    let width = if stack.argument_count() < 2 { 8 } else { bits(stack, 2) };
    let digits = if width < 0 { b"0123456789ABCDEF" } else { b"0123456789abcdef" };
    let text: [u8; 8] = std::array::from_fn(|at| digits[(value >> (28 - 4 * at) & 15) as usize]);
    stack.push(Value::String(&text[8 - width.unsigned_abs().min(8) as usize..]));
}
