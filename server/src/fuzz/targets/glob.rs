//! A pattern, a line feed and a text. The matcher agrees with one that tries every way.

use std::ops::RangeInclusive;

use crate::commands::glob::matches;
use crate::fuzz::{Target, splice_word, texts};

pub const TARGET: Target =
    Target { name: "glob", check, seeds, mutate: |it, rng| splice_word(it, rng, WORDS) };

const WORDS: &[&str] = &["*", "?", "[", "[^", "]", "-", "\\", "a", "b", "ab", "[a-c]"];

enum Element {
    Star,
    Byte { ranges: Vec<RangeInclusive<u8>>, is_negated: bool },
}

fn check(input: &[u8]) {
    let Some(end) = memchr::memchr(b'\n', input) else { return };
    let (mut pattern, text) = (&input[..end], &input[end + 1..]);
    let actual = matches(pattern, text);
    // For each length, whether the elements so far match that much of the text.
    let mut reached: Vec<_> = (0..=text.len()).map(|len| len == 0).collect();
    while let Some(element) = take_element(&mut pattern) {
        let step = |len: usize| match &element {
            Element::Star => reached[..=len].contains(&true),
            Element::Byte { ranges, is_negated } => {
                let is_member = |byte| ranges.iter().any(|range| range.contains(byte));
                len > 0 && reached[len - 1] && is_member(&text[len - 1]) != *is_negated
            }
        };
        reached = (0..=text.len()).map(step).collect();
    }
    // As in Redis, several stars do not match an empty text.
    assert_eq!(actual, reached[text.len()] && (!text.is_empty() || end < 2));
}

fn take_element(pattern: &mut &[u8]) -> Option<Element> {
    let (mut ranges, mut is_negated) = (Vec::new(), false);
    match *pattern.split_off_first()? {
        b'*' => return Some(Element::Star),
        b'?' => is_negated = true,
        b'[' => {
            is_negated = pattern.strip_prefix(b"^").map(|rest| *pattern = rest).is_some();
            while let Some(&first) = pattern.split_off_first().filter(|&&byte| byte != b']') {
                let (a, b, len) = match (first, &pattern[..]) {
                    (b'\\', &[escaped, ..]) => (escaped, escaped, 1),
                    (_, &[b'-', last, ..]) => (first, last, 2),
                    _ => (first, first, 0),
                };
                ranges.push(a.min(b)..=a.max(b));
                *pattern = &pattern[len..];
            }
        }
        first => {
            let escaped = (first == b'\\').then(|| pattern.split_off_first()).flatten();
            let byte = *escaped.unwrap_or(&first);
            ranges.push(byte..=byte);
        }
    }
    Some(Element::Byte { ranges, is_negated })
}

fn seeds() -> Vec<Vec<u8>> {
    texts(&["h?l*o*\nhello", "*a*[^b-d]\\*\nbabax*", "a[\\]b\na]", "**\n"])
}
