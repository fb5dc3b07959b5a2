//! A Lua state, with natives that cost no more than C functions do.
//!
//! Lua raises an error with `longjmp`, which must not cross a Rust frame that owns anything. So
//! nothing that Rust asks of a [`Stack`] can raise one: no metamethod is followed, calls are
//! protected, and memory is refused only while Lua code runs. A native returns an [`Outcome`], and
//! its error is raised once it has returned.
#![allow(unsafe_code)]

mod control;
mod memory;
mod stack;

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::ptr;
use std::rc::Rc;

pub use memory::MAX_MEMORY;
use memory::Meter;
use mlua::ffi::{self, lua_State};
use mlua::{Function, IntoLua, Lua, LuaOptions, StdLib};
pub use stack::{Kind, Ref, Slot, Stack};

use super::run::Run;

/// The most instructions that a Lua thread runs between two calls of the hook.
pub const TICK: c_int = 256;

/// Lua makes these strings where nothing would catch an error, and exits if memory is refused
/// there. Making a string that exists takes none.
const UNPROTECTED_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

/// A function for Lua to call. Its arguments are all that is on the stack.
pub type Native = fn(&mut Stack<'_>, &mut Run<'_, '_>) -> Outcome;

#[derive(Clone, Copy)]
pub enum Outcome {
    /// Returns this many values from the top of the stack.
    Return(c_int),
    /// Raises the value at the top of the stack.
    Raise,
    /// Raises it, and from then on calls the hook before each of this thread's instructions.
    Stop,
    BadArgument(Slot, &'static CStr),
    /// An argument is not of the type with this name.
    BadType(Slot, &'static CStr),
    /// Leaves the call to the function that this one [guards](Vm::guard).
    Proceed,
    /// The same, and puts this guard before the C function that it returns.
    ProceedAndGuard(Native),
}

/// What the allocator, the hook and natives find through a state.
#[derive(Default)]
struct Host {
    meter: Meter,
    /// The `Run` that was lent to the innermost [`Stack::call`].
    run: Cell<*mut c_void>,
    /// Where the machine's stack was at the outermost one.
    base: Cell<usize>,
}

pub struct Vm {
    lua: Lua,
    state: *mut lua_State,
    /// mlua's allocator and its data, which it must find again when it closes the state.
    original: (ffi::lua_Alloc, *mut c_void),
    host: Rc<Host>,
}

impl Vm {
    pub fn new() -> mlua::Result<Self> {
        let libraries = StdLib::TABLE | StdLib::STRING | StdLib::MATH;
        let lua = Lua::new_with(libraries, LuaOptions::default())?;
        let (host, mut state) = (Rc::<Host>::default(), ptr::null_mut());
        host.meter.start_at(lua.used_memory());
        // SAFETY: the closure leaves the stack alone, and is given the main thread, which lives as
        // long as `lua`. So does `host`. Both allocators get blocks from Rust's, aligned alike.
        let original = unsafe {
            lua.exec_raw::<()>((), |main| state = main)?;
            let mut data = ptr::null_mut();
            let allocator = ffi::lua_getallocf(state, &mut data);
            ffi::lua_setallocf(state, memory::allocate, ptr::from_ref(&*host).cast_mut().cast());
            ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, TICK);
            (allocator, data)
        };
        let vm = Self { lua, state, original, host };
        for message in UNPROTECTED_MESSAGES {
            vm.keep(message)?;
        }
        Ok(vm)
    }

    /// For setting the state up.
    pub fn lua(&self) -> &Lua {
        &self.lua
    }

    pub fn native(&self, native: Native) -> mlua::Result<Function> {
        self.guard(native, None)
    }

    /// A native that stands before a C function.
    pub fn guard(&self, native: Native, guarded: Option<Function>) -> mlua::Result<Function> {
        // SAFETY: the closure owns nothing, and has a new frame's room for its four values.
        unsafe { self.lua.exec_raw(guarded, |state| guard_top(state, native)) }
    }

    pub fn keep(&self, value: impl IntoLua) -> mlua::Result<Ref> {
        let mut number = ffi::LUA_REFNIL;
        // SAFETY: the closure owns nothing, and the value is at the top of its stack.
        unsafe {
            let keep = |state| number = ffi::luaL_ref(state, ffi::LUA_REGISTRYINDEX);
            self.lua.exec_raw::<()>(value, keep)?;
        }
        Ok(Ref(number))
    }

    /// The main thread's stack, emptied.
    #[inline]
    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: no Lua code runs while `self` can be borrowed, so this is the first frame, which
        // has a new frame's room.
        unsafe {
            ffi::lua_settop(self.state, 0);
            Stack::new(self.state, &self.host)
        }
    }

    /// Goes before each script.
    #[inline]
    pub fn renew_allowance(&self) {
        self.host.meter.renew_allowance();
    }

    pub fn memory(&self) -> usize {
        self.host.meter.used()
    }

    pub fn is_exhausted(&self) -> bool {
        self.host.meter.is_exhausted()
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: the state is still open, and the allocators can free each other's blocks.
        unsafe { ffi::lua_setallocf(self.state, self.original.0, self.original.1) }
    }
}

/// A native's upvalues are this many of the function that it guards, that function, and itself.
const PASSED_ON: c_int = 2;
const GUARDED: c_int = ffi::lua_upvalueindex(PASSED_ON + 1);
const NATIVE: c_int = ffi::lua_upvalueindex(PASSED_ON + 2);

/// Replaces the top value by a native that guards it.
///
/// # Safety
/// There must be a value and three free slots, and the caller's frames must own nothing.
unsafe fn guard_top(state: *mut lua_State, native: Native) {
    // SAFETY: the caller has promised the room, and that an error may be raised.
    unsafe {
        // The guarded function will run in the guard's frame, and look for its upvalues.
        for upvalue in 1..=PASSED_ON {
            if ffi::lua_getupvalue(state, -1, upvalue).is_null() {
                ffi::lua_pushnil(state);
            }
            ffi::lua_insert(state, -2);
        }
        ffi::lua_pushlightuserdata(state, native as *mut c_void);
        ffi::lua_pushcclosure(state, trampoline, PASSED_ON + 2);
    }
}

unsafe extern "C-unwind" fn trampoline(state: *mut lua_State) -> c_int {
    // SAFETY: only `guard_top` and `Stack::push_closure` make closures of this function, and both
    // put a `Native` in this upvalue. This frame owns nothing.
    unsafe {
        let native = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, NATIVE));
        enter(state, native)
    }
}

unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua gives a hook the room of a new frame. This frame owns nothing.
    unsafe { enter(state, |stack, run| run.on_tick(stack)) };
}

/// # Safety
/// Lua must have just called the caller, whose frames own nothing, in a state that a [`Vm`] owns.
#[inline(always)]
unsafe fn enter(state: *mut lua_State, native: Native) -> c_int {
    // SAFETY: the allocator's data is the `Host`. While its `run` is set, that is lent to us by a
    // `Stack::call` further up, and a native is generic over its lifetimes. Whatever the native
    // owned is dropped before anything is raised.
    unsafe {
        let mut host = ptr::null_mut();
        ffi::lua_getallocf(state, &mut host);
        let host = &*host.cast::<Host>();
        let Some(run) = host.run.get().cast::<Run<'_, '_>>().as_mut() else { return 0 };
        host.meter.may_refuse.set(false);
        let mut stack = Stack::new(state, host);
        let (outcome, top) = (native(&mut stack, run), stack.top());
        host.meter.may_refuse.set(true);
        let proceed = || ffi::lua_tocfunction(state, GUARDED).map_or(0, |run| run(state));
        match outcome {
            Outcome::Return(count) => count.clamp(0, top),
            Outcome::Raise | Outcome::Stop if top == 0 => 0,
            Outcome::Raise => ffi::lua_error(state),
            Outcome::Stop => {
                ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, 1);
                ffi::lua_error(state)
            }
            Outcome::BadArgument(slot, why) => ffi::luaL_argerror(state, slot, why.as_ptr()),
            Outcome::BadType(slot, wanted) => ffi::luaL_typerror(state, slot, wanted.as_ptr()),
            Outcome::Proceed => proceed(),
            Outcome::ProceedAndGuard(guard) => {
                assert!(proceed() == 1);
                // Its result alone stays, which leaves a new frame's room.
                ffi::lua_insert(state, 1);
                ffi::lua_settop(state, 1);
                guard_top(state, guard);
                1
            }
        }
    }
}
