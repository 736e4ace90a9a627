//! The protocol, compiled once more over loom's atomics, which try every order of its steps.
//!
//! The outcomes of each run must be those of some order of whole calls in [`Model`]. A sleep never
//! times out here, so a lost wake is a deadlock.
#![allow(dead_code, clippy::duplicate_mod, reason = "the checks use a part of the modules")]

#[path = "calls.rs"]
mod calls;
#[path = "hold_up.rs"]
mod hold_up;
#[path = "obstacle.rs"]
mod obstacle;
#[path = "page.rs"]
mod page;
#[path = "queue.rs"]
mod queue;
#[path = "signals.rs"]
mod signals;

mod sync {
    pub use loom::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
    use std::sync::atomic::Ordering::{Relaxed, SeqCst};
    use std::time::Duration;

    std::thread_local! {
        /// With none, a wait does without a public object's lock at each obstacle. No other ends.
        pub static GRACE: std::cell::Cell<Duration> = const { std::cell::Cell::new(Duration::ZERO) };
    }

    pub fn grace() -> Duration {
        GRACE.get()
    }

    pub struct Blocked;

    impl Blocked {
        pub fn new() -> Self {
            Self
        }
    }

    impl Drop for Blocked {
        fn drop(&mut self) {}
    }

    /// The kernel's futexes: each sleeper's thread, and the addresses that it sleeps on.
    type Sleepers = Vec<(loom::thread::ThreadId, Vec<usize>)>;

    loom::lazy_static! {
        static ref DECISIONS: [AtomicU8; 2] = Default::default();
        static ref KERNEL: (loom::sync::Mutex<Sleepers>, loom::sync::Condvar) = Default::default();
    }

    pub fn decisions() -> &'static [AtomicU8] {
        &*DECISIONS
    }

    pub fn now() -> Duration {
        Duration::ZERO
    }

    pub fn spin_until(_: impl FnMut() -> bool) -> bool {
        loom::thread::yield_now();
        false
    }

    pub fn sleep(word: &AtomicU32, seen: u32, longest: Duration) -> bool {
        sleep_on_all([(word, seen)].into_iter(), longest);
        false
    }

    pub fn sleep_on_all<'a>(words: impl Iterator<Item = (&'a AtomicU32, u32)>, longest: Duration) {
        // That is a waiter which lacks a place, and polls.
        if longest < Duration::from_millis(10) {
            return loom::thread::yield_now();
        }
        let (words, me) = (Vec::from_iter(words), loom::thread::current().id());
        let mut sleepers = KERNEL.0.lock().unwrap();
        if words.iter().all(|(word, seen)| word.fetch_add(0, Relaxed) == *seen) {
            sleepers.push((me, words.iter().map(|it| std::ptr::from_ref(it.0).addr()).collect()));
            while sleepers.iter().any(|sleeper| sleeper.0 == me) {
                sleepers = KERNEL.1.wait(sleepers).unwrap();
            }
        }
    }

    pub fn wake_all(word: &AtomicU32) -> bool {
        let mut sleepers = KERNEL.0.lock().unwrap();
        let before = sleepers.len();
        sleepers.retain(|sleeper| !sleeper.1.contains(&std::ptr::from_ref(word).addr()));
        KERNEL.1.notify_all();
        sleepers.len() < before
    }

    pub fn if_left<T>(_: &dyn Fn(), body: impl FnOnce() -> T) -> T {
        body()
    }

    pub fn is_runnable(_: u32) -> bool {
        true
    }

    pub fn after_announcing() {
        loom::sync::atomic::fence(SeqCst);
    }
}

mod object {
    use super::page::{Header, Page, Shape, Slot, Thread};

    loom::thread_local!(pub static ME: std::cell::Cell<u64> = std::cell::Cell::new(0));

    pub struct Object {
        pub shape: Shape,
        pub depth: std::sync::atomic::AtomicU32,
        pub header: Header,
        pub slots: [Slot; 2],
        pub is_public: bool,
    }

    impl Object {
        pub fn page(&self) -> Page<'_> {
            Page { header: &self.header, slots: &self.slots }
        }

        pub fn this_thread(&self) -> Thread {
            Thread(ME.with(std::cell::Cell::get))
        }

