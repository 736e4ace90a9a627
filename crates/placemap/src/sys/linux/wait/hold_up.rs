//! When a wait does without the lock of a public object.

use super::queue::Obstacle;
use super::sync::GRACE;
use std::time::Duration;

/// The times are milliseconds, which may wrap.
pub struct HoldUps<const N: usize> {
    /// What is in the way at each object, and since when.
    each: [Option<(Obstacle, u32)>; N],
    /// Since when no look has got through. Objects may take turns to be in the way.
    any: Option<u32>,
}

impl<const N: usize> HoldUps<N> {
    pub const NONE: Self = Self { each: [None; N], any: None };

    /// Notes the obstacle, and tells whether it has lasted too long.
    pub fn is_too_long(&mut self, index: usize, obstacle: Obstacle, now: u32) -> bool {
        let same = self.each[index].filter(|&(earlier, _)| earlier == obstacle);
        let (_, own) = *self.each[index].insert(same.unwrap_or((obstacle, now)));
        let age = |since| Duration::from_millis(now.wrapping_sub(since).into());
        let grace = match obstacle {
            Obstacle::Lock => GRACE,
            // That outlasts a question to a waiter that is stopped.
            Obstacle::Question => 3 * GRACE,
        };
        let any = *self.any.get_or_insert(now);
        age(own) >= grace || age(any) >= 4 * GRACE
    }

    pub fn note_lock(&mut self, index: usize) {
        self.each[index] = None;
    }

    pub fn note_look(&mut self) {
        self.any = None;
    }
}
