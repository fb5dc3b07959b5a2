//! The 80-bit floats that Redis counts with on x86-64, so that sums agree to the last digit.

use std::fmt;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

const MAX_TEXT: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
/// An exponent this large overflows or underflows whatever digits come before it.
const MAX_EXPONENT: i64 = 30_000;

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Takes what C's `strtold` takes in full, except NaN and numbers out of range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT)?;
        let magnitude = text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase();
        let value = if magnitude == "inf" || magnitude == "infinity" {
            X87DoubleExtended::INFINITY
        } else {
            let parsed =
                X87DoubleExtended::from_str_r(&normalise(&magnitude)?, Round::NearestTiesToEven);
            let parsed = parsed.ok().filter(|parsed| parsed.value.is_finite())?;
            (!parsed.value.is_zero() || parsed.status == Status::OK).then_some(parsed.value)?
        };
        Some(Self(if text.starts_with('-') { -value } else { value }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn finite_sum(self, other: Self) -> Option<Self> {
        Some((self.0 + other.0).value).filter(|sum| sum.is_finite()).map(Self)
    }
}

/// Checks the syntax of an unsigned decimal or hexadecimal number, and spells out its exponent.
pub fn normalise(text: &str) -> Option<String> {
    let (prefix, radix, marker) =
        if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let text = &text[prefix.len()..];
    let (mantissa, exponent) = text.split_once(marker).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let is_number =
        |digits: &str, radix| !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix));
    let magnitude = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    if !is_number(&[whole, fraction].concat(), radix) || !is_number(magnitude, 10) {
        return None;
    }
    let magnitude = magnitude.parse().unwrap_or(MAX_EXPONENT).min(MAX_EXPONENT);
    let sign = if exponent.starts_with('-') { "-" } else { "" };
    Some(format!("{prefix}0{whole}.{fraction}0{marker}{sign}{magnitude}"))
}

/// A finite number to 17 decimals, without trailing zeros.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SCALE: u128 = 10u128.pow(DECIMALS as u32);
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, (bits >> 64 & 0x7fff) as i32 - 16383 - 63);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent >= 0 {
            return write!(f, "{sign}{}", shifted_left(mantissa, exponent.unsigned_abs()));
        }
        let scaled = rounded_right_shift(u128::from(mantissa) * SCALE, exponent.unsigned_abs());
        let sign = if scaled == 0 { "" } else { sign };
        let text = format!("{sign}{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// Rounds to the nearest, and ties to even.
fn rounded_right_shift(value: u128, bits: u32) -> u128 {
    let Some(quotient) = value.checked_shr(bits) else { return 0 };
    let (remainder, half) = (value - (quotient << bits), 1 << (bits - 1));
    quotient + u128::from(remainder > half || (remainder == half && quotient % 2 == 1))
}

/// The decimal digits of `value << bits`.
fn shifted_left(value: u64, mut bits: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(value) % BASE, u128::from(value) / BASE];
    while bits > 0 {
        let (step, mut carry) = (bits.min(60), 0);
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            (*limb, carry) = (shifted % BASE, shifted / BASE);
        }
        limbs.extend(Some(carry).filter(|&carry| carry > 0));
        bits -= step;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    digits.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        let [a, b] = [a, b].map(|text| LongDouble::parse(text.as_bytes()));
        Some(a?.finite_sum(b?)?.to_string())
    }

    #[test]
    fn sums_are_spelled_as_redis_spells_them() {
        let cases = [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0E+2", "5200"),
            ("128", "0.1", "128.10000000000000001"),
            ("-1e-30", "0", "0"),
            ("0x1p70", ".0", "1180591620717411303424"),
            ("0x.8", "-3.", "-2.5"),
            ("0e99999999999999999999", "1", "1"),
        ];
        for (a, b, expected) in cases {
            assert_eq!(sum(a, b).as_deref(), Some(expected));
        }
    }

    #[test]
    fn malformed_and_out_of_range_numbers_are_refused() {
        for text in
            ["", " 1", "1 ", ".", "1e", "e1", "--1", "0x", "nan", "1e5000", "1e-5000", "inf"]
        {
            assert_eq!(sum(text, "1"), None, "{text}");
        }
    }
}
