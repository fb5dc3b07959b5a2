//! One frame of a Lua stack. Tables are read and written raw.
//!
//! Each `unsafe` block here rests on three things: `top` and `room` mirror the frame, slots are
//! checked against them, and memory is not refused while Rust runs, so that nothing is raised.

use std::ffi::c_int;
use std::ptr;

use mlua::ffi::{self, lua_State};

use super::{GUARDED, Host, Native, PASSED_ON, trampoline};

/// A position in the frame, from 1.
pub type Slot = c_int;

/// Slots that are left free, for Lua's auxiliary functions to use.
const SPARE: c_int = 4;

/// A value that is kept in the registry.
pub struct Ref(pub(super) c_int);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Or no value at all.
    Nil,
    Boolean,
    Number,
    String,
    Table,
    Function,
    Other,
}

pub struct Stack<'a> {
    pub(super) state: *mut lua_State,
    pub(super) host: &'a Host,
    pub(super) top: Slot,
    /// The last slot that may be filled.
    room: Slot,
}

/// Reading values.
impl<'a> Stack<'a> {
    /// # Safety
    /// The current frame of `state` must have `LUA_MINSTACK` free slots, and no other user.
    #[inline]
    pub(super) unsafe fn new(state: *mut lua_State, host: &'a Host) -> Self {
        // SAFETY: the state is open.
        let top = unsafe { ffi::lua_gettop(state) };
        Self { state, host, top, room: top + ffi::LUA_MINSTACK - SPARE }
    }

    #[inline]
    pub fn top(&self) -> Slot {
        self.top
    }

    #[inline]
    pub(super) fn holds(&self, slot: Slot) -> bool {
        (1..=self.top).contains(&slot)
    }

    #[inline]
    pub fn kind(&self, slot: Slot) -> Kind {
        // SAFETY: the slot is filled.
        match self.holds(slot).then(|| unsafe { ffi::lua_type(self.state, slot) }) {
            None | Some(ffi::LUA_TNIL) => Kind::Nil,
            Some(ffi::LUA_TBOOLEAN) => Kind::Boolean,
            Some(ffi::LUA_TNUMBER) => Kind::Number,
            Some(ffi::LUA_TSTRING) => Kind::String,
            Some(ffi::LUA_TTABLE) => Kind::Table,
            Some(ffi::LUA_TFUNCTION) => Kind::Function,
            Some(_) => Kind::Other,
        }
    }

    pub fn is_true(&self, slot: Slot) -> bool {
        // SAFETY: the slot is filled.
        self.holds(slot) && unsafe { ffi::lua_toboolean(self.state, slot) } != 0
    }

    /// A number, or a string that spells one. Anything else is 0.
    #[inline]
    pub fn number(&self, slot: Slot) -> f64 {
        // SAFETY: the slot is filled.
        if self.holds(slot) { unsafe { ffi::lua_tonumber(self.state, slot) } } else { 0.0 }
    }

    /// What Lua's own functions make of an argument that should be an integer.
    pub fn int(&self, slot: Slot) -> Option<i32> {
        // SAFETY: the slot is filled.
        unsafe {
            let is_number = self.holds(slot) && ffi::lua_isnumber(self.state, slot) != 0;
            is_number.then(|| ffi::lua_tointeger_(self.state, slot) as i32)
        }
    }

    #[inline]
    pub fn string(&self, slot: Slot) -> Option<&[u8]> {
        // SAFETY: a string stays where it is while it is on the stack, which cannot change while it
        // is borrowed.
        (self.kind(slot) == Kind::String).then(|| unsafe {
            let mut len = 0;
            let start = ffi::lua_tolstring(self.state, slot, &mut len);
            std::slice::from_raw_parts(start.cast(), len)
        })
    }

    /// A string, or a number, which is replaced by its spelling.
    pub fn text(&mut self, slot: Slot) -> Option<&[u8]> {
        if self.kind(slot) == Kind::Number {
            // SAFETY: the slot is filled.
            unsafe { ffi::lua_tolstring(self.state, slot, ptr::null_mut()) };
        }
        self.string(slot)
    }

