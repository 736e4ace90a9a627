//! Making a busy task yield, so that other tasks and timers run.
//!
//! A task that waits on several rings yields only if all of them are pending at once. So the count is
//! the thread's, and once a turn is used up, each end is pending. When one of them has been so twice
//! with none ready in between, the task has been back to its executor, and a new turn begins.

use std::cell::Cell;

/// The polls that may be ready in one turn.
const LONGEST: u32 = 128;
/// A combinator such as `FuturesUnordered` polls a future that has woken itself once more at once.
const YIELDS: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Moment {
    turn: u64,
    /// How many polls have been ready in it.
    count: u32,
}

thread_local! {
    #[allow(clippy::missing_const_for_thread_local, reason = "for MinGW it overlooks the `const`")]
    static NOW: Cell<Moment> = const { Cell::new(Moment { turn: 0, count: 0 }) };
}

/// An end's part in this. Each `total` is the count of bytes that it has handed over.
#[derive(Debug, Default)]
pub(super) struct Turn {
    /// When it was last polled, if it had to yield then, and how often it has at that moment.
    yielded: Option<(Moment, u32)>,
    /// The total before its last poll that was ready. It does not yield until it has been used, or a
    /// task that needs several ends at once would never find them all ready.
    ready_at: Option<u64>,
}

impl Turn {
    /// Whether this poll must be pending.
    #[inline]
    pub fn is_over(&mut self, total: u64) -> bool {
        let now = NOW.get();
        match self.yielded.take() {
            _ if now.count < LONGEST || self.ready_at == Some(total) => {}
            Some((then, YIELDS)) if then == now => NOW.set(Moment { turn: now.turn + 1, count: 0 }),
            Some((then, times)) if then == now => self.yielded = Some((now, times + 1)),
            // Others have had a whole turn meanwhile. Without this one poll, they would have each.
            Some((then, _)) if then.turn != now.turn => {}
            _ => self.yielded = Some((now, 1)),
        }
        self.yielded.is_some()
    }

    /// Call this for each poll that is ready, with the total before it.
    #[inline]
    pub fn count(&mut self, total: u64) {
        if self.ready_at.replace(total) != Some(total) {
            let now = NOW.get();
            NOW.set(Moment { count: now.count + 1, ..now });
        }
    }
}
