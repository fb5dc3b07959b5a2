//! JSON to Lua's values.
//!
//! Each table that is being filled is on Lua's stack, and above it the key of the value that is
//! being read: a number in an array and a string in an object. No other state is needed.

use super::Setting::*;
use super::tokens::{Token, Tokens};
use super::{ON, expect_one_argument};
use crate::scripts::libraries::native::{Buffer, Stack, Value};

pub fn decode(stack: &mut Stack<'_>) {
    expect_one_argument(stack);
    if let [0, _, ..] | [_, 0, ..] = stack.string(1) {
        stack.fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let tokens =
        Tokens::new(stack.c_string(1), DecodesInvalid.get(stack) == ON, Buffer::new(stack));
    let mut decoder = Decoder { stack, tokens };
    let mut next = Some(decoder.tokens.next());
    while let Some(token) = next {
        next = decoder.begin_value(token).or_else(|| decoder.end_value());
    }
    decoder.expect(Token::End, "the end");
}

/// Its methods return the first token of the next value, if they get as far as one.
struct Decoder<'s, 'a> {
    stack: &'s mut Stack<'a>,
    tokens: Tokens<'a>,
}

impl<'a> Decoder<'_, 'a> {
    /// Pushes a whole value, or else a table and its first key.
    fn begin_value(&mut self, token: Token<'a>) -> Option<Token<'a>> {
        self.stack.push(match token {
            Token::String(plain) => Value::String(plain.unwrap_or(&self.tokens.unescaped)),
            Token::Number(number) => Value::Number(number),
            Token::Boolean(value) => Value::Boolean(value),
            Token::Null => Value::Null,
            Token::Mark(mark @ (b'{' | b'[')) => return self.begin_table(mark),
            _ => self.unexpected(token, "value"),
        });
        None
    }

    fn begin_table(&mut self, mark: u8) -> Option<Token<'a>> {
        let depth = self.stack.len() / 2 + 1;
        if depth > DecodeDepth.get(self.stack) as usize || !self.stack.has_room(3) {
            let place = self.tokens.start + 1;
            self.stack.fail(format_args!(
                "Found too many nested data structures ({depth}) at character {place}"
            ));
        }
        self.stack.push(Value::Table);
        match (mark, self.tokens.next()) {
            (b'{', Token::Mark(b'}')) | (b'[', Token::Mark(b']')) => None,
            (b'{', key) => Some(self.push_key(key)),
            (_, first) => {
                self.stack.push(Value::Number(1.0));
                Some(first)
            }
        }
    }

    /// Puts the value on top into its table, and so on for each table that ends there.
    fn end_value(&mut self) -> Option<Token<'a>> {
        while self.stack.len() > 1 {
            let position = if let Value::Number(it) = self.stack.peek(1) { Some(it) } else { None };
            self.stack.set();
            match (position, self.tokens.next()) {
                (Some(_), Token::Mark(b']')) | (None, Token::Mark(b'}')) => {}
                (Some(position), Token::Mark(b',')) => {
                    self.stack.push(Value::Number(position + 1.0));
                    return Some(self.tokens.next());
                }
                (None, Token::Mark(b',')) => {
                    let key = self.tokens.next();
                    return Some(self.push_key(key));
                }
                (Some(_), other) => self.unexpected(other, "comma or array end"),
                (None, other) => self.unexpected(other, "comma or object end"),
            }
        }
        None
    }

    fn push_key(&mut self, key: Token<'a>) -> Token<'a> {
        let Token::String(plain) = key else { self.unexpected(key, "object key string") };
        self.stack.push(Value::String(plain.unwrap_or(&self.tokens.unescaped)));
        self.expect(Token::Mark(b':'), "colon");
        self.tokens.next()
    }

    fn expect(&mut self, wanted: Token<'_>, name: &str) {
        let found = self.tokens.next();
        if found != wanted {
            self.unexpected(found, name);
        }
    }

    fn unexpected(&self, found: Token<'_>, wanted: &str) -> ! {
        let (found, place) = (found.name(), self.tokens.start + 1);
        self.stack.fail(format_args!("Expected {wanted} but found {found} at character {place}"))
    }
}
