//! Spells floating-point numbers as Redis 7.2 does.

use std::io::Write;

use smallvec::SmallVec;

pub type Spelling = SmallVec<[u8; 32]>;

/// Whole numbers up to this are written in full.
const MAX_PLAIN_INTEGER: f64 = (1u64 << 62) as f64;

/// The fewest digits that read back as `value`, which is not NaN.
#[inline]
pub fn spell_double(value: f64) -> Spelling {
    let whole = value as i64;
    if whole as f64 == value
        && value.abs() <= MAX_PLAIN_INTEGER
        && value.to_bits() != (-0f64).to_bits()
    {
        return itoa::Buffer::new().format(whole).as_bytes().into();
    }
    let mut text = Spelling::new();
    // Writing to memory cannot fail. Infinities come out as Redis has them.
    let _ = write!(text, "{value:e}");
    let Some(marker) = text.iter().position(|&byte| byte == b'e') else { return text };
    let digits = text[..marker].iter().filter(|byte| byte.is_ascii_digit()).count() as i64;
    let exponent = super::integer(&text[marker + 1..]).unwrap_or(0);
    let is_plain = match digits - 1 - exponent {
        zeros @ ..=0 => zeros >= -7,
        decimals => decimals < 7 || exponent.abs() < 4,
    };
    if is_plain {
        text.clear();
        let _ = write!(text, "{value}");
    } else if exponent >= 0 {
        text.insert(marker + 1, b'+');
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_range_has_the_notation_that_redis_gives_it() {
        let cases = "0 -0 inf -inf 3 0.1 -1.5 0.000001 1e-7 0.001234567 1.234567e-4 1234.5678901 \
            1.23456789012e+4 4000000000000000000 5e+18 12345678901234567000 1e+300 5e-324";
        for text in cases.split(' ') {
            assert_eq!(&super::spell_double(text.parse().unwrap())[..], text.as_bytes(), "{text}");
        }
    }
}
