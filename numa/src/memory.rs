//! Node-local memory, and the calls that give pages back to the kernel.
#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, DerefMut, Range};

use memmap2::{Advice, MmapMut, MmapOptions};

/// The size of a transparent huge page, and the alignment of a [`Region`].
pub const HUGE_PAGE: usize = 2 << 20;

/// Zeroed address space. A page takes memory once it is touched, and until it is discarded.
pub struct Region {
    map: MmapMut,
    /// Where the aligned bytes begin in `map`, and how many there are.
    start: usize,
    len: usize,
}

impl Region {
    /// Reserves `len` bytes, whose pages come from `node` while it has any.
    /// A policy that the operator has chosen, as with `numactl`, goes before that.
    pub fn new(len: usize, node: Option<usize>) -> io::Result<Self> {
        let map = MmapOptions::new().len(len + HUGE_PAGE).no_reserve_swap().map_anon()?;
        let region = Self { start: map.as_ptr().align_offset(HUGE_PAGE), len, map };
        // Fails only on kernels without huge pages, where there is nothing to turn off.
        let _ = region.map.advise(Advice::NoHugePage);
        if let Some(node) = node.filter(|_| !has_memory_policy())
            && let Err(error) = region.bind(node)
        {
            crate::warn_refused(format_args!("cannot bind memory to node {node}: {error}"));
        }
        Ok(region)
    }

    /// A strict binding would kill the process when a skewed shard outgrows its node.
    fn bind(&self, node: usize) -> io::Result<()> {
        const WORD: usize = libc::c_ulong::BITS as usize;
        let mut mask: Vec<libc::c_ulong> = vec![0; node / WORD + 2];
        mask[node / WORD] = 1 << (node % WORD);
        let (address, len, bits) = (self.map.as_ptr(), self.map.len(), mask.len() * WORD);
        // SAFETY: the range is this region's own mapping, and the kernel reads at most `bits` bits
        // of `mask`. A memory policy does not change the contents.
        let status = unsafe {
            libc::syscall(
                libc::SYS_mbind,
                address,
                len,
                libc::MPOL_PREFERRED,
                mask.as_ptr(),
                bits,
                0,
            )
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// Asks for huge pages in `range`, or for none. The kernel may refuse.
    pub fn use_huge_pages(&self, range: Range<usize>, wanted: bool) {
        let advice = if wanted { Advice::HugePage } else { Advice::NoHugePage };
        let _ = self.map.advise_range(advice, self.start + range.start, range.len());
    }
}

impl Deref for Region {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: `start` is below `HUGE_PAGE`, and the mapping is that much longer than `len`.
        unsafe { self.map.get_unchecked(self.start..self.start + self.len) }
    }
}

impl DerefMut for Region {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { self.map.get_unchecked_mut(self.start..self.start + self.len) }
    }
}

/// Whether the calling thread has one. That of a region would override it.
fn has_memory_policy() -> bool {
    let mut mode = libc::MPOL_DEFAULT;
    // SAFETY: the kernel writes one integer, since it is given no mask and no address.
    unsafe {
        libc::syscall(libc::SYS_get_mempolicy, &raw mut mode, 0usize, 0usize, 0usize, 0usize)
    };
    mode != libc::MPOL_DEFAULT
}

/// Whether regions of `len` bytes in all could be made, and would cost only address space.
pub fn can_reserve(len: usize) -> bool {
    // Under strict accounting a reservation is taken from what all processes may commit.
    let mode = std::fs::read_to_string("/proc/sys/vm/overcommit_memory").unwrap_or_default();
    mode.trim() != "2" && MmapOptions::new().len(len).no_reserve_swap().map_anon().is_ok()
}

/// The size of an ordinary page.
pub fn page_size() -> usize {
    // SAFETY: `sysconf` takes no pointers.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096)
}

/// Returns the whole pages inside `bytes` to the kernel. Their contents are lost.
pub fn discard(bytes: &mut [u8]) {
    let page = page_size();
    let skipped = bytes.as_ptr().align_offset(page).min(bytes.len());
    let len = (bytes.len() - skipped) / page * page;
    if len > 0 {
        // SAFETY: the range lies within `bytes`, which is borrowed exclusively. It stays mapped,
        // and whatever it reads as afterwards is a valid `u8`.
        unsafe { libc::madvise(bytes[skipped..].as_mut_ptr().cast(), len, libc::MADV_DONTNEED) };
    }
}

/// Starts loading the cache line at `offset`, which may lie past the end of `bytes`.
#[inline(always)]
pub fn prefetch(bytes: &[u8], offset: usize) {
    prefetch_line(bytes.as_ptr().wrapping_add(offset));
}

/// Starts loading all of a small value.
#[inline(always)]
pub fn prefetch_all<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    (0..size_of::<T>()).step_by(64).for_each(|offset| prefetch_line(start.wrapping_add(offset)));
}

#[inline(always)]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, whatever the address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    let _ = address;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_is_aligned_and_usable_even_on_a_node_that_does_not_exist() {
        let mut region = Region::new(HUGE_PAGE, Some(900)).unwrap();
        assert_eq!(region.as_ptr() as usize % HUGE_PAGE, 0);
        region[HUGE_PAGE - 1] = 7;
        assert_eq!(region[HUGE_PAGE - 2..HUGE_PAGE], [0, 7]);
    }

    #[test]
    fn a_region_leaves_the_policy_of_its_thread_in_force() {
        let (all, bits) = (libc::c_ulong::MAX, libc::c_ulong::BITS as usize);
        // SAFETY: the kernel reads one word, and the policy ends with this test's thread.
        let status = unsafe {
            libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_INTERLEAVE, &raw const all, bits)
        };
        // In a sandbox, or without NUMA, no policy can be set by either side.
        assert_eq!(has_memory_policy(), status == 0);
        let region = Region::new(HUGE_PAGE, Some(0)).unwrap();
        let maps = std::fs::read_to_string("/proc/thread-self/numa_maps").unwrap_or_default();
        assert!(!maps.contains(&format!("{:x} prefer", region.map.as_ptr() as usize)), "{maps}");
    }

    #[test]
    fn discarding_spares_the_partial_pages_at_both_ends() {
        let page = page_size();
        let mut region = Region::new(3 * page, None).unwrap();
        region[..3 * page].fill(1);
        discard(&mut region[1..3 * page - 1]);
        for (index, expected) in [1, 0, 1].into_iter().enumerate() {
            assert!(region[index * page..][..page].iter().all(|&byte| byte == expected));
        }
    }
}
