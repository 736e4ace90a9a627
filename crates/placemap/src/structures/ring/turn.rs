//! Making a busy task yield, so that other tasks and timers run.
//!
//! A task that waits on several rings yields only if all of them are pending at once. So the count is
//! the thread's. Once it is used up, each end is pending one time. When one of them is polled again,
//! the task has been back to its executor, and a new turn begins.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The polls that may be ready in one turn.
const LONGEST: u32 = 128;

/// It orders the ends of turns on all threads, since a task can move between those.
static CLOCK: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static COUNT: Cell<u32> = const { Cell::new(0) };
    /// When the count was used up.
    static ENDED: Cell<u64> = const { Cell::new(0) };
}

/// Call this for each poll that is ready.
#[inline]
pub(super) fn count() {
    COUNT.set(COUNT.get() + 1);
    if COUNT.get() == LONGEST {
        ENDED.set(CLOCK.fetch_add(1, Relaxed) + 1);
    }
}

/// An end's part in this.
#[derive(Debug, Default)]
pub(super) struct Turn {
    yielded: u64,
}

impl Turn {
    /// Whether this poll must be pending.
    #[inline]
    pub fn is_over(&mut self) -> bool {
        if COUNT.get() < LONGEST {
            return false;
        }
        if self.yielded >= ENDED.get() {
            COUNT.set(0);
            return false;
        }
        self.yielded = CLOCK.load(Relaxed);
        true
    }
}