        pub fn is_alive(&self, _: Thread, _: Thread) -> bool {
            true
        }

        pub fn is_public(&self) -> bool {
            self.is_public
        }

        pub fn has_file(&self) -> bool {
            false
        }

        pub fn is_granted_elsewhere(&self, _: &Slot) -> bool {
            false
        }

        pub fn enlarge(&self) -> bool {
            false
        }
    }
}

use page::Kind::{self, AutoEvent, ManualEvent, Mutex, Semaphore};
use signals::Signal::{self, Post, Pulse, Release, Reset, Set};
use std::collections::HashSet;
use std::{sync::Arc, time::Duration};

#[derive(Clone, Copy, Debug)]
enum Call {
    Give(usize, Signal),
    /// The objects, whether it needs all, and whether it sleeps.
    Wait(&'static [usize], bool, bool),
}
use Call::{Give, Wait};

type Programs = &'static [&'static [Call]];
/// For each thread, what each of its calls gave: an index, or 0 for a signal; `None` if it failed.
type Outcome = Vec<Vec<Option<usize>>>;
const MAXIMUM: u32 = 1;

/// Windows' rules. A free mutex counts as 1.
#[derive(Clone)]
struct Model {
    counts: Vec<(Kind, u32)>,
    queue: Vec<usize>,
    outcome: Outcome,
}

impl Model {
    fn take(&mut self, objects: &[usize], all: bool) -> Option<usize> {
        let first = objects.iter().position(|&it| self.counts[it].1 > 0)?;
        let taken = if all { objects } else { &objects[first..=first] };
        taken.iter().all(|&it| self.counts[it].1 > 0).then_some(())?;
        for &object in taken {
            self.counts[object].1 -= u32::from(self.counts[object].0 != ManualEvent);
        }
        Some(first)
    }

    fn step(&mut self, programs: Programs, thread: usize) {
        let result = match programs[thread][self.outcome[thread].len()] {
            Wait(objects, all, sleeps) => match self.take(objects, all) {
                None if sleeps => return self.queue.push(thread),
                taken => taken,
            },
            Give(object, Post(_)) if self.counts[object].1 == MAXIMUM => None,
            Give(object, signal) => {
                self.counts[object].1 = u32::from(!matches!(signal, Reset));
                for waiter in std::mem::take(&mut self.queue) {
                    let Wait(objects, all, _) = programs[waiter][self.outcome[waiter].len()] else {
                        panic!()
                    };
                    match self.take(objects, all) {
                        None => self.queue.push(waiter),
                        taken => self.outcome[waiter].push(taken),
                    }
                }
                self.counts[object].1 *= u32::from(!matches!(signal, Pulse));
                Some(0)
            }
        };
        self.outcome[thread].push(result);
    }

    /// Each outcome comes with the objects that are signalled at the end.
    fn explore(&self, programs: Programs, found: &mut HashSet<(Outcome, Vec<bool>)>) {
        let left = (0..programs.len()).filter(|&it| self.outcome[it].len() < programs[it].len());
        let ready = Vec::from_iter(left.filter(|thread| !self.queue.contains(thread)));
        if ready.is_empty() {
            assert!(self.queue.is_empty(), "the programs can hang on Windows too");
            found.insert((self.outcome.clone(), self.counts.iter().map(|it| it.1 > 0).collect()));
        }
        for thread in ready {
            let mut next = self.clone();
            next.step(programs, thread);
            next.explore(programs, found);
        }
    }
}

fn run(objects: &[object::Object], me: page::Thread, program: &[Call]) -> Vec<Option<usize>> {
    object::ME.with(|own| own.set(me.0));
    let call = |call: &Call| match *call {
        Give(object, signal) => signals::signal(&objects[object], signal).ok().map(|_| 0),
        Wait(indices, all, sleeps) => {
            let chosen = Vec::from_iter(indices.iter().map(|&index| &objects[index]));
            calls::wait(&chosen, all, (!sleeps).then_some(Duration::ZERO), None)
                .map(|woken| woken.index)
        }
    };
    program.iter().map(call).collect()
}

