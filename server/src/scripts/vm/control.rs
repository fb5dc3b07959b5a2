//! Running code from a frame, and the time and memory that it takes. The `unsafe` blocks rest on
//! the same as those in `stack`.

use std::ffi::{CStr, c_int};
use std::ptr;

use mlua::ffi;

use super::{Slot, Stack, hook};
use crate::scripts::run::Run;

impl Stack<'_> {
    /// Pushes the function that `source` compiles to, or says that it pushed an error instead.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> bool {
        if source.first() == Some(&0x1b) {
            self.push_string(b"attempt to load a binary chunk");
            return false;
        }
        self.host.meter.may_refuse.set(true);
        // SAFETY: there is room, and Lua's parser is protected.
        let status = unsafe {
            ffi::luaL_loadbuffer(self.claim(), source.as_ptr().cast(), source.len(), name.as_ptr())
        };
        self.host.meter.may_refuse.set(false);
        status == 0
    }

    /// Calls the value in `function` with those above it, and replaces them all by its results. If
    /// it fails, they are replaced by the error, which `handler` has seen.
    #[inline]
    pub fn call(&mut self, run: &mut Run<'_, '_>, function: Slot, handler: Option<Slot>) -> bool {
        assert!(self.holds(function) && handler.is_none_or(|slot| (1..function).contains(&slot)));
        let outer = self.host.run.replace(ptr::from_mut(run).cast());
        if outer.is_null() {
            self.host.base.set(ptr::from_ref(&outer).addr());
        }
        self.host.meter.may_refuse.set(true);
        // SAFETY: the slots are filled, the call is protected, and Lua makes room for the results.
        let status = unsafe {
            let count = self.top - function;
            let status = ffi::lua_pcall(self.state, count, ffi::LUA_MULTRET, handler.unwrap_or(0));
            self.top = ffi::lua_gettop(self.state);
            status
        };
        self.host.meter.may_refuse.set(false);
        self.host.run.set(outer);
        status == 0
    }

    /// Makes room for the other arguments in the coroutine that is the first, if it is one.
    ///
    /// Lua would do that outside the coroutine's protection, and exit if memory were refused.
    pub fn prepare_resume(&mut self) {
        if self.holds(1) {
            self.grow_coroutine(1, self.top - 1);
        }
    }

    /// The same for a native that guards a function from `coroutine.wrap`.
    pub fn prepare_wrapped_resume(&mut self) {
        assert!(!self.host.run.get().is_null());
        self.grow_coroutine(ffi::lua_upvalueindex(1), self.top);
    }

    fn grow_coroutine(&mut self, index: c_int, slots: c_int) {
        // SAFETY: the index is a filled slot or an upvalue of the running function, and the
        // coroutine's stack only grows.
        unsafe {
            let coroutine = ffi::lua_tothread(self.state, index);
            if !coroutine.is_null() {
                ffi::lua_checkstack(coroutine, slots);
            }
        }
    }

    /// Sets how many instructions this thread runs between calls of the hook, and returns how many
    /// it did.
    #[inline]
    pub fn replace_tick(&mut self, tick: c_int) -> c_int {
        // SAFETY: the state is open, and a `Vm` owns it.
        unsafe {
            let before = ffi::lua_gethookcount(self.state);
            if before != tick {
                ffi::lua_sethook(self.state, Some(hook), ffi::LUA_MASKCOUNT, tick);
            }
            before
        }
    }

    /// The source and line of the function that is `level` calls up, and whether it is a native.
    pub fn caller(&self, level: c_int) -> Option<(Vec<u8>, c_int, bool)> {
        // SAFETY: all zeros is a valid record, and `S` sets both strings.
        unsafe {
            let mut record: ffi::lua_Debug = std::mem::zeroed();
            (ffi::lua_getstack(self.state, level, &mut record) != 0).then(|| {
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut record);
                let source = CStr::from_ptr(record.source).to_bytes().to_vec();
                (source, record.currentline, CStr::from_ptr(record.what) == c"C")
            })
        }
    }

    /// How much of the machine's stack the running script takes.
    pub fn machine_depth(&self) -> usize {
        self.host.base.get().saturating_sub(ptr::from_ref(self).addr())
    }

    pub fn collect_garbage(&mut self) {
        // SAFETY: scripts cannot make finalizers, and mlua's do not fail.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
    }

    /// Whether the state has memory for more. If not, it is exhausted from then on.
    #[inline]
    pub fn admits(&self, bytes: usize) -> bool {
        self.host.meter.admits(bytes)
    }

    /// Counts memory that a native holds while Lua code runs, if the state [admits](Self::admits) it.
    pub fn charge(&self, bytes: usize) -> bool {
        self.host.meter.charge(bytes)
    }

    pub fn refund(&self, bytes: usize) {
        self.host.meter.refund(bytes);
    }

    pub fn memory(&self) -> usize {
        self.host.meter.used()
    }

    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.host.meter.is_exhausted()
    }

    /// The bytes allocated since this was last asked.
    #[inline]
    pub fn take_allocated(&self) -> usize {
        self.host.meter.take_allocated()
    }
}
