//! Threads that the library starts to run a program's callbacks.

use super::life::{C_LIBRARY_SHARE, DEFAULT_STACK, take_after_process};
use crate::abi::error::fail;
use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
use placemap::Result;
use windows_sys::Win32::Foundation::ERROR_NOT_ENOUGH_MEMORY;

/// Starts a thread that takes none of the program's signals but its own faults, and does not wait
/// for it.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<()> {
    placemap::os::pin_module();
    let builder =
        std::thread::Builder::new().name(name.into()).stack_size(DEFAULT_STACK + C_LIBRARY_SHARE);
    // SAFETY: both sets are locals, for which zeros are valid.
    let before = unsafe {
        let (mut blocked, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut blocked);
        // A fault whose signal is blocked would end the process, and not reach its handler.
        for fault in [SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS] {
            libc::sigdelset(&mut blocked, fault);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, &blocked, &mut before);
        before
    };
    let spawned = builder.spawn(|| {
        take_after_process();
        run();
    });
    // SAFETY: the set is the one that the call above has filled.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut()) };
    spawned.map(drop).or_else(|_| fail(ERROR_NOT_ENOUGH_MEMORY))
}
