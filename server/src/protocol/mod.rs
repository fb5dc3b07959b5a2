//! RESP2, RESP3 and inline commands: bytes in, requests out, and replies back to bytes.

mod detached;
mod double;
mod inline;
mod reply;
mod requests;
mod scanner;

pub use detached::{DETACHED_LENS, Detached};
pub use double::spell_double;
pub use inline::words;
pub use reply::{Mark, Reply, Resp};
pub use requests::{Args, Requests};
pub use scanner::{MAX_BUFFERED, ProtocolError, Scanner};

/// Parses an integer as strictly as Redis: no spaces, no plus sign and no leading zeros.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    match digits {
        b"0" if text.len() == 1 => return Some(0),
        [b'1'..=b'9', ..] => {}
        _ => return None,
    }
    let magnitude = digits.iter().try_fold(0u64, |sum, &digit| {
        let digit = digit.is_ascii_digit().then(|| u64::from(digit - b'0'))?;
        sum.checked_mul(10)?.checked_add(digit)
    })?;
    if digits.len() < text.len() {
        0i64.checked_sub_unsigned(magnitude)
    } else {
        magnitude.try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for number in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(integer(number.to_string().as_bytes()), Some(number));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(integer(text.as_bytes()), None, "{text}");
        }
    }
}
