//! Spells floating-point numbers as Redis 7.2 does.

use lexical_write_float::ToLexical;
use smallvec::SmallVec;

pub type Spelling = SmallVec<[u8; 32]>;

/// Whole numbers up to this are written in full.
const MAX_PLAIN_INTEGER: f64 = (1u64 << 62) as f64;

/// Digits that read back as `value`, which is not NaN. They are nearly always the fewest.
#[inline]
pub fn spell_double(value: f64) -> Spelling {
    let mut text = Spelling::new();
    text.extend(value.is_sign_negative().then_some(b'-'));
    match value.abs() {
        f64::INFINITY => text.extend_from_slice(b"inf"),
        whole if whole <= MAX_PLAIN_INTEGER && whole as u64 as f64 == whole => {
            text.extend_from_slice(itoa::Buffer::new().format(whole as u64).as_bytes());
        }
        other => lay_out(digits(other), &mut text),
    }
    text
}

/// The significant digits of a positive number, and the power of ten of the first.
fn digits(value: f64) -> (Spelling, i64) {
    let mut buffer = [0; 64];
    let mut parts = value.to_lexical(&mut buffer).split(|&byte| byte == b'e');
    let (mantissa, exponent) =
        (parts.next().unwrap_or_default(), parts.next().and_then(super::integer));
    let whole = mantissa.iter().take_while(|&&byte| byte != b'.').count();
    let all = mantissa.iter().copied().filter(u8::is_ascii_digit);
    let zeros = all.clone().take_while(|&digit| digit == b'0').count();
    let mut digits: Spelling = all.skip(zeros).collect();
    digits.truncate(digits.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1));
    (digits, exponent.unwrap_or(0) + whole as i64 - 1 - zeros as i64)
}

fn lay_out((digits, exponent): (Spelling, i64), text: &mut Spelling) {
    let zeros = |count: i64| std::iter::repeat_n(b'0', count as usize);
    let decimals = digits.len() as i64 - 1 - exponent;
    let is_plain = if decimals <= 0 { decimals >= -7 } else { decimals < 7 || exponent.abs() < 4 };
    let (whole, fraction) = digits.split_at(if is_plain {
        (exponent + 1).clamp(0, digits.len() as i64) as usize
    } else {
        1
    });
    text.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
    if !fraction.is_empty() {
        text.push(b'.');
        text.extend(zeros(if whole.is_empty() { -1 - exponent } else { 0 }));
        text.extend_from_slice(fraction);
    }
    if is_plain {
        text.extend(zeros((-decimals).max(0)));
    } else {
        text.extend_from_slice(if exponent < 0 { b"e" } else { b"e+" });
        text.extend_from_slice(itoa::Buffer::new().format(exponent).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_range_has_the_notation_that_redis_gives_it() {
        let cases = "0 -0 inf -inf 3 0.1 -1.5 0.000001 1e-7 0.001234567 1.234567e-4 1234.5678901 \
            1.23456789012e+4 4000000000000000000 5e+18 12345678901234567000 1e+300 5e-324 1.7976931348623157e+308";
        for text in cases.split(' ') {
            assert_eq!(&super::spell_double(text.parse().unwrap())[..], text.as_bytes(), "{text}");
        }
    }
}
