//! C's conversions of numbers, which scripts can see.

use std::ffi::CStr;

use super::Buffer;

/// A cast to a 64-bit integer as x86-64 does it: what does not fit becomes the lowest one.
#[inline]
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// The number that `text` begins with, by `strtod`, and its length, which is 0 if there is none.
pub fn leading_number(text: &CStr) -> (f64, usize) {
    let mut end = std::ptr::null_mut();
    // SAFETY: the text ends with a NUL.
    let number = unsafe { libc::strtod(text.as_ptr(), &mut end) };
    (number, end.addr() - text.as_ptr().addr())
}

/// Appends a number as `%g` spells it, with `digits` significant digits. They are 14 at most.
pub fn spell(number: f64, digits: i32, output: &mut Buffer<'_>) {
    let whole = number as i64;
    if (whole as f64).to_bits() == number.to_bits()
        && whole.unsigned_abs() < 10u64.pow(digits as u32)
    {
        return output.extend(itoa::Buffer::new().format(whole).as_bytes());
    }
    let mut text = [0u8; 32];
    // SAFETY: the arguments match the format, and no more is written than fits.
    let len = unsafe {
        libc::snprintf(text.as_mut_ptr().cast(), text.len(), c"%.*g".as_ptr(), digits, number)
    };
    output.extend(&text[..len as usize]);
}
