//! Numbers as memcached reads them, and what its times mean.

use shale_engine::internal::Millis;

/// A longer time, in seconds, is a Unix time.
const MAX_RELATIVE: u64 = 30 * 24 * 60 * 60;

/// Whether a number is negative, and its magnitude. It may have a sign and leading zeros, and white
/// space before it. After white space anything may follow.
#[inline]
fn parse(text: &[u8]) -> Option<(bool, u64)> {
    let (is_negative, text) = match text.trim_ascii_start() {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] | rest => (false, rest),
    };
    let mut magnitude = text.first().filter(|it| it.is_ascii_digit()).map(|_| 0u64)?;
    for &byte in text {
        if !byte.is_ascii_digit() {
            return byte.is_ascii_whitespace().then_some((is_negative, magnitude));
        }
        magnitude = magnitude.checked_mul(10)?.checked_add((byte - b'0').into())?;
    }
    Some((is_negative, magnitude))
}

#[inline]
pub fn unsigned<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    let (is_negative, magnitude) = parse(text)?;
    magnitude.try_into().ok().filter(|_| !is_negative || magnitude == 0)
}

/// When an item expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exptime {
    Never,
    After(u64),
    At(u64),
}

impl Exptime {
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        Some(match parse(text).filter(|&(_, seconds)| seconds <= i64::MAX as u64)? {
            (_, 0) => Self::Never,
            (true, _) => Self::At(0),
            (false, seconds @ ..=MAX_RELATIVE) => Self::After(seconds),
            (false, seconds) => Self::At(seconds),
        })
    }

    #[inline]
    pub fn deadline(self, now: Millis) -> Option<Millis> {
        match self {
            Self::Never => None,
            Self::After(seconds) => Some(now + seconds * 1000),
            Self::At(seconds) => Some(seconds.saturating_mul(1000).min(i64::MAX as Millis)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_may_have_a_sign_zeros_and_white_space() {
        for text in ["7", "+7", "007", " 7", "7 ", "7 and more", "\t7\r\n"] {
            assert_eq!(unsigned::<u32>(text.as_bytes()), Some(7), "{text}");
        }
        for text in ["", " ", "-7", "+", "+ 7", "7x", "7.0", "4294967296", "18446744073709551616"] {
            assert_eq!(unsigned::<u32>(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn a_time_beyond_thirty_days_is_a_date() {
        let deadline = |text: &str| Exptime::parse(text.as_bytes()).unwrap().deadline(5);
        let times = ["0", "-1", "2592000", "2592001", "9223372036854775807"];
        let deadlines = [0, 2_592_000_005, 2_592_001_000, i64::MAX as u64].map(Some);
        assert_eq!(times.map(deadline)[..], [&[None], &deadlines[..]].concat());
    }
}
