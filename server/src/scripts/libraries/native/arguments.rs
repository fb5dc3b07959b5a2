//! A function's arguments, which are counted from 1 and converted as Lua's own functions do it.

use std::ffi::{CStr, c_int};
use std::fmt::Display;
use std::io::Write;

use mlua::ffi;

use super::stack::MAX_MESSAGE;
use super::{Stack, Value, truncate};

impl<'a> Stack<'a> {
    pub fn argument_count(&self) -> usize {
        self.arguments
    }

    #[inline]
    fn argument_index(&self, position: usize) -> Option<c_int> {
        (1..=self.arguments).contains(&position).then_some(position as c_int)
    }

    /// One that was not given is nil.
    pub fn argument(&self, position: usize) -> Value<'a> {
        // SAFETY: arguments stay for the whole call.
        self.argument_index(position).map_or(Value::Nil, |index| unsafe { self.value_at(index) })
    }

    pub fn push_argument(&mut self, position: usize) {
        match self.argument_index(position) {
            Some(index) => self.push_from(index),
            None => self.push(Value::Nil),
        }
    }

    #[inline]
    pub fn number(&self, position: usize) -> f64 {
        let number = self.argument_index(position).and_then(|index| self.number_at(index));
        number.unwrap_or_else(|| self.wrong_type(position, "number"))
    }

    pub fn integer(&self, position: usize) -> i64 {
        truncate(self.number(position))
    }

    pub fn optional_integer(&self, position: usize) -> Option<i64> {
        (!matches!(self.argument(position), Value::Nil)).then(|| self.integer(position))
    }

    pub fn string(&self, position: usize) -> &'a [u8] {
        if let Value::Number(_) = self.argument(position) {
            // SAFETY: this replaces a number with its spelling, so no borrowed string is lost.
            unsafe { ffi::lua_tolstring(self.state, position as c_int, std::ptr::null_mut()) };
        }
        match self.argument(position) {
            Value::String(string) => string,
            _ => self.wrong_type(position, "string"),
        }
    }

    /// A string up to its first NUL.
    pub fn c_string(&self, position: usize) -> &'a CStr {
        // SAFETY: Lua keeps a NUL after every string.
        unsafe { CStr::from_ptr(self.string(position).as_ptr().cast()) }
    }

    #[cold]
    fn wrong_type(&self, position: usize, wanted: &str) -> ! {
        let found = self.argument_index(position).map_or("no value", |it| self.type_name_at(it));
        self.refuse(position, format_args!("{wanted} expected, got {found}"))
    }

    /// Raises an error about an argument.
    #[cold]
    pub fn refuse(&self, position: usize, reason: impl Display) -> ! {
        self.refuse_with(position, |text| write!(text, "{reason}"))
    }

    /// The same, with a word from the script after the reason.
    #[cold]
    pub fn refuse_word(&self, position: usize, reason: &str, word: &[u8]) -> ! {
        let parts = [reason.as_bytes(), b" '", word, b"'"];
        self.refuse_with(position, |text| parts.iter().try_for_each(|part| text.write_all(part)))
    }

    fn refuse_with(
        &self,
        position: usize,
        explain: impl FnOnce(&mut &mut [u8]) -> std::io::Result<()>,
    ) -> ! {
        let mut text = [0; MAX_MESSAGE + 1];
        _ = explain(&mut &mut text[..MAX_MESSAGE]);
        // SAFETY: as in `fail`.
        unsafe {
            ffi::lua_settop(self.state, 0);
            ffi::luaL_argerror(self.state, position as c_int, text.as_ptr().cast());
        }
        unreachable!()
    }
}
