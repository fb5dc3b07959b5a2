//! Calls that set the process up, as a daemon too.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

pub struct Child(libc::pid_t);

fn checked(status: libc::c_int) -> io::Result<libc::c_int> {
    if status == -1 { Err(io::Error::last_os_error()) } else { Ok(status) }
}

fn has_other_threads() -> bool {
    std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1)
}

/// Sets an environment variable that has no value yet, unless a thread has been started.
pub fn set_default_variable(name: &str, value: &str) {
    if std::env::var_os(name).is_none() && !has_other_threads() {
        // SAFETY: with one thread, nothing reads the environment meanwhile.
        unsafe { std::env::set_var(name, value) };
    }
}

/// Forks. The child gets `None`, and a session of its own.
pub fn fork_session() -> io::Result<Option<Child>> {
    if has_other_threads() {
        return Err(io::Error::other("a thread has been started already"));
    }
    // SAFETY: with one thread, the child inherits no lock that is held and no change half made.
    match checked(unsafe { libc::fork() })? {
        // SAFETY: takes no pointers.
        0 => checked(unsafe { libc::setsid() }).map(|_| None),
        child => Ok(Some(Child(child))),
    }
}

impl Child {
    pub fn wait(self) -> io::Result<ExitStatus> {
        let mut status = 0;
        // SAFETY: `status` is a valid integer to write to.
        checked(unsafe { libc::waitpid(self.0, &mut status, 0) })?;
        Ok(ExitStatus::from_raw(status))
    }
}

/// Makes `file` the standard input, output and error.
pub fn replace_standard_streams(file: &File) -> io::Result<()> {
    // SAFETY: takes no pointers. The three descriptors stay open, which is all that std relies on.
    (0..3).try_for_each(|stream| checked(unsafe { libc::dup2(file.as_raw_fd(), stream) }).map(drop))
}

/// Looks a group up by its name, in all the sources that the system has.
pub fn group_id(name: &str) -> io::Result<libc::gid_t> {
    // The entry comes with all the group's members. Pages that stay untouched cost nothing.
    let (name, mut buffer) = (CString::new(name)?, vec![0; 1 << 20]);
    let (mut group, mut found) = (MaybeUninit::<libc::group>::uninit(), std::ptr::null_mut());
    // SAFETY: the name ends in a NUL, and the call writes only to the entry, to as much of the
    // buffer as it is told of, and to `found`, which then is null or points to the filled entry.
    let (status, id) = unsafe {
        let (entry, room) = (group.as_mut_ptr(), buffer.as_mut_ptr());
        let status = libc::getgrnam_r(name.as_ptr(), entry, room, buffer.len(), &mut found);
        (status, found.as_ref().map(|group| group.gr_gid))
    };
    id.ok_or_else(|| match status {
        0 => io::Error::other("there is no such group"),
        error => io::Error::from_raw_os_error(error),
    })
}

pub fn ignore_signal(signal: libc::c_int) {
    // SAFETY: installs no handler.
    unsafe { libc::signal(signal, libc::SIG_IGN) };
}
