//! When a wait does without the lock of a public object.

use super::queue::{Obstacle, milliseconds};
use super::sync::GRACE;
use std::time::Duration;

/// The times are milliseconds, which may wrap.
pub struct HoldUps<const N: usize> {
    /// Since when each object has been in the way.
    each: [Option<u32>; N],
    /// Since when no look has got through. Objects may take turns to be in the way.
    any: Option<u32>,
}

impl<const N: usize> HoldUps<N> {
    pub const NONE: Self = Self { each: [None; N], any: None };

    /// Notes the obstacle, and tells whether it has lasted too long.
    pub fn is_too_long(&mut self, index: usize, obstacle: Obstacle) -> bool {
        let now = milliseconds();
        let age = |since: &mut Option<u32>| {
            Duration::from_millis(now.wrapping_sub(*since.get_or_insert(now)).into())
        };
        let grace = match obstacle {
            Obstacle::Lock => GRACE,
            // That outlasts a question to a waiter that is stopped.
            Obstacle::Question => 3 * GRACE,
        };
        let [own, any] = [age(&mut self.each[index]), age(&mut self.any)];
        own >= grace || any >= 4 * GRACE
    }

    pub fn note_lock(&mut self, index: usize) {
        self.each[index] = None;
    }

    pub fn note_look(&mut self) {
        self.any = None;
    }
}
