//! Splits a typed line into words, with the quoting rules of redis-cli.

use std::ops::Range;

use super::Requests;

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Adds the words of `line` as arguments, or returns `None` if its quotes are unbalanced.
/// A word never grows by unquoting, so it is written back over itself.
pub(super) fn split(requests: &mut Requests, line: Range<usize>) -> Option<()> {
    let (mut at, mut word) = (line.start, Vec::new());
    while let Some(gap) = requests.bytes[at..line.end].iter().position(|&byte| !is_space(byte)) {
        let start = at + gap;
        word.clear();
        at = line.end - read_word(&requests.bytes[start..line.end], &mut word)?.len();
        requests.bytes[start..start + word.len()].copy_from_slice(&word);
        requests.push(start..start + word.len());
    }
    Some(())
}

/// The words of any line, unless its quotes are unbalanced.
pub fn words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut requests = Requests { bytes: line.to_vec(), ..Requests::default() };
    split(&mut requests, 0..line.len())?;
    Some(requests.args(0..requests.spans.len() as u32).iter().map(<[u8]>::to_vec).collect())
}

/// Reads one word, and returns the text after it.
fn read_word<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        match *text {
            [] | [b' ' | b'\t' | b'\r', ..] => return Some(text),
            [quote @ (b'"' | b'\''), ..] => {
                let rest = read_quoted(&text[1..], quote, word)?;
                return rest.first().is_none_or(|&byte| is_space(byte)).then_some(rest);
            }
            [byte, ..] => word.push(byte),
        }
        text = &text[1..];
    }
}

fn read_quoted<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, len) = match (quote, text) {
            (_, []) => return None,
            (b'"', &[b'\\', b'x', a, b, ..]) if a.is_ascii_hexdigit() && b.is_ascii_hexdigit() => {
                (hex(a)? << 4 | hex(b)?, 4)
            }
            (b'"', &[b'\\', escaped, ..]) => (unescape(escaped), 2),
            (b'\'', [b'\\', b'\'', ..]) => (quote, 2),
            (_, &[byte, ..]) if byte == quote => return Some(&text[1..]),
            (_, &[byte, ..]) => (byte, 1),
        };
        word.push(byte);
        text = &text[len..];
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
