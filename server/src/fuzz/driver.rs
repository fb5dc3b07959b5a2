//! Hands a target to libFuzzer, which `scripts/fuzz` links in.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_uint};
use std::process::ExitCode;
use std::sync::OnceLock;
use std::{env, fs, ptr, slice};

use fastrand::Rng;

use super::{Target, targets};

/// The target, and the seconds of CPU time after which it ends.
static JOB: OnceLock<(&Target, u64)> = OnceLock::new();

type Check = unsafe extern "C" fn(*const u8, usize) -> c_int;

unsafe extern "C" {
    fn LLVMFuzzerRunDriver(count: *mut c_int, args: *mut *mut *mut c_char, check: Check) -> c_int;
    fn LLVMFuzzerMutate(data: *mut u8, len: usize, capacity: usize) -> usize;
}

/// Writes the seeds to `seeds/`, and passes the command line to libFuzzer.
pub fn run(name: &str) -> ExitCode {
    let target = targets::ALL.iter().find(|it| it.name == name).expect("no such target");
    let seconds = env::var("SHALE_FUZZ_SECONDS").map_or(u64::MAX, |it| it.parse().unwrap());
    JOB.get_or_init(|| (target, seconds));
    fs::create_dir_all("seeds").unwrap();
    for (number, seed) in (target.seeds)().iter().enumerate() {
        fs::write(format!("seeds/{number}"), seed).unwrap();
    }
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let args = env::args().map(|arg| CString::new(arg).unwrap().into_raw());
    let mut args: Vec<_> = args.chain([ptr::null_mut()]).collect();
    // SAFETY: the arguments are C strings that live for ever, in a list that ends in null.
    let status = unsafe {
        LLVMFuzzerRunDriver(&mut (args.len() as c_int - 1), &mut args.as_mut_ptr(), check)
    };
    ExitCode::from(status as u8)
}

unsafe extern "C" fn check(data: *const u8, len: usize) -> c_int {
    // SAFETY: libFuzzer passes `len` bytes, and never null.
    (JOB.wait().0.check)(unsafe { slice::from_raw_parts(data, len) });
    0
}

// SAFETY: libFuzzer declares this symbol as weak, with this signature.
#[unsafe(export_name = "LLVMFuzzerCustomMutator")]
unsafe extern "C" fn mutate(data: *mut u8, len: usize, capacity: usize, seed: c_uint) -> usize {
    let (&(target, seconds), mut rng) = (JOB.wait(), Rng::with_seed(seed.into()));
    if rng.u8(..) == 0 {
        stop_after(seconds);
    }
    if rng.bool() {
        // SAFETY: these are the arguments that it passed.
        return unsafe { LLVMFuzzerMutate(data, len, capacity) };
    }
    // SAFETY: `len` bytes are filled.
    let mut input = unsafe { slice::from_raw_parts(data, len) }.to_vec();
    (target.mutate)(&mut input, &mut rng);
    input.truncate(capacity);
    // SAFETY: there is room for `capacity` bytes.
    unsafe { data.copy_from(input.as_ptr(), input.len()) };
    input.len().max(1)
}

/// libFuzzer's own limit goes by the clock, which on a busy machine says little.
fn stop_after(seconds: u64) {
    let (user, system) = crate::sys::cpu_time();
    if (user + system).as_secs() >= seconds {
        signal_hook::low_level::raise(libc::SIGUSR1).unwrap();
    }
}
