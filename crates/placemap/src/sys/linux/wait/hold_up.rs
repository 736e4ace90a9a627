//! When a wait does without the lock of a public object.
//!
//! A holder that has been preempted looks like one that means to keep the lock. So a wait that
//! [could get](could_be_taken) the object gives it a grace, even after its time has passed.

use super::object::Object;
use super::page::{Kind, Thread, standing};
use super::queue::Obstacle;
use super::sync;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

/// Whether this thread might get the object if it had the lock. If not, a timeout is a true answer.
pub fn could_be_taken(object: &Object) -> bool {
    let (page, me) = (object.page(), object.this_thread());
    let is_being_returned = page.used_slots().iter().any(|slot| {
        matches!(slot.standing.load(Acquire), standing::RETURNED | standing::RETURNED_ABANDONED)
    });
    let state = page.state();
    is_being_returned
        // That waiter may have left.
        || state.taken_for.is_some()
        || object.shape.take(state, me).is_some()
        || object.shape.kind == Kind::Mutex && !object.is_alive(Thread(state.value), me)
}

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
            Obstacle::Lock => sync::grace(),
            // That outlasts a question to a waiter that is stopped.
            Obstacle::Question => 3 * sync::grace(),
        };
        let any = *self.any.get_or_insert(now);
        age(own) >= grace || age(any) >= 4 * sync::grace()
    }

    pub fn note_lock(&mut self, index: usize) {
        self.each[index] = None;
    }

    pub fn note_look(&mut self) {
        self.any = None;
    }
}
