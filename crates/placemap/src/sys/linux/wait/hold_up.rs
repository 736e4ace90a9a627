//! When a wait does without the lock of a public object.
//!
//! A holder that has been preempted looks like one that means to keep the lock. So a wait that
//! [could get](could_be_taken) the object gives it a grace, even after its time has passed.

use super::object::Object;
use super::obstacle::Obstacle;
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

/// For a lock that stays taken. It outlasts the 100 ms for which a CPU quota stops a holder.
const LOCK_GRACE: Duration = Duration::from_millis(150);
/// It outlasts a question to a waiter that is stopped.
const QUESTION_GRACE: Duration = Duration::from_millis(300);
/// For all the obstacles of one object. It leaves a rest of the whole grace to any that is busy then.
const OBJECT_GRACE: Duration = Duration::from_millis(350);
/// For all obstacles together, once a private object has asked this waiter. Nobody else can keep
/// the answer until the asker's patience ends.
const GRACE_WHILE_ASKED: Duration = Duration::from_millis(200);
/// A try takes no longer, unless the thread itself has lacked a processor or been stopped.
const LONGEST_TRY: Duration = Duration::from_millis(50);

/// What lies between a wait and one object's lock.
#[derive(Clone, Copy)]
enum Way {
    Clear,
    Blocked {
        obstacle: Obstacle,
        /// The `stillness` when that came or last stirred.
        since: Duration,
        /// The `length` when the first obstacle came.
        first_met: Duration,
    },
    /// Until it next has the lock.
    GivenUp,
}

/// An obstacle at the object of that index.
#[derive(Clone, Copy)]
pub struct Meeting {
    pub index: usize,
    pub obstacle: Obstacle,
}

pub struct HoldUps<const N: usize> {
    each: [Way; N],
    /// The obstacle that this try has met, and that came last. The wait outwaits that one, so an
    /// object that is merely busy does not gather another's stillness.
    youngest: Option<(Meeting, Duration)>,
    /// Nothing has ended the sleep before this try. So the obstacle is one, and not a crowd's turns.
    was_still: bool,
    /// The time of all such tries.
    stillness: Duration,
    /// For how long no look has got through. Objects and holders may take turns to be in the way.
    length: Duration,
    /// When it last met an obstacle, unless a look has got through or paused since.
    last_met: Option<Duration>,
}

impl<const N: usize> HoldUps<N> {
    pub const NONE: Self = Self {
        each: [Way::Clear; N],
        youngest: None,
        was_still: false,
        stillness: Duration::ZERO,
        length: Duration::ZERO,
        last_met: None,
    };

    pub fn start_try(&mut self, was_still: bool) {
        self.was_still = was_still;
        if let Some((outwaited, _)) = self.youngest.take().filter(|_| !was_still)
            && let Way::Blocked { since, .. } = &mut self.each[outwaited.index]
        {
            *since = self.stillness;
        }
    }

    pub fn was_still(&self) -> bool {
        self.was_still
    }

    pub fn youngest(&self) -> Option<Meeting> {
        self.youngest.map(|(meeting, _)| meeting)
    }

    /// Counts the time until now, and none until the next obstacle at a public object.
    pub fn pause(&mut self, now: Duration) {
        let step = now.saturating_sub(self.last_met.take().unwrap_or(now)).min(LONGEST_TRY);
        self.length += step;
        if self.was_still {
            self.stillness += step;
        }
    }

    /// Notes the obstacle, and tells whether it has lasted too long.
    pub fn is_too_long(&mut self, met: Meeting, is_asked: bool, now: Duration) -> bool {
        self.pause(now);
        self.last_met = Some(now);
        let (since, first_met) = match self.each[met.index] {
            Way::GivenUp => return true,
            Way::Blocked { obstacle, since, first_met } => {
                (if obstacle == met.obstacle { since } else { self.stillness }, first_met)
            }
            Way::Clear => (self.stillness, self.length),
        };
        let own_grace = match met.obstacle {
            Obstacle::Lock => LOCK_GRACE,
            Obstacle::Question => QUESTION_GRACE,
        };
        if self.stillness - since >= own_grace
            || self.length.saturating_sub(first_met) >= OBJECT_GRACE
            || self.length >= sync::grace()
            || is_asked && self.length >= GRACE_WHILE_ASKED
        {
            self.each[met.index] = Way::GivenUp;
            return true;
        }
        self.each[met.index] = Way::Blocked { obstacle: met.obstacle, since, first_met };
        if self.youngest.is_none_or(|(_, other)| other < since) {
            self.youngest = Some((met, since));
        }
        false
    }

    pub fn note_lock(&mut self, index: usize) {
        self.each[index] = Way::Clear;
    }

    pub fn note_look(&mut self) {
        (self.youngest, self.length, self.last_met) = (None, Duration::ZERO, None);
    }
}
