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
    use std::time::Duration;

    /// At which of those times, in milliseconds, two objects that take turns are first done without.
    fn end_of_grace(hold_ups: &mut HoldUps<2>, times: impl Iterator<Item = u64>) -> Option<u64> {
        let is_end = |&(try_number, time): &(usize, u64)| {
            hold_ups.note_lock(1 - try_number % 2);
            hold_ups.is_too_long(try_number % 2, Duration::from_millis(time))
        };
        times.enumerate().find(is_end).map(|(_, time)| time)
    }

    #[test]
    fn objects_share_one_grace_and_only_the_last_stays_given_up() {
        let mut hold_ups = HoldUps::NONE;
        assert_eq!(end_of_grace(&mut hold_ups, (0..1000).step_by(20)), Some(400));
        hold_ups.note_look();
        let is_too_long = |index| hold_ups.is_too_long(index, Duration::from_secs(9));
        assert_eq!([0, 1].map(is_too_long), [true, false]);
    }

    #[test]
    fn a_thread_that_seldom_runs_has_eight_more_tries() {
        assert_eq!(end_of_grace(&mut { HoldUps::NONE }, (0..99_000).step_by(1000)), Some(8000));
    }
}
