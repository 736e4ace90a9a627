//! The slim reader-writer lock: one word, and the kernel's queue of those who sleep on it.
//!
//! One waiter is at the front, and competes for the lock. The others sleep in the order of their
//! coming, and each front wakes the next once it has the lock. New readers wait behind them. A new
//! writer may go first, which keeps a busy lock fast, until the front finds that it has waited for
//! [`PATIENCE`].
//!
//! A reader that has got the lock brings all waiting readers to the front, or their queue would
//! never end. Several at the front cost only order.

use super::futex::ALL;
use super::sanitizer::{acquired, releasing};
use crate::abi::per_process::generation;
use rustix::thread::futex::{self, Flags};
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

const READERS: u32 = (1 << 24) - 1;
/// Not 0 while somebody is at the front. The value tells a forked child that it is not its thread.
const FRONT: u32 = 15 << 24;
/// Somebody may sleep behind the front.
const QUEUED: u32 = 1 << 28;
/// Only the front may take the lock.
const URGENT: u32 = 1 << 29;
/// A front sleeps until the lock is free. [`FRONT`] stays set meanwhile.
const SLEEPS: u32 = 1 << 30;
const WRITER: u32 = 1 << 31;

const PATIENCE: Duration = Duration::from_millis(1);
const SPINS: u32 = 100;
/// The groups of sleepers.
const AT_THE_FRONT: NonZeroU32 = NonZeroU32::new(1).unwrap();
const READERS_BEHIND: NonZeroU32 = NonZeroU32::new(2).unwrap();
const WRITERS_BEHIND: NonZeroU32 = NonZeroU32::new(4).unwrap();
const BEHIND: NonZeroU32 = NonZeroU32::new(2 | 4).unwrap();

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Shared,
    Exclusive,
}

impl Mode {
    /// The bits of the holders that exclude it.
    fn excluded_by(self) -> u32 {
        if self == Self::Shared { WRITER } else { WRITER | READERS }
    }

    /// The bits that keep a newcomer out.
    fn kept_out_by(self) -> u32 {
        self.excluded_by() | if self == Self::Shared { FRONT } else { URGENT }
    }

    fn share(self) -> u32 {
        if self == Self::Shared { 1 } else { WRITER }
    }
}

fn own_front() -> u32 {
    (generation() % 15 + 1) as u32 * (1 << FRONT.trailing_zeros())
}

/// The state without the waiters of the process from which this one was forked.
fn without_parents_waiters(state: u32) -> u32 {
    let is_stale = state & FRONT != 0 && state & FRONT != own_front();
    if is_stale { state & (WRITER | READERS) } else { state }
}

#[repr(transparent)]
pub struct SlimLock(AtomicU32);

impl SlimLock {
    fn change(&self, from: u32, to: u32) -> bool {
        self.0.compare_exchange(from, to, Acquire, Relaxed).is_ok()
    }

    /// Tells whether a wake has ended the sleep.
    fn sleep(&self, seen: u32, group: NonZeroU32) -> bool {
        futex::wait_bitset(&self.0, Flags::PRIVATE, seen, None, group).is_ok()
    }

    /// Tells whether anybody slept. It fails only if the program has already freed the lock.
    fn wake(&self, count: u32, group: NonZeroU32) -> bool {
        futex::wake_bitset(&self.0, Flags::PRIVATE, count, group).is_ok_and(|woken| woken != 0)
    }

    #[inline]
    pub fn try_acquire(&self, mode: Mode) -> bool {
        let enter = |state| {
            let state = without_parents_waiters(state);
            (state & mode.kept_out_by() == 0).then(|| state + mode.share())
        };
        self.0.fetch_update(Acquire, Relaxed, enter).inspect(|_| acquired(self)).is_ok()
    }

    #[inline]
    pub fn acquire(&self, mode: Mode) {
        if !self.try_acquire(mode) {
            self.wait(mode);
        }
    }

    #[cold]
    fn wait(&self, mode: Mode) {
        for _ in 0..SPINS {
            std::hint::spin_loop();
            if self.try_acquire(mode) {
                return;
            }
        }
        self.reach_front(if mode == Mode::Shared { READERS_BEHIND } else { WRITERS_BEHIND });
        self.take_from_front(mode);
        acquired(self);
        self.leave_front(mode);
    }

    fn reach_front(&self, group: NonZeroU32) {
        loop {
            let seen = self.0.load(Relaxed);
            let state = without_parents_waiters(seen);
            let has_reached = match state & FRONT {
                0 => self.change(seen, state | own_front()),
                _ => self.change(seen, state | QUEUED) && self.sleep(state | QUEUED, group),
            };
            if has_reached {
                return;
            }
        }
    }

    fn take_from_front(&self, mode: Mode) {
        let start = Instant::now();
        loop {
            let seen = self.0.load(Relaxed);
            let state = without_parents_waiters(seen) | own_front();
            if state & mode.excluded_by() == 0 {
                if self.change(seen, (state + mode.share()) & !URGENT) {
                    return;
                }
                continue;
            }
            let asleep = state | SLEEPS | if start.elapsed() < PATIENCE { 0 } else { URGENT };
            if self.change(seen, asleep) {
                self.sleep(asleep, AT_THE_FRONT);
            }
        }
    }

    /// If another sleeps at the front, the queue is left to that one.
    fn leave_front(&self, mode: Mode) {
        if self.0.load(Relaxed) & (QUEUED | SLEEPS) == QUEUED {
            if mode == Mode::Shared {
                self.wake(ALL, READERS_BEHIND);
            }
            if self.wake(1, if mode == Mode::Shared { WRITERS_BEHIND } else { BEHIND }) {
                return;
            }
        }
        let clear = |state| (state & SLEEPS == 0).then_some(state & !(FRONT | QUEUED | URGENT));
        // One may have gone to sleep just now.
        if self.0.fetch_update(Relaxed, Relaxed, clear).is_ok_and(|state| state & QUEUED != 0) {
            self.wake(ALL, BEHIND);
        }
    }

    #[inline]
    pub fn release(&self, mode: Mode) {
        releasing(self);
        let leave = |state: u32| {
            let after = if mode == Mode::Shared { state.wrapping_sub(1) } else { state & !WRITER };
            if after & READERS == 0 { after & !SLEEPS } else { after }
        };
        let (Ok(before) | Err(before)) =
            self.0.fetch_update(Release, Relaxed, |it| Some(leave(it)));
        if before & !leave(before) & SLEEPS != 0 {
            self.wake(ALL, AT_THE_FRONT);
        }
    }
}
