//! Reading a file through a mapping, without the signal that a bad page would raise.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use crate::HUGE_PAGE;

pub struct Mapping(MmapRaw);

impl Mapping {
    pub fn new(file: &File) -> io::Result<Self> {
        let map = MmapOptions::new().map_raw_read_only(file)?;
        map.advise(Advice::Random)?;
        Ok(Self(map))
    }

    /// The kernel does the copying, so a read error or a file that was cut short is an error here
    /// and not SIGBUS. The pages are then unmapped, lest they count as this process's memory.
    pub fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<()> {
        let end = offset.checked_add(buffer.len()).filter(|&end| end <= self.0.len());
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        let iov_len = buffer.len();
        let to = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len };
        let from =
            libc::iovec { iov_base: self.0.as_mut_ptr().wrapping_add(offset).cast(), iov_len };
        // SAFETY: the kernel writes only within `buffer`, and checks each address that it reads.
        let copied = unsafe { libc::process_vm_readv(libc::getpid(), &to, 1, &from, 1, 0) };
        let copied = usize::try_from(copied).map_err(|_| io::Error::last_os_error());
        // A fault may map its neighbours too, up to a huge page.
        let start = offset.saturating_sub(HUGE_PAGE);
        let len = (end + HUGE_PAGE).min(self.0.len()) - start;
        // SAFETY: the mapping is shared and read-only, so nothing is lost, and nothing refers to it.
        unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, start, len) }?;
        if copied? == iov_len { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}
