//! Futexes and the critical section. Nothing here allocates.

use super::sanitizer::{self, acquired, releasing};
use super::thread_id::id_without_a_call;
pub use super::thread_id::thread_id;
use rustix::thread::futex::{self, Flags, Timespec};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::Duration;

/// Sleeps while `word` holds `expected`. It gives `false` if the time has passed.
pub fn sleep(word: &AtomicU32, expected: u32, timeout: Option<Duration>) -> bool {
    let timeout = timeout.and_then(|time| Timespec::try_from(time).ok());
    futex::wait(word, Flags::PRIVATE, expected, timeout.as_ref())
        != Err(rustix::io::Errno::TIMEDOUT)
}

pub const ALL: u32 = i32::MAX as u32;

pub fn wake(word: &AtomicU32, count: u32) {
    // It fails only if a waiter has already freed the word.
    futex::wake(word, Flags::PRIVATE, count).unwrap_or(0);
}

/// `CRITICAL_SECTION`. Programs read its owner and its depth.
#[repr(C)]
pub struct CriticalSection {
    debug: usize,
    state: AtomicU32,
    pub depth: AtomicU32,
    pub owner: AtomicUsize,
    semaphore: usize,
    pub spins: AtomicUsize,
}

const FREE: u32 = u32::MAX;
const HELD: u32 = FREE - 1;
const WANTED: u32 = FREE - 5;

impl CriticalSection {
    pub const fn new(spins: u32) -> Self {
        Self {
            debug: usize::MAX,
            state: AtomicU32::new(FREE),
            depth: AtomicU32::new(0),
            owner: AtomicUsize::new(0),
            semaphore: 0,
            spins: AtomicUsize::new(spins as usize & 0xFF_FFFF),
        }
    }

    #[inline]
    fn own(&self, id: usize) {
        self.owner.store(id, Relaxed);
        self.depth.store(1, Relaxed);
        acquired(self);
    }

    #[inline]
    pub fn try_enter(&self) -> bool {
        let id = thread_id() as usize;
        if self.state.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok() {
            self.own(id);
        } else if self.owner.load(Relaxed) == id {
            self.depth.store(self.depth.load(Relaxed) + 1, Relaxed);
        } else {
            return false;
        }
        true
    }

    #[inline]
    pub fn enter(&self) {
        // This path calls nothing, so it needs no frame.
        match id_without_a_call() {
            Some(id) if self.state.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok() => {
                self.own(id as usize)
            }
            _ => self.enter_otherwise(),
        }
    }

    #[inline(never)]
    extern "C" fn enter_otherwise(&self) {
        if !self.try_enter() {
            self.wait();
        }
    }

    #[cold]
    fn wait(&self) {
        for _ in 0..self.spins.load(Relaxed).clamp(50, 4000) {
            if self.state.load(Relaxed) == FREE && self.try_enter() {
                return;
            }
            std::hint::spin_loop();
        }
        while self.state.swap(WANTED, Acquire) != FREE {
            sleep(&self.state, WANTED, None);
        }
        self.own(thread_id() as usize);
    }

    #[inline]
    pub fn leave(&self) {
        if sanitizer::is_present() { self.leave_aloud() } else { self.leave_quietly() }
    }

    /// It is apart, so that the usual path needs no frame.
    #[cold]
    #[inline(never)]
    extern "C" fn leave_aloud(&self) {
        releasing(self);
        self.leave_quietly();
    }

    #[inline]
    fn leave_quietly(&self) {
        let depth = self.depth.load(Relaxed).saturating_sub(1);
        self.depth.store(depth, Relaxed);
        if depth == 0 {
            self.owner.store(0, Relaxed);
            if self.state.swap(FREE, Release) == WANTED {
                wake(&self.state, 1);
            }
        }
    }
}
