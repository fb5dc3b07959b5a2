//! Reads doubles as Redis does, by way of C's `strtod`.

use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round};

use super::error::{Error, Result};
use super::long_double::normalise;

pub const NOT_A_FLOAT: Error = Error::Fixed("ERR value is not a valid float");
pub const NOT_FINITE: Error = Error::Fixed("ERR increment would produce NaN or Infinity");

/// The longest hexadecimal number, which is slow to read.
const MAX_HEX: usize = 5 * 1024;

/// A score: the whole word, not NaN, and neither too large nor too small for a double.
#[inline]
pub fn double(word: &[u8]) -> Result<f64> {
    parse(word).filter(|&value| is_in_range(word, value)).ok_or(NOT_A_FLOAT)
}

/// Where Redis checks less: leading white space is skipped, nothing at all is 0, and a number out
/// of range becomes infinity or 0.
pub fn lenient_double(word: &[u8]) -> Option<f64> {
    let word = &word[..memchr::memchr(0, word).unwrap_or(word.len())];
    if word.is_empty() { Some(0.0) } else { parse(word.trim_ascii_start()) }
}

/// Whether `value` is what `word` says, and did not come about by overflow or underflow.
#[inline]
pub fn is_in_range(word: &[u8], value: f64) -> bool {
    if value.is_finite() && value != 0.0 {
        return true;
    }
    let is_hex = word.iter().any(|byte| byte.eq_ignore_ascii_case(&b'x'));
    let mut mantissa = word
        .iter()
        .take_while(|byte| !byte.eq_ignore_ascii_case(if is_hex { &b'p' } else { &b'e' }));
    !mantissa.any(|&byte| {
        matches!(byte, b'1'..=b'9') || (is_hex && byte.is_ascii_hexdigit() && byte != b'0')
    })
}

#[inline]
fn parse(word: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(word).ok()?;
    text.parse().ok().or_else(|| parse_hex(text)).filter(|value: &f64| !value.is_nan())
}

#[cold]
fn parse_hex(text: &str) -> Option<f64> {
    let magnitude = text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase();
    let hex = Some(magnitude).filter(|it| it.starts_with("0x") && it.len() <= MAX_HEX)?;
    let value = Double::from_str_r(&normalise(&hex)?, Round::NearestTiesToEven).ok()?.value;
    Some(f64::from_bits(if text.starts_with('-') { -value } else { value }.to_bits() as u64))
}
