//! The slots, compiled once more over loom's atomics, which try every order of their steps.
#![allow(clippy::absurd_extreme_comparisons, reason = "the model never spins")]
#![allow(dead_code, clippy::duplicate_mod, reason = "the checks use a part of the module")]

#[path = "slots.rs"]
mod slots;

mod sync {
    pub use loom::sync::atomic::{AtomicU32, AtomicU64};
    use std::sync::atomic::Ordering::{Relaxed, SeqCst};
    use std::time::Duration;

    pub const GROUP: usize = 4;
    pub const SPINS: u32 = 0;

    /// # Safety
    /// The model never makes a value from zeros.
    pub unsafe trait Zeroed {}
    // SAFETY: nothing relies on it.
    unsafe impl Zeroed for () {}

    pub struct Table<T, const FIRST: usize>(pub Vec<T>);

    impl<T, const FIRST: usize> Table<T, FIRST> {
        pub fn get(&self, index: usize) -> Option<&T> {
            self.0.get(index)
        }

        pub fn make(&self, index: usize) -> crate::Result<&T> {
            Ok(&self.0[index])
        }
    }

    /// Patience runs out at once, which a real wait may do too.
    pub fn wait(word: &AtomicU32, expected: u32, patience: Option<Duration>) -> bool {
        pause();
        while patience.is_none() && word.load(Relaxed) == expected {
            pause();
        }
        patience.is_none()
    }

    pub fn wake_all(_: &AtomicU32) {}

    pub fn pause() {
        loom::thread::yield_now();
    }

    pub fn after_announcing() {
        loom::sync::atomic::fence(SeqCst);
    }

    pub fn this_thread() -> u64 {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        BuildHasherDefault::<DefaultHasher>::new().hash_one(loom::thread::current().id())
    }
}

use crate::model::Span;
use loom::{cell::UnsafeCell, sync::Arc, thread};
use slots::{Group, Slots, Ticket, Wait};

fn take(slots: &Slots<()>, span: Span, wait: Wait) -> Result<Ticket<'_, ()>, Span> {
    let mut losses = 0;
    loop {
        let mut ticket = slots.approach(span, wait, &mut losses)?;
        if ticket.hold(false) {
            return Ok(ticket);
        }
        losses += 1;
    }
}

#[test]
fn overlapping_holds_exclude_each_other_and_others_never_wait() {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(3), 20_000);
    builder.check(|| {
        let groups = sync::Table(vec![Group { busy: 0.into(), slots: Default::default() }]);
        let slots = Slots { groups, overflow: 0.into(), sleepers: 0.into() };
        let shared = Arc::new((slots, UnsafeCell::new(0)));
        let add = |shared: &(Slots<()>, UnsafeCell<u32>), span| {
            let _ticket = take(&shared.0, span, Wait::Always).unwrap();
            // SAFETY: loom fails the test if the access races.
            shared.1.with_mut(|count| unsafe { *count += 1 });
        };
        let other = shared.clone();
        let other = thread::spawn(move || add(&other, Span::new(0, 2)));
        add(&shared, Span::new(1, 3));
        assert!(take(&shared.0, Span::new(2, 4), Wait::Never).is_ok());
        other.join().unwrap();
    });
}
