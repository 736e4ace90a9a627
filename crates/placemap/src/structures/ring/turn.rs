//! Making a busy task yield, so that other tasks and timers run.
//!
//! A task that waits on several rings yields only if all of them are pending at once. So the count is
//! the thread's, and once a turn is used up, each end is pending. When one of them is polled again
//! with none ready in between, the task has been back to its executor, and a new turn begins.

use std::cell::Cell;

/// The polls that may be ready in one turn.
const LONGEST: u32 = 128;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Moment {
    turn: u64,
    /// How many polls have been ready in it.
    count: u32,
}

thread_local! {
    static NOW: Cell<Moment> = const { Cell::new(Moment { turn: 0, count: 0 }) };
}

/// Call this for each poll that is ready.
#[inline]
pub(super) fn count() {
    let now = NOW.get();
    NOW.set(Moment { count: now.count + 1, ..now });
}

/// An end's part in this.
#[derive(Debug, Default)]
pub(super) struct Turn {
    /// When it was last polled, if it had to yield then.
    yielded: Option<Moment>,
}

impl Turn {
    /// Whether this poll must be pending.
    #[inline]
    pub fn is_over(&mut self) -> bool {
        let now = NOW.get();
        match self.yielded.take() {
            _ if now.count < LONGEST => {}
            Some(then) if then == now => NOW.set(Moment { turn: now.turn + 1, count: 0 }),
            // Others have had a whole turn meanwhile. Without this one poll, they would have each.
            Some(then) if then.turn != now.turn => {}
            _ => self.yielded = Some(now),
        }
        self.yielded.is_some()
    }
}
