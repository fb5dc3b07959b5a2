//! A safe interface to Lua's C API, for functions that Lua calls.
//!
//! Lua raises errors with `longjmp`, from [`Stack::fail`] and from whatever may allocate. That
//! runs no destructors, so a [`Function`] holds nothing that has one: its working memory is a
//! [`Buffer`], which Lua owns and counts against the script's limit.
#![allow(unsafe_code)]

mod arguments;
mod buffer;
mod numbers;
mod stack;

use std::ffi::c_int;
use std::sync::atomic::AtomicI32;

pub use buffer::Buffer;
use mlua::ffi;
pub use numbers::{leading_number, spell, truncate};
pub use stack::{Stack, Value};

/// It returns what it leaves on the stack.
pub type Function = fn(&mut Stack<'_>);

/// The numbers that the functions of one table share.
pub type Settings = [AtomicI32; SETTINGS];
pub const SETTINGS: usize = 9;

pub struct Library {
    pub name: &'static str,
    pub functions: &'static [(&'static str, Function)],
    pub constants: &'static [(&'static str, Value<'static>)],
    pub settings: [i32; SETTINGS],
}

impl Library {
    pub const fn new(name: &'static str, functions: &'static [(&'static str, Function)]) -> Self {
        Self { name, functions, constants: &[], settings: [0; SETTINGS] }
    }

    pub fn table(&'static self, lua: &mlua::Lua) -> mlua::Result<mlua::Table> {
        // SAFETY: `exec_raw` runs the closure as a protected C function, and takes what it pushes.
        unsafe { lua.exec_raw((), |state| Stack::new(state).push_library(self)) }
    }
}

impl<'a> Stack<'a> {
    /// Pushes a new table of a library's functions, which has settings of its own.
    pub fn push_library(&mut self, library: &'static Library) {
        self.push(Value::Table);
        for &(name, value) in library.constants {
            self.push(Value::String(name.as_bytes()));
            self.push(value);
            self.set();
        }
        self.reserve(4);
        // SAFETY: there is room for the settings, a name and two upvalues above the table, and all
        // are popped again. Userdata is aligned for any number, and `enter` expects these upvalues.
        unsafe {
            let settings = ffi::lua_newuserdata(self.state, size_of::<Settings>());
            settings.cast::<Settings>().write(library.settings.map(AtomicI32::new));
            for (name, function) in library.functions {
                ffi::lua_pushlstring_(self.state, name.as_ptr().cast(), name.len());
                ffi::lua_pushlightuserdata(self.state, (&raw const *function).cast_mut().cast());
                ffi::lua_pushvalue(self.state, -3);
                ffi::lua_pushcclosure(self.state, enter, 2);
                ffi::lua_rawset(self.state, -4);
            }
            ffi::lua_pop(self.state, 1);
        }
    }

    /// The settings of the table that the running function was made for.
    pub fn settings(&self) -> &'a Settings {
        // SAFETY: a `Function` runs only under `enter`, whose closure keeps its upvalues alive.
        unsafe { &*ffi::lua_touserdata(self.state, ffi::lua_upvalueindex(2)).cast() }
    }
}

unsafe extern "C-unwind" fn enter(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling a closure from `push_library`, which points to a static `Function`.
    let (function, mut stack) = unsafe {
        (
            *ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)).cast::<Function>(),
            Stack::new(state),
        )
    };
    function(&mut stack);
    stack.len() as c_int
}
