//! Splits JSON into tokens. The text ends at its first NUL.

use std::ffi::CStr;

use crate::scripts::libraries::native::{Buffer, leading_number};

/// So many digits are exact as a double.
const MAX_EXACT_DIGITS: usize = 15;

#[derive(Clone, Copy, PartialEq)]
pub enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    /// `None` if it had escapes, and is in [`Tokens::unescaped`].
    String(Option<&'a [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    /// What an error calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String(_) => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(reason) => reason,
        }
    }
}

pub struct Tokens<'a> {
    text: &'a CStr,
    at: usize,
    /// Whether numbers may have forms that C reads and JSON forbids.
    is_lenient: bool,
    /// Where the last token began, or where it went wrong.
    pub start: usize,
    pub unescaped: Buffer<'a>,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a CStr, is_lenient: bool, unescaped: Buffer<'a>) -> Self {
        Self { text, at: 0, is_lenient, start: 0, unescaped }
    }

    #[inline]
    fn rest(&self) -> &'a [u8] {
        &self.text.to_bytes()[self.at..]
    }

    pub fn next(&mut self) -> Token<'a> {
        let is_space = |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\n' | b'\r');
        self.at += self.rest().iter().take_while(is_space).count();
        self.start = self.at;
        let (token, len) = match self.rest() {
            [] => (Token::End, 0),
            &[mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b'"', ..] => return self.string().unwrap_or_else(Token::Invalid),
            [b'-' | b'0'..=b'9', ..] => self.number(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest if self.is_lenient && is_forbidden_number(rest) => self.number(),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += len;
        token
    }

    fn number(&self) -> (Token<'a>, usize) {
        let rest = self.rest();
        let (number, len) = if self.is_lenient || !is_forbidden_number(rest) {
            leading_integer(rest).unwrap_or_else(|| leading_number(&self.text[self.at..]))
        } else {
            (0.0, 0)
        };
        (if len > 0 { Token::Number(number) } else { Token::Invalid("invalid number") }, len)
    }

    fn string(&mut self) -> Result<Token<'a>, &'static str> {
        self.at += 1;
        self.unescaped.clear();
        loop {
            let rest = self.rest();
            let (plain, rest) =
                rest.split_at(memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len()));
            self.at += plain.len();
            if let [b'"', ..] = rest {
                self.at += 1;
                if self.unescaped.is_empty() {
                    return Ok(Token::String(Some(plain)));
                }
                self.unescaped.extend(plain);
                return Ok(Token::String(None));
            }
            let (character, len) = unescape(rest).inspect_err(|_| self.start = self.at)?;
            self.unescaped.extend(plain);
            self.unescaped.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.at += len;
        }
    }
}

/// The most common numbers, without the cost of `strtod`.
fn leading_integer(text: &[u8]) -> Option<(f64, usize)> {
    let len = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let goes_on = matches!(text.get(len), Some(b'.' | b'e' | b'E' | b'x' | b'X'));
    let value = || text[..len].iter().fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
    ((1..=MAX_EXACT_DIGITS).contains(&len) && !goes_on).then(|| (value() as f64, len))
}

fn is_forbidden_number(text: &[u8]) -> bool {
    let magnitude = text.strip_prefix(b"-").unwrap_or(text);
    let begins = |word| magnitude.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(word));
    text.starts_with(b"+")
        || matches!(magnitude, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || begins(b"inf")
        || begins(b"nan")
}

/// The character for the escape that `text` begins with, and the length of the escape.
fn unescape(text: &[u8]) -> Result<(char, usize), &'static str> {
    let character = match text {
        [] => return Err("unexpected end of string"),
        [_, b'u', ..] => return unicode(text).ok_or("invalid unicode escape code"),
        &[_, byte @ (b'"' | b'\\' | b'/'), ..] => byte.into(),
        [_, b'b', ..] => '\x08',
        [_, b'f', ..] => '\x0c',
        [_, b't', ..] => '\t',
        [_, b'n', ..] => '\n',
        [_, b'r', ..] => '\r',
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

/// One `\uXXXX`, or two that are a surrogate pair.
fn unicode(text: &[u8]) -> Option<(char, usize)> {
    const LEN: usize = 6;
    let units = text.chunks_exact(LEN).map_while(|escape| {
        let mut digits = escape.strip_prefix(br"\u")?.iter().map(|&it| char::from(it).to_digit(16));
        digits.try_fold(0, |unit: u16, digit| Some(unit << 4 | digit? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, LEN * character.len_utf16()))
}
