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

mod obstacle;

mod queue;

pub mod object;

mod page;

mod sync;

mod ending;

#[cfg(test)]
mod model_check;

#[cfg(test)]
mod tests {
    use super::hold_up::{HoldUps, Meeting};
    use super::obstacle::Obstacle::{self, Lock, Question};
    use std::time::Duration;

    /// A wait that meets the same obstacle at each try.
    #[derive(Clone, Copy)]
    struct Tries {
        obstacle: Obstacle,
        are_still: bool,
        is_asked: bool,
        milliseconds_apart: usize,
    }

    const AT_A_KEPT_LOCK: Tries =
        Tries { obstacle: Lock, are_still: true, is_asked: false, milliseconds_apart: 10 };

    /// After how many milliseconds it does without the object.
    fn grace(tries: Tries) -> Option<u64> {
        let (mut hold_ups, met) =
            (HoldUps::<1>::NONE, Meeting { index: 0, obstacle: tries.obstacle });
        (0..99_000).step_by(tries.milliseconds_apart).find(|&time| {
            hold_ups.start_try(tries.are_still);
            hold_ups.is_too_long(met, tries.is_asked, Duration::from_millis(time))
        })
    }

    fn meet(hold_ups: &mut HoldUps<2>, index: usize, time: u64) -> bool {
        hold_ups.is_too_long(Meeting { index, obstacle: Lock }, false, Duration::from_millis(time))
    }

    #[test]
    fn a_lock_that_changes_hands_has_more_grace_and_so_has_a_thread_that_seldom_runs() {
        let in_a_crowd = Tries { are_still: false, ..AT_A_KEPT_LOCK };
        assert_eq!(grace(AT_A_KEPT_LOCK), Some(150));
        assert_eq!(grace(Tries { obstacle: Question, ..AT_A_KEPT_LOCK }), Some(300));
        assert_eq!(grace(in_a_crowd), Some(350));
        assert_eq!(grace(Tries { is_asked: true, ..in_a_crowd }), Some(200));
        assert_eq!(grace(Tries { milliseconds_apart: 1000, ..in_a_crowd }), Some(7000));
    }

    #[test]
    fn no_turns_outlast_the_whole_grace_and_an_object_stays_given_up() {
        let mut hold_ups = HoldUps::NONE;
        let is_too_long = |&time: &u64| {
            let index = time as usize / 100 % 2;
            hold_ups.start_try(true);
            hold_ups.note_lock(1 - index);
            meet(&mut hold_ups, index, time)
        };
        assert_eq!((0..1000).find(is_too_long), Some(400));
        hold_ups.note_look();
        assert_eq!([0, 1].map(|index| meet(&mut hold_ups, index, 401)), [true, false]);
    }

    #[test]
    fn an_object_that_uses_its_whole_grace_leaves_some_for_the_others() {
        let mut hold_ups = HoldUps::NONE;
        let mut try_first = |time| {
            hold_ups.start_try(false);
            meet(&mut hold_ups, 0, time)
        };
        let end = (0..1000).find(|&time| try_first(time)).unwrap();
        assert_eq!((end..1000).find(|&time| meet(&mut hold_ups, 1, time)), Some(end + 50));
    }

    #[test]
    fn the_time_at_a_private_objects_obstacle_takes_no_grace_from_a_public_one() {
        let mut hold_ups = HoldUps::NONE;
        for time in (0..2000).step_by(20) {
            assert!(!meet(&mut hold_ups, 0, time), "after {time} ms");
            hold_ups.pause(Duration::from_millis(time + 1));
        }
    }

    #[test]
    fn an_object_that_stirs_gathers_none_of_anothers_stillness() {
        let mut hold_ups = HoldUps::NONE;
        meet(&mut hold_ups, 0, 0);
        for time in (20..360).step_by(20) {
            hold_ups.start_try(true);
            meet(&mut hold_ups, 0, time);
            assert!(!meet(&mut hold_ups, 1, time), "after {time} ms");
            assert_eq!(hold_ups.youngest().map(|met| met.index), Some(1));
            hold_ups.start_try(false);
            assert_eq!(meet(&mut hold_ups, 0, time), time >= 150);
        }
    }
}
