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

/// For a lock that stays taken. It outlasts the 100 ms for which a CPU quota stops a holder, and
/// leaves time to answer a question at another object.
const LOCK_GRACE: Duration = Duration::from_millis(150);
/// It outlasts a question to a waiter that is stopped.
const QUESTION_GRACE: Duration = Duration::from_millis(300);
/// A try takes no longer, unless the thread itself has lacked a processor or been stopped.
const LONGEST_TRY: Duration = Duration::from_millis(50);

pub struct HoldUps<const N: usize> {
    /// Nothing has ended the sleep before this try. So the obstacle is one, and not a crowd's turns.
    pub was_still: bool,
    /// The time of all such tries.
    stillness: Duration,
    /// What is in the way at each object, and the `stillness` when that came.
    each: [Option<(Obstacle, Duration)>; N],
    /// For how long no look has got through. Objects and holders may take turns to be in the way.
    length: Duration,
    /// When it last met an obstacle, unless a look has got through since.
    last_met: Option<Duration>,
}

impl<const N: usize> HoldUps<N> {
    pub const NONE: Self = Self {
        was_still: false,
        stillness: Duration::ZERO,
        each: [None; N],
        length: Duration::ZERO,
        last_met: None,
    };

    /// Notes the obstacle, and tells whether it has lasted too long.
    pub fn is_too_long(&mut self, index: usize, obstacle: Obstacle, now: Duration) -> bool {
        let step = now.saturating_sub(self.last_met.replace(now).unwrap_or(now)).min(LONGEST_TRY);
        self.length += step;
        if self.was_still {
            self.stillness += step;
        }
        let same = self.each[index].filter(|&(earlier, _)| earlier == obstacle);
        let (_, since) = *self.each[index].insert(same.unwrap_or((obstacle, self.stillness)));
        let grace = match obstacle {
            Obstacle::Lock => LOCK_GRACE,
            Obstacle::Question => QUESTION_GRACE,
        };
        self.stillness - since >= grace || self.length >= sync::grace()
    }

    pub fn note_lock(&mut self, index: usize) {
        self.each[index] = None;
    }

    pub fn note_look(&mut self) {
        (self.length, self.last_met) = (Duration::ZERO, None);
    }
}