    /// What `#` gives for a string or a table.
    pub fn len(&self, slot: Slot) -> usize {
        let has_length = matches!(self.kind(slot), Kind::String | Kind::Table);
        // SAFETY: the slot is filled.
        if has_length { unsafe { ffi::lua_objlen(self.state, slot) } } else { 0 }
    }

    #[inline]
    pub fn has_metatable(&mut self, slot: Slot) -> bool {
        // SAFETY: the slot is filled, and the metatable takes a spare one for a moment.
        unsafe {
            let has_one = self.holds(slot) && ffi::lua_getmetatable(self.state, slot) != 0;
            if has_one {
                ffi::lua_settop(self.state, self.top);
            }
            has_one
        }
    }
}

/// Adding and removing values. What adds one returns its slot.
impl Stack<'_> {
    /// Makes room for more values, if Lua allows that many. A frame starts with room for 16.
    pub fn reserve(&mut self, slots: c_int) -> bool {
        let state = self.state;
        // SAFETY: it only grows the stack.
        let grow = || unsafe { ffi::lua_checkstack(state, slots + SPARE) } != 0;
        if self.top + slots > self.room && grow() {
            self.room = self.top + slots;
        }
        self.top + slots <= self.room
    }

    /// Accounts for a value that is about to be pushed.
    #[inline]
    pub(super) fn claim(&mut self) -> *mut lua_State {
        assert!(self.top < self.room);
        self.top += 1;
        self.state
    }

    /// Accounts for values that are about to be popped.
    #[inline]
    fn give_up(&mut self, count: c_int) -> *mut lua_State {
        assert!((0..=self.top).contains(&count));
        self.top -= count;
        self.state
    }

    #[inline]
    pub fn truncate(&mut self, top: Slot) {
        assert!(top >= 0);
        self.top = self.top.min(top);
        // SAFETY: the frame does not grow.
        unsafe { ffi::lua_settop(self.state, self.top) }
    }

    #[inline]
    pub fn pop(&mut self) {
        self.truncate(self.top - 1);
    }

    /// Moves the top value down to `slot`, and those from there on up.
    pub fn insert(&mut self, slot: Slot) {
        assert!(self.holds(slot));
        // SAFETY: the slot is filled.
        unsafe { ffi::lua_insert(self.state, slot) }
    }

    /// Pops a value into `slot`.
    pub fn replace(&mut self, slot: Slot) {
        assert!(self.holds(slot));
        // SAFETY: the slot is filled.
        unsafe { ffi::lua_replace(self.give_up(1), slot) }
    }

    pub fn push_nil(&mut self) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnil(self.claim()) }
    }

    pub fn push_boolean(&mut self, value: bool) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushboolean(self.claim(), value.into()) }
    }

    #[inline]
    pub fn push_number(&mut self, value: f64) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnumber(self.claim(), value) }
    }

    /// Pushes an empty string instead if the memory is exhausted.
    #[inline]
    pub fn push_string(&mut self, bytes: &[u8]) {
        let bytes = if self.admits(bytes.len()) { bytes } else { b"" };
        // SAFETY: there is room, and the bytes are copied.
        unsafe { ffi::lua_pushlstring_(self.claim(), bytes.as_ptr().cast(), bytes.len()) }
    }

    /// Pushes a message that starts with the place from which the current native was called.
    pub fn push_located(&mut self, message: &[u8]) {
        // SAFETY: there is room.
        unsafe { ffi::luaL_where(self.claim(), 1) };
        let located = [self.string(self.top).unwrap_or_default(), message].concat();
        self.pop();
        self.push_string(&located);
    }

    pub fn push_copy(&mut self, slot: Slot) {
        assert!(self.holds(slot));
        // SAFETY: the slot is filled, and there is room.
        unsafe { ffi::lua_pushvalue(self.claim(), slot) }
    }

    #[inline]
    pub fn push_table(&mut self, items: usize, fields: usize) -> Slot {
        let hint = |count: usize| count.min(1 << 16) as c_int;
        // SAFETY: there is room.
        unsafe { ffi::lua_createtable(self.claim(), hint(items), hint(fields)) };
        self.top
    }

    /// Replaces the top value by a native that can [get it back](Self::push_enclosed).
    pub fn push_closure(&mut self, native: Native) {
        for _ in 0..PASSED_ON {
            self.push_nil();
            self.insert(self.top - 1);
        }
        // SAFETY: the values and the pointer, which takes a spare slot, become the upvalues.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut _);
            ffi::lua_pushcclosure(self.give_up(PASSED_ON), trampoline, PASSED_ON + 2);
        }
    }

    /// Only for a native.
    pub fn push_enclosed(&mut self) {
        assert!(!self.host.run.get().is_null());
        // SAFETY: there is room, and a function is running, whose missing upvalues read as nil.
        unsafe { ffi::lua_pushvalue(self.claim(), GUARDED) }
    }

    /// Pops a value into the registry.
    pub fn keep(&mut self) -> Ref {
        // SAFETY: there is a value, and a spare slot.
        Ref(unsafe { ffi::luaL_ref(self.give_up(1), ffi::LUA_REGISTRYINDEX) })
    }

    #[inline]
    pub fn push_kept(&mut self, kept: &Ref) -> Slot {
        // SAFETY: there is room, and the registry is a table.
        unsafe { ffi::lua_rawgeti_(self.claim(), ffi::LUA_REGISTRYINDEX, kept.0) };
        self.top
    }

    pub fn release(&mut self, kept: &Ref) {
        // SAFETY: there is a spare slot, and the registry is a table.
        unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, kept.0) }
    }
}

