//! jemalloc, and the settings that keep its resident memory near what is allocated.

use tikv_jemalloc_ctl::raw;

/// The fuzzing build does without, since it frees all for each input and would spend its time on that.
#[cfg(not(fuzzing))]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// jemalloc's settings: freed pages go back to the kernel at once, so that resident memory is what
/// the budget counts. glibc's allocator cannot be made to do that.
// SAFETY: jemalloc declares this symbol as a weak pointer to a C string, for programs to define.
#[unsafe(export_name = "_rjem_malloc_conf")]
static ALLOCATOR_SETTINGS: &[u8; 44] = b"dirty_decay_ms:0,muzzy_decay_ms:0,thp:never\0";

/// Lets the calling thread keep freed blocks for its next allocations, or frees them and stops
/// that. Says whether the thread kept them before.
pub fn set_thread_cache(is_on: bool) -> bool {
    // SAFETY: jemalloc's manual gives this setting the type `bool`, and the name ends with a NUL.
    unsafe { raw::update(b"thread.tcache.enabled\0", is_on) }.unwrap_or(is_on)
}

/// Frees the blocks that the calling thread has kept. jemalloc does that only while it allocates.
pub fn empty_thread_cache() {
    set_thread_cache(set_thread_cache(false));
}
