//! The heap behind the program break, whose pages a transfer need not ask the kernel about.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Each page from here to the break can be read and written, unless the program calls `mprotect`.
static START: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Only glibc knows it without a system call.
fn program_break() -> Option<usize> {
    // SAFETY: an increment of 0 changes nothing.
    cfg!(target_env = "gnu")
        .then(|| unsafe { libc::sbrk(0) }.addr())
        .filter(|&end| end != usize::MAX)
}

#[used]
#[unsafe(link_section = ".init_array")]
static FIND_START: extern "C" fn() = {
    extern "C" fn find() {
        START.store(program_break().unwrap_or(usize::MAX), Relaxed);
    }
    find
};

pub fn holds(address: usize, len: usize) -> bool {
    address >= START.load(Relaxed) && program_break() >= Some(address.saturating_add(len))
}

/// It comes before a change to the protection of those bytes.
#[inline]
pub fn distrust(address: usize, len: usize) {
    if address.saturating_add(len) > START.load(Relaxed) && program_break() > Some(address) {
        START.store(usize::MAX, Relaxed);
    }
}
