//! When a wait does without the lock of a public object.
//!
//! A holder that has been preempted looks like one that means to keep the lock. So a wait that
//! [could get](could_be_taken) the object gives it a grace, even after its time has passed.

use super::object::Object;
use super::page::{Kind, Thread, standing};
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

/// A try takes no longer, unless the thread itself has lacked a processor or been stopped.
const LONGEST_TRY: Duration = Duration::from_millis(50);

pub struct HoldUps<const N: usize> {
    /// The wait has done without that object's lock, and has not had it since.
    is_given_up: [bool; N],
    /// For how long no look has got through. Objects may take turns to be in the way.
    length: Duration,
    last_try: Option<Duration>,
}

impl<const N: usize> HoldUps<N> {
    pub const NONE: Self = Self { is_given_up: [false; N], length: Duration::ZERO, last_try: None };

    /// Notes an obstacle at that object, and tells whether the wait goes on without it.
    pub fn is_too_long(&mut self, index: usize, now: Duration) -> bool {
        if let Some(last_try) = self.last_try.replace(now) {
            self.length += now.saturating_sub(last_try).min(LONGEST_TRY);
        }
        self.is_given_up[index] |= self.length >= sync::grace();
        self.is_given_up[index]
    }

    pub fn note_lock(&mut self, index: usize) {
        self.is_given_up[index] = false;
    }

    pub fn note_look(&mut self) {
        (self.length, self.last_try) = (Duration::ZERO, None);
    }
}
