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
    use super::{hold_up::HoldUps, queue::Obstacle::*};

    #[test]
    fn each_object_has_its_own_grace_and_no_turns_outlast_the_whole() {
        for start in [0, u32::MAX - 150] {
            let mut hold_ups = HoldUps::<2>::NONE;
            let mut is_too_long = |(index, obstacle, time): (usize, _, u32)| {
                hold_ups.note_lock(1 - index);
                hold_ups.is_too_long(index, obstacle, start.wrapping_add(time))
            };
            assert_eq!([0, 99, 100].map(|time| is_too_long((0, Lock, time))), [false, false, true]);
            let turns = [(1, Question, 101), (1, Question, 350), (1, Lock, 351), (0, Lock, 399)];
            assert_eq!(turns.map(&mut is_too_long), [false; 4]);
            assert!(is_too_long((1, Lock, 400)));
        }
    }
}
