//! Lua's allocator, which counts and limits.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use super::Host;

/// The most memory that one script may add to its state, garbage included.
pub const MAX_MEMORY: usize = 256 << 20;

#[derive(Default)]
pub struct Meter {
    used: Cell<usize>,
    limit: Cell<usize>,
    /// The bytes allocated since they were last taken.
    allocated: Cell<usize>,
    /// Whether Lua code is running, and so an error may be raised.
    pub may_refuse: Cell<bool>,
    is_exhausted: Cell<bool>,
}

impl Meter {
    pub fn start_at(&self, used: usize) {
        self.used.set(used);
        self.renew_allowance();
    }

    /// What earlier scripts have left in the state does not count against the next one.
    #[inline]
    pub fn renew_allowance(&self) {
        self.limit.set(self.used.get() + MAX_MEMORY);
    }

    pub fn used(&self) -> usize {
        self.used.get()
    }

    /// Whether the limit has ever been met.
    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted.get()
    }

    #[inline]
    pub fn take_allocated(&self) -> usize {
        self.allocated.take()
    }

    /// Whether there is room for more. If not, the limit has been met.
    #[inline]
    pub fn admits(&self, bytes: usize) -> bool {
        let fits = bytes <= self.limit.get().saturating_sub(self.used.get());
        if !fits {
            self.is_exhausted.set(true);
        }
        fits
    }

    /// Counts memory that Rust holds for a script, if there is room for it.
    pub fn charge(&self, bytes: usize) -> bool {
        self.admits(bytes) && self.resize(0, bytes)
    }

    pub fn refund(&self, bytes: usize) {
        self.resize(bytes, 0);
    }

    #[inline]
    fn resize(&self, old: usize, new: usize) -> bool {
        if new > old {
            if !self.admits(new - old) && self.may_refuse.get() {
                return false;
            }
            self.allocated.set(self.allocated.get().wrapping_add(new - old));
        }
        self.used.set(self.used.get().saturating_sub(old) + new);
        true
    }
}

pub unsafe extern "C" fn allocate(
    host: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: `host` outlives the state's use of this function. Lua 5.1 passes a block's size as
    // `old`, or null and 0. A size that the meter lets through is far below `isize::MAX`.
    unsafe {
        if !(*host.cast::<Host>()).meter.resize(old, new) {
            return ptr::null_mut();
        }
        let layout = |size| Layout::from_size_align_unchecked(size, mlua::ffi::SYS_MIN_ALIGN);
        let resized = match (block.is_null(), new) {
            (true, 0) => return ptr::null_mut(),
            (false, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                return ptr::null_mut();
            }
            (true, _) => alloc::alloc(layout(new)),
            (false, _) => alloc::realloc(block.cast(), layout(old), new),
        };
        if resized.is_null() {
            alloc::handle_alloc_error(layout(new));
        }
        resized.cast()
    }
}
