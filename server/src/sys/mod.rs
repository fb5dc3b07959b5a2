//! The allocator, and the few system calls that no safe library covers.
#![allow(unsafe_code)]

mod allocator;
mod process;
mod sockets;

use std::os::fd::{FromRawFd, OwnedFd};
use std::time::Duration;

pub use allocator::*;
pub use process::*;
pub use sockets::*;

/// Has the calling thread wait for its turn when it is woken, or cut in again as it may by default.
/// A policy that the operator has chosen stays. Says whether it now waits because of this call.
pub fn set_patient(is_patient: bool) -> bool {
    let (from, to) = if is_patient {
        (libc::SCHED_OTHER, libc::SCHED_BATCH)
    } else {
        (libc::SCHED_BATCH, libc::SCHED_OTHER)
    };
    // SAFETY: `sched_param` is all integers, so zeros are valid, and the calls only read it.
    let is_set = unsafe {
        libc::sched_getscheduler(0) == from
            && libc::sched_setscheduler(0, to, &std::mem::zeroed()) == 0
    };
    is_set && is_patient
}

/// A new eventfd.
pub fn event_counter() -> std::io::Result<OwnedFd> {
    // SAFETY: takes no pointers.
    match unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) } {
        -1 => Err(std::io::Error::last_os_error()),
        // SAFETY: the descriptor is new, so nothing else owns it.
        descriptor => Ok(unsafe { OwnedFd::from_raw_fd(descriptor) }),
    }
}

/// Raises the limit on open files towards `wanted`, and returns the limit in force.
pub fn raise_file_limit(wanted: u64) -> u64 {
    let mut limit = libc::rlimit { rlim_cur: wanted, rlim_max: wanted };
    // SAFETY: `limit` is a valid `rlimit` to write to.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    let raised = libc::rlimit { rlim_cur: wanted.min(limit.rlim_max).max(limit.rlim_cur), ..limit };
    // SAFETY: `raised` is a valid `rlimit` to read.
    let status = unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) };
    if status == 0 { raised.rlim_cur } else { limit.rlim_cur }
}

/// The CPU time that this process has used, in user space and in the kernel.
pub fn cpu_time() -> (Duration, Duration) {
    // SAFETY: `rusage` is all integers, so zeros are valid, and the call only writes to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    let duration =
        |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    (duration(usage.ru_utime), duration(usage.ru_stime))
}