/// It runs the programs as threads of one process, and as a process each.
fn check(kinds: &'static [Kind], programs: Programs) {
    check_with_public(&[], kinds, programs);
}

fn check_with_public(public: &'static [Kind], kinds: &'static [Kind], programs: Programs) {
    let counts = kinds.iter().map(|&kind| (kind, u32::from(kind == Mutex))).collect();
    let mut allowed = HashSet::new();
    Model { counts, queue: vec![], outcome: vec![vec![]; programs.len()] }
        .explore(programs, &mut allowed);
    for token_step in [0, 1] {
        let (mut builder, allowed) = (loom::model::Builder::new(), allowed.clone());
        let preemptions = if programs.len() > 2 || programs.concat().len() > 4 { 1 } else { 2 };
        (builder.preemption_bound, builder.max_branches) = (Some(preemptions), 20_000);
        if std::env::var("PLACEMAP_TEST_DIVISOR").as_deref() != Ok("1") {
            (builder.max_permutations, builder.checkpoint_interval) = (Some(5000), 1000);
        }
        builder.check(move || {
            let make = |&kind| object::Object {
                shape: page::Shape { kind, maximum: MAXIMUM },
                depth: 0.into(),
                header: Default::default(),
                slots: Default::default(),
                is_public: public.contains(&kind),
            };
            let objects = Arc::new(Vec::from_iter(kinds.iter().map(make)));
            // Loom makes its statics in the first thread that asks, which others must not race.
            sync::wake_all(&objects[0].header.asked);
            sync::decisions();
            let start = |(index, &program): (usize, _)| {
                let me = page::Thread::new(1 + token_step * index as u32, 1 + index as u32);
                let objects = objects.clone();
                let thread = loom::thread::Builder::new().stack_size(1 << 15);
                thread.spawn(move || run(&objects, me, program)).unwrap()
            };
            let threads = Vec::from_iter(programs.iter().enumerate().map(start));
            let outcome = Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()));
            let is_signalled =
                |it: &object::Object| (it.page().state().value == 0) == (it.shape.kind == Mutex);
            let seen = (outcome, objects.iter().map(is_signalled).collect());
            assert!(allowed.contains(&seen), "{seen:?} is none of {allowed:?}");
        });
    }
}

const ANY: bool = false;
const ALL: bool = true;
const SLEEPS: bool = true;
const POLLS: bool = false;
const RELEASE: Signal = Release { is_abandoned: false };

#[test]
fn a_wait_for_any_takes_one_signal_and_the_earliest() {
    const SIGNALS: &[Call] = &[Give(1, Set), Give(0, Set), Wait(&[1], ANY, POLLS)];
    check(&[AutoEvent, AutoEvent], &[&[Wait(&[0, 1], ANY, SLEEPS)], &[Give(1, Set), Give(0, Set)]]);
    check(&[AutoEvent, ManualEvent], &[&[Wait(&[0, 1], ANY, SLEEPS)], SIGNALS]);
}

#[test]
fn a_pulse_and_a_quick_reset_reach_a_waiter() {
    const WAITER: &[Call] = &[Wait(&[0, 1], ANY, SLEEPS)];
    check(&[AutoEvent, ManualEvent], &[WAITER, &[Give(1, Pulse), Give(0, Set)]]);
    check(&[AutoEvent, AutoEvent], &[WAITER, &[Give(1, Set), Give(1, Reset), Give(0, Set)]]);
}

#[test]
fn a_wait_for_all_takes_its_objects_at_one_moment() {
    const APART: &[Call] = &[Give(0, Set), Give(0, Reset), Give(1, Set), Give(1, Reset)];
    check(&[ManualEvent, AutoEvent], &[&[Wait(&[0, 1], ALL, POLLS)], APART]);
    const IN_TURN: &[Call] =
        &[Give(0, Pulse), Give(1, Set), Wait(&[1], ANY, POLLS), Give(0, Set), Give(1, Set)];
    check(&[AutoEvent, AutoEvent], &[&[Wait(&[0, 1], ALL, SLEEPS)], IN_TURN]);
}

