//! What the slots stand on. The model check puts its own in this module's place.

use rustix::thread::{Timespec, futex};
use std::time::Duration;

pub use crate::sys::linux::kernel::table::{Table, Zeroed};
pub use std::sync::atomic::{AtomicU32, AtomicU64};

/// The slots in a group: one for each bit of a word.
pub const GROUP: usize = 64;
/// Most claims last for one short system call, so waiting that long is cheaper than sleeping.
pub const SPINS: u32 = 1000;

/// Sleeps while `word` equals `expected`. Gives `false` once the patience is used up.
pub fn wait(word: &AtomicU32, expected: u32, patience: Option<Duration>) -> bool {
    let limit = patience.and_then(|time| Timespec::try_from(time).ok());
    futex::wait(word, futex::Flags::PRIVATE, expected, limit.as_ref())
        != Err(rustix::io::Errno::TIMEDOUT)
}

#[cold]
pub fn wake_all(word: &AtomicU32) {
    // It fails only for a bad address.
    _ = futex::wake(word, futex::Flags::PRIVATE, i32::MAX as u32);
}

/// Lets other threads run, also those of lower priority.
pub fn pause() {
    wait(&AtomicU32::new(0), 0, Some(Duration::from_micros(50)));
}

/// Stands between a `SeqCst` store and `SeqCst` loads, which are in order as they are. Loom
/// understands that only of a fence.
pub fn after_announcing() {}

pub fn this_thread() -> u64 {
    // SAFETY: the call only reads a register.
    unsafe { libc::pthread_self() as usize as u64 }
}
