//! A lock that `fork` can take in one handler and release in another.

use rustix::thread::futex;
use std::sync::atomic::{AtomicU32, Ordering};

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

/// Holders make one short system call, so waiting that long is cheaper than sleeping.
const SPINS: u32 = 2000;

pub(crate) struct Lock(AtomicU32);

/// Releases its lock when dropped.
pub(crate) struct Held<'a>(&'a Lock);

impl Lock {
    pub const fn new() -> Self {
        Self(AtomicU32::new(FREE))
    }

    /// Taking the lock and this test are sequentially consistent, as the engine's readers need.
    #[inline]
    pub fn is_held(&self) -> bool {
        self.0.load(Ordering::SeqCst) != FREE
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.0.compare_exchange(FREE, HELD, Ordering::SeqCst, Ordering::Relaxed).is_ok()
    }

    #[inline]
    pub fn take(&self) -> Held<'_> {
        if !self.try_take() {
            self.take_slowly();
        }
        Held(self)
    }

    #[cold]
    fn take_slowly(&self) {
        for _ in 0..SPINS {
            if !self.is_held() && self.try_take() {
                return;
            }
            std::hint::spin_loop();
        }
        while self.0.swap(CONTENDED, Ordering::SeqCst) != FREE {
            _ = futex::wait(&self.0, futex::Flags::PRIVATE, CONTENDED, None);
        }
    }
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.0.0.swap(FREE, Ordering::Release) == CONTENDED {
            _ = futex::wake(&self.0.0, futex::Flags::PRIVATE, 1);
        }
    }
}
