//! Events, mutexes and semaphores.
//!
//! As on Windows, the signaller decides who wakes: it takes the object for the first waiter in its
//! queue. So no signal is lost, and nobody starves. An object that nobody waits for is one word,
//! which a call changes with no lock.
//!
//! [`page`] is the format, [`queue`] has the steps on one object, and [`signals`] and the waits in
//! [`calls`] join them.

pub mod handle;

mod calls;

mod signals;

mod hold_up;

mod queue;

pub mod object;

mod page;

mod sync;

mod ending;

#[cfg(test)]
mod model_check;

#[cfg(test)]
mod tests {
    use super::hold_up::HoldUps;
    use super::queue::Obstacle::{self, Lock, Question};
    use std::time::Duration;

    /// After how many milliseconds a wait that tries once in each `step` does without the object.
    fn grace(obstacle: Obstacle, was_still: bool, step: usize) -> Option<u64> {
        let mut hold_ups = HoldUps::<1>::NONE;
        hold_ups.was_still = was_still;
        let mut times = (0..99_000).step_by(step);
        times.find(|&time| hold_ups.is_too_long(0, obstacle, Duration::from_millis(time)))
    }

    #[test]
    fn a_lock_that_changes_hands_has_more_grace_and_so_has_a_thread_that_seldom_runs() {
        assert_eq!([grace(Lock, true, 10), grace(Question, true, 10)], [Some(150), Some(300)]);
        assert_eq!([grace(Lock, false, 10), grace(Lock, false, 1000)], [Some(400), Some(8000)]);
    }

    #[test]
    fn each_object_has_its_own_grace_and_no_turns_outlast_the_whole() {
        let mut hold_ups = HoldUps::<2>::NONE;
        hold_ups.was_still = true;
        let is_too_long = |&time: &u64| {
            let index = time as usize / 100 % 2;
            hold_ups.note_lock(1 - index);
            hold_ups.is_too_long(index, Lock, Duration::from_millis(time))
        };
        assert_eq!((0..1000).find(is_too_long), Some(400));
    }
}
