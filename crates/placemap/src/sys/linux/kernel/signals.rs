//! Holding signals off, so that nothing stops or re-enters this thread.

use super::syscall::{abi, syscall};
use std::marker::PhantomData;

/// Blocks signals until it is dropped.
pub struct Blocked {
    /// `None` if the kernel refused.
    before: Option<u64>,
    thread: PhantomData<*const ()>,
}

fn change(how: u32, set: u64) -> Option<u64> {
    let mut old = 0_u64;
    let [set, out] = [&raw const set, &raw mut old].map(|at| at.expose_provenance());
    // SAFETY: both sets are locals of the eight bytes that the call is told of.
    unsafe { syscall(abi::__NR_rt_sigprocmask, [how as usize, set, out, 8, 0, 0]) }.ok()?;
    Some(old)
}

impl Blocked {
    /// Spares the signals that an instruction raises, since the kernel ends a thread that has
    /// blocked them. The stack may have a guard page, and a filter may trap a system call.
    pub fn new() -> Self {
        let raised =
            [abi::SIGSEGV, abi::SIGBUS, abi::SIGSYS, abi::SIGTRAP, abi::SIGILL, abi::SIGFPE];
        let set = raised.iter().fold(u64::MAX, |set, signal| set & !(1 << (signal - 1)));
        Self { before: change(abi::SIG_BLOCK, set), thread: PhantomData }
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        if let Some(before) = self.before {
            change(abi::SIG_SETMASK, before);
        }
    }
}
