//! A vector with no destructor.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::ops::Deref;

use mlua::ffi;
use shale_engine::internal::MAX_LEN;

use super::{Stack, Value};

/// Holds `INLINE` items itself, and more in a userdata, up to the size of the longest string.
pub struct Buffer<'a, T = u8, const INLINE: usize = 1024> {
    /// For raising errors and making room. Nothing is popped through it.
    stack: Stack<'a>,
    /// The place on the stack that keeps the userdata alive.
    slot: c_int,
    inline: [MaybeUninit<T>; INLINE],
    /// Null until the items have moved to a userdata.
    spilt: *mut T,
    len: usize,
    capacity: usize,
}

impl<'a, T: Copy, const INLINE: usize> Buffer<'a, T, INLINE> {
    /// Whatever has been pushed before is out of reach from now on.
    #[inline]
    pub fn new(stack: &mut Stack<'a>) -> Self {
        const { assert!(align_of::<T>() <= align_of::<f64>()) };
        stack.push(Value::Nil);
        stack.len = 0;
        // SAFETY: it is the same call, and the buffer leaves the stack's height as it finds it.
        let stack = unsafe { Stack::new(stack.state) };
        let (slot, inline) = (stack.arguments as c_int, [MaybeUninit::uninit(); INLINE]);
        Self { stack, slot, inline, spilt: std::ptr::null_mut(), len: 0, capacity: INLINE }
    }

    #[inline]
    pub fn extend(&mut self, items: &[T]) {
        let len = self.len + items.len();
        if len > self.capacity {
            self.grow(len);
        }
        let start = if self.spilt.is_null() { self.inline.as_mut_ptr().cast() } else { self.spilt };
        // SAFETY: there is room, and `items` cannot be part of what is borrowed mutably.
        unsafe { start.add(self.len).copy_from_nonoverlapping(items.as_ptr(), items.len()) };
        self.len = len;
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        self.extend(&[item]);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        self.last().copied().inspect(|_| self.len -= 1)
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    #[cold]
    fn grow(&mut self, needed: usize) {
        let limit = MAX_LEN / size_of::<T>();
        if needed > limit {
            self.stack.fail("resulting string too large");
        }
        let capacity = needed.max(self.capacity * 2).min(limit);
        self.stack.reserve(1);
        // SAFETY: there is room for the userdata, which is large enough and aligned like a double.
        // The old one is alive until the new one takes its slot, which nothing else can reach.
        unsafe {
            let spilt: *mut T =
                ffi::lua_newuserdata(self.stack.state, capacity * size_of::<T>()).cast();
            spilt.copy_from_nonoverlapping(self.as_ptr(), self.len);
            ffi::lua_replace(self.stack.state, self.slot);
            (self.spilt, self.capacity) = (spilt, capacity);
        }
    }
}

impl<T, const INLINE: usize> Deref for Buffer<'_, T, INLINE> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        let start = if self.spilt.is_null() {
            self.inline.as_ptr().cast()
        } else {
            self.spilt.cast_const()
        };
        // SAFETY: the first `len` items have been written.
        unsafe { std::slice::from_raw_parts(start, self.len) }
    }
}
