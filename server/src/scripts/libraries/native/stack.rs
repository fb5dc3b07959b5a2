//! The values that a function works on.

use std::ffi::{CStr, c_int};
use std::fmt::Display;
use std::io::Write;
use std::marker::PhantomData;

use mlua::ffi;

/// Longer messages are cut short.
pub(super) const MAX_MESSAGE: usize = 255;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    /// When pushed, a new one.
    Table,
    /// The null pointer, which stands for JSON's null.
    Null,
    /// When pushed, nil.
    Other,
}

/// One call's part of Lua's stack, which takes 8,000 values at most. The arguments and buffers are
/// at the bottom, and stay for the whole call. Values above them are addressed by their depth: 0 is
/// the top.
pub struct Stack<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) arguments: usize,
    /// How many values may be popped.
    pub(super) len: usize,
    call: PhantomData<&'a ()>,
}

impl Stack<'_> {
    /// # Safety
    ///
    /// `state` must be running a C function, which lasts as long as this and uses no other.
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        // SAFETY: the state is live.
        let arguments = unsafe { ffi::lua_gettop(state) } as usize;
        Self { state, arguments, len: 0, call: PhantomData }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether `count` more values fit.
    #[inline]
    pub fn has_room(&self, count: u8) -> bool {
        // SAFETY: the state is live, and growing the stack moves no string or userdata.
        unsafe { ffi::lua_checkstack(self.state, count.into()) != 0 }
    }

    #[inline]
    pub(super) fn reserve(&self, count: u8) {
        if !self.has_room(count) {
            self.fail("stack overflow");
        }
    }

    #[inline]
    fn index(&self, depth: usize) -> c_int {
        assert!(depth < self.len);
        -1 - depth as c_int
    }

    #[inline]
    fn table_index(&self, depth: usize) -> c_int {
        assert!(matches!(self.peek(depth), Value::Table));
        self.index(depth)
    }

    #[inline]
    pub fn peek(&self, depth: usize) -> Value<'_> {
        // SAFETY: the index is valid, and nothing is popped while `self` is borrowed.
        unsafe { self.value_at(self.index(depth)) }
    }

    /// # Safety
    ///
    /// There must be a value at `index`, which stays there for `'v`.
    #[inline]
    pub(super) unsafe fn value_at<'v>(&self, index: c_int) -> Value<'v> {
        let state = self.state;
        // SAFETY: each value is read as the type that it has. Lua never moves or changes a string.
        unsafe {
            match ffi::lua_type(state, index) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(state, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(state, index)),
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let bytes = ffi::lua_tolstring(state, index, &mut len);
                    Value::String(std::slice::from_raw_parts(bytes.cast(), len))
                }
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TLIGHTUSERDATA if ffi::lua_touserdata(state, index).is_null() => {
                    Value::Null
                }
                _ => Value::Other,
            }
        }
    }

    /// The value at `depth` as a number, if it is one or spells one.
    pub fn peek_number(&self, depth: usize) -> Option<f64> {
        self.number_at(self.index(depth))
    }

    #[inline]
    pub(super) fn number_at(&self, index: c_int) -> Option<f64> {
        // SAFETY: the index is of an argument or has been checked, and the value is not changed.
        unsafe {
            (ffi::lua_isnumber(self.state, index) != 0)
                .then(|| ffi::lua_tonumber(self.state, index))
        }
    }

    pub fn type_name(&self, depth: usize) -> &'static str {
        self.type_name_at(self.index(depth))
    }

    pub(super) fn type_name_at(&self, index: c_int) -> &'static str {
        // SAFETY: the index is of an argument or has been checked, and the names are static.
        let name = unsafe { CStr::from_ptr(ffi::luaL_typename(self.state, index)) };
        name.to_str().unwrap_or_default()
    }

    #[inline]
    pub fn push(&mut self, value: Value<'_>) {
        self.reserve(1);
        let state = self.state;
        // SAFETY: there is room, and Lua copies a string.
        unsafe {
            match value {
                Value::Nil | Value::Other => ffi::lua_pushnil(state),
                Value::Boolean(value) => ffi::lua_pushboolean(state, value.into()),
                Value::Number(number) => ffi::lua_pushnumber(state, number),
                Value::String(it) => ffi::lua_pushlstring_(state, it.as_ptr().cast(), it.len()),
                Value::Table => ffi::lua_createtable(state, 0, 0),
                Value::Null => ffi::lua_pushlightuserdata(state, std::ptr::null_mut()),
            }
        }
        self.len += 1;
    }

    /// Pushes the value at `depth` once more.
    pub fn push_copy(&mut self, depth: usize) {
        self.push_from(self.index(depth));
    }

    pub(super) fn push_from(&mut self, index: c_int) {
        self.reserve(1);
        // SAFETY: there is room, and the index is of an argument or has been checked.
        unsafe { ffi::lua_pushvalue(self.state, index) };
        self.len += 1;
    }

    /// Pushes an item of the table on top.
    #[inline]
    pub fn push_item(&mut self, position: i32) {
        self.reserve(1);
        // SAFETY: there is room, and it is a table.
        unsafe { ffi::lua_rawgeti_(self.state, self.table_index(0), position) };
        self.len += 1;
    }

    #[inline]
    pub fn pop(&mut self) {
        // SAFETY: the value is above the arguments and buffers, and is not borrowed.
        unsafe { ffi::lua_settop(self.state, self.index(0) - 1) };
        self.len -= 1;
    }

    /// Makes the value on top the first result.
    pub fn move_to_front(&mut self) {
        // SAFETY: only values above the arguments and buffers move.
        unsafe { ffi::lua_insert(self.state, self.index(self.len - 1)) };
    }

    /// Pops a value and its key into the table below them. Fails if the key is nil or NaN.
    #[inline]
    pub fn set(&mut self) {
        // SAFETY: it is a table, with two values above it.
        unsafe { ffi::lua_rawset(self.state, self.table_index(2)) };
        self.len -= 2;
    }

    /// Pops a key of the table below it, or nil to begin. Pushes the next key and its value, if any.
    #[inline]
    pub fn next_pair(&mut self) -> bool {
        self.reserve(1);
        // SAFETY: there is room, and it is a table. Lua checks the key.
        let has_more = unsafe { ffi::lua_next(self.state, self.table_index(1)) } != 0;
        self.len = if has_more { self.len + 1 } else { self.len - 1 };
        has_more
    }

    /// Raises an error, after the place of the call.
    #[cold]
    pub fn fail(&self, message: impl Display) -> ! {
        let mut text = [0; MAX_MESSAGE + 1];
        _ = write!(&mut text[..MAX_MESSAGE], "{message}");
        // SAFETY: the text ends with a NUL. Emptying the stack makes room, and nothing that was
        // borrowed from it is used again, since this does not return.
        unsafe {
            ffi::lua_settop(self.state, 0);
            ffi::luaL_error(self.state, c"%s".as_ptr(), text.as_ptr());
        }
        unreachable!()
    }
}
