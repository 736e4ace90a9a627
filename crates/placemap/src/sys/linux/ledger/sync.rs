//! What the lock-free parts stand on. The model check puts its own in this module's place.

use rustix::thread::{Timespec, futex};
use std::time::Duration;

pub use crate::sys::linux::kernel::table::{Table, Zeroed};
pub use std::sync::atomic::{AtomicU32, AtomicU64, fence};

/// The most entries of a leaf, and children of a branch. Either fills nine cache lines.
pub const LEAF: usize = 10;
pub const BRANCH: usize = 35;
/// This many times 64 calls can be under way at once.
pub const SLOT_WORDS: usize = 32;
pub const SLOTS: usize = 64 * SLOT_WORDS;
/// Most claims last for one short system call, so waiting that long is cheaper than sleeping.
pub const SPINS: u32 = 1000;

/// Sleeps while `word` equals `expected`. Gives `false` once the patience is used up.
pub fn wait(word: &AtomicU32, expected: u32, patience: Option<Duration>) -> bool {
    let limit = patience.and_then(|time| Timespec::try_from(time).ok());
    futex::wait(word, futex::Flags::PRIVATE, expected, limit.as_ref())
        != Err(rustix::io::Errno::TIMEDOUT)
}

pub fn wake_all(word: &AtomicU32) {
    // It fails only for a bad address.
    futex::wake(word, futex::Flags::PRIVATE, i32::MAX as u32).unwrap_or(0);
}

/// Lets other threads run, also those of lower priority.
pub fn pause() {
    wait(&AtomicU32::new(0), 0, Some(Duration::from_micros(50)));
}

#[inline]
pub fn this_thread() -> u64 {
    // SAFETY: the call only reads a register.
    unsafe { libc::pthread_self() as usize as u64 }
}