/// Tables. What pushes a table's value returns its kind.
impl Stack<'_> {
    #[inline]
    fn check_table(&self, slot: Slot) {
        assert!(self.kind(slot) == Kind::Table);
    }

    #[inline]
    pub fn push_item(&mut self, table: Slot, index: usize) -> Kind {
        self.check_table(table);
        // SAFETY: it is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.claim(), table, index as c_int) };
        self.kind(self.top)
    }

    pub fn push_field(&mut self, table: Slot, name: &str) -> Kind {
        self.push_string(name.as_bytes());
        self.look_up(table)
    }

    /// Replaces the key at the top by its value.
    pub fn look_up(&mut self, table: Slot) -> Kind {
        self.check_table(table);
        // SAFETY: it is a table, so there is a top value.
        unsafe { ffi::lua_rawget_(self.state, table) };
        self.kind(self.top)
    }

    /// Pops a value into a table.
    #[inline]
    pub fn set_item(&mut self, table: Slot, index: usize) {
        self.check_table(table);
        // SAFETY: it is a table, and there is a value.
        unsafe { ffi::lua_rawseti_(self.give_up(1), table, index as c_int) }
    }

    pub fn set_field(&mut self, table: Slot, name: &str) {
        self.push_string(name.as_bytes());
        self.insert(self.top - 1);
        self.set(table);
    }

    /// Pops a key and, above it, its value. A key that no table can have is dropped.
    #[inline]
    pub fn set(&mut self, table: Slot) {
        self.check_table(table);
        let key = self.top - 1;
        match self.kind(key) {
            Kind::Nil => self.truncate(key - 1),
            Kind::Number if self.number(key).is_nan() => self.truncate(key - 1),
            // SAFETY: it is a table, and there are a valid key and a value.
            _ => unsafe { ffi::lua_rawset(self.give_up(2), table) },
        }
    }

    /// Visits the slots of each key and its value. `visit` must leave the table as it is.
    pub fn for_each<E>(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result<(), E>,
    ) -> Result<(), E> {
        let before = self.top;
        self.push_nil();
        loop {
            self.check_table(table);
            assert!(self.top == before + 1);
            // SAFETY: it is a table, there is room, and the top value is nil or its last key.
            if unsafe { ffi::lua_next(self.claim(), table) } == 0 {
                self.top = before;
                return Ok(());
            }
            // Spelling the key itself, if it is a number, would lose the place.
            self.push_copy(before + 1);
            visit(self, before + 3, before + 2).inspect_err(|_| self.truncate(before))?;
            self.truncate(before + 1);
        }
    }
}
