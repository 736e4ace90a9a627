//! Holding signals off, so that nothing stops or re-enters this thread, and calls that they interrupt.

use super::machine::uptime;
use super::syscall::{abi, syscall};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::{fd::BorrowedFd, io::Errno};
use std::{marker::PhantomData, time::Duration};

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

/// Waits until `fd` can be read, and tells whether it can. Signals do not lengthen the wait.
pub fn wait_to_read(fd: BorrowedFd, patience: Duration) -> bool {
    let deadline = uptime() + patience;
    loop {
        let left = deadline.saturating_sub(uptime());
        let limit = Timespec::try_from(left).unwrap_or_default();
        match rustix::event::poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&limit)) {
            Err(Errno::INTR) if !left.is_zero() => {}
            result => return result == Ok(1),
        }
    }
}

/// Makes a call that a signal can interrupt, and that may then start again from nothing. So later
/// tries block signals. They are few, since a debugger or a file system can interrupt those too.
pub fn uninterrupted<T>(mut call: impl FnMut() -> Result<T, Errno>) -> Result<T, Errno> {
    let is_interrupted = |result: &Result<T, Errno>| matches!(result, Err(Errno::INTR));
    let first = call();
    if !is_interrupted(&first) {
        return first;
    }
    let _blocked = Blocked::new();
    (0..64).map(|_| call()).find(|result| !is_interrupted(result)).unwrap_or(first)
}