#[test]
fn a_post_to_a_sleeper_does_not_count_towards_the_maximum() {
    const POSTS: &[Call] = &[Give(0, Post(1)), Give(0, Post(1))];
    check(&[Semaphore], &[&[Wait(&[0], ANY, SLEEPS)], POSTS]);
    check(&[Semaphore, AutoEvent], &[&[Wait(&[1, 0], ANY, SLEEPS)], POSTS]);
}

#[test]
fn mutexes_that_are_wanted_in_two_orders_never_deadlock() {
    const FORWARD: &[Call] = &[Wait(&[0, 1], ALL, SLEEPS), Give(0, RELEASE), Give(1, RELEASE)];
    const BACKWARD: &[Call] = &[Wait(&[1, 0], ALL, SLEEPS), Give(0, RELEASE), Give(1, RELEASE)];
    const ONE: &[Call] = &[Wait(&[1], ANY, SLEEPS), Give(1, RELEASE)];
    check(&[Mutex, Mutex], &[FORWARD, BACKWARD]);
    check(&[Mutex, Mutex], &[FORWARD, BACKWARD, ONE]);
}

#[test]
fn two_signallers_end_one_wait_once_and_one_ends_two() {
    const WAITER: &[Call] = &[Wait(&[0, 1], ANY, SLEEPS)];
    check(&[AutoEvent, AutoEvent], &[WAITER, &[Give(0, Set)], &[Give(1, Set)]]);
    check(&[AutoEvent, ManualEvent], &[WAITER, WAITER, &[Give(0, Set), Give(1, Set)]]);
}

#[test]
fn a_wait_that_withdraws_from_a_public_object_loses_no_signal() {
    const POSTS: &[Call] = &[Give(0, Post(1)), Give(1, Set)];
    const TWICE: &[Call] = &[Wait(&[0, 1], ANY, SLEEPS), Wait(&[0, 1], ANY, SLEEPS)];
    const HOLDS: &[Call] = &[Wait(&[0], ANY, SLEEPS), Give(0, RELEASE)];
    check_with_public(&[Semaphore], &[Semaphore, AutoEvent], &[TWICE, POSTS]);
    check_with_public(
        &[AutoEvent],
        &[AutoEvent],
        &[&[Wait(&[0], ANY, SLEEPS)], &[Give(0, Reset), Give(0, Set)]],
    );
    check_with_public(&[Mutex], &[Mutex], &[HOLDS, HOLDS]);
}

#[test]
fn a_poll_that_does_without_a_public_objects_lock_gives_a_true_answer() {
    sync::GRACE.set(Duration::from_secs(1));
    const POLL: Call = Wait(&[0], ANY, POLLS);
    const POLL_ALL: Call = Wait(&[0, 1], ALL, POLLS);
    const SET_BOTH: &[Call] = &[Give(0, Set), Give(1, Set)];
    const IN_TURN: &[Call] = &[Give(0, Set), Give(0, Reset), Give(1, Set), Give(1, Reset)];
    const HOLDS: &[Call] = &[Wait(&[0], ANY, SLEEPS), Give(0, RELEASE)];
    check_with_public(
        &[AutoEvent],
        &[AutoEvent],
        &[&[Give(0, Set), POLL], &[Give(0, Pulse), POLL]],
    );
    check_with_public(
        &[AutoEvent],
        &[AutoEvent; 2],
        &[&[Wait(&[0, 1], ANY, POLLS)], SET_BOTH, &[POLL_ALL]],
    );
    check_with_public(&[AutoEvent], &[AutoEvent; 2], &[&[Give(0, Set), POLL], &[POLL_ALL]]);
    check_with_public(&[ManualEvent], &[ManualEvent; 2], &[&[POLL_ALL], IN_TURN, &[POLL_ALL]]);
    // The other thread has both locks, and then signals between two looks at the objects.
    const MIXED: &[Kind] = &[AutoEvent, ManualEvent];
    const LOCKS_AND_SETS: &[Call] = &[POLL_ALL, Give(0, Set), Give(1, Set)];
    check_with_public(MIXED, MIXED, &[LOCKS_AND_SETS, &[Wait(&[0, 1], ANY, POLLS)]]);
    check_with_public(&[Mutex], &[Mutex, AutoEvent], &[HOLDS, &[POLL_ALL]]);
}
