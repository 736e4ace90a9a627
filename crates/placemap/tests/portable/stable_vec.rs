use crate::support::*;
use placemap::StableVec;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{cell::Cell, rc::Rc};

#[test]
fn elements_never_move_and_memory_goes_back() {
    let mut numbers = StableVec::new(1 << 32).unwrap();
    numbers.push(0_u64);
    let first = numbers.as_ptr();
    numbers.extend(1..1_000_000);
    assert!(numbers.as_ptr() == first && numbers.iter().copied().eq(0..1_000_000));
    let in_a_page = page_size() / 8;
    numbers.truncate(in_a_page + 1);
    numbers.shrink_to_fit().unwrap();
    assert_eq!((numbers.capacity(), peek(first.addr() + 2 * page_size())), (2 * in_a_page, None));
    numbers.try_extend_from_slice(&[7; 1000]).unwrap();
    assert_eq!((numbers[in_a_page], numbers.pop()), (in_a_page as u64, Some(7)));
}

#[test]
fn growth_past_the_maximum_hands_the_value_back() {
    let mut words = StableVec::new(2).unwrap();
    words.extend(["a", "b"].map(String::from));
    assert_eq!(words.try_push("c".into()).unwrap_err().into_inner(), "c");
    assert_eq!(
        [code(words.try_reserve(usize::MAX)), code(StableVec::<u64>::new(usize::MAX))],
        [8; 2]
    );
    assert_eq!(words[..], ["a", "b"]);
    assert!(StableVec::new(0).unwrap().try_push(1).is_err());
}

#[test]
fn zero_sized_and_over_aligned_types_work() {
    #[repr(align(131072))]
    struct Wide(u8);
    let mut units = StableVec::new(3).unwrap();
    units.extend([(); 3]);
    assert!(units.try_push(()).is_err() && units.shrink_to_fit().is_ok() && units.len() == 3);
    let roomy = std::thread::Builder::new().stack_size(64 << 20).spawn(|| {
        let mut wide = StableVec::new(5).unwrap();
        wide.extend((0..5).map(Wide));
        assert_eq!(wide.as_ptr().addr() % align_of::<Wide>(), 0);
        assert!(wide.iter().map(|wide| wide.0).eq(0..5));
    });
    roomy.unwrap().join().unwrap();
}

/// Counts its drops. Number 3 panics when it is cloned or dropped.
struct Counted(u32, Rc<Cell<u32>>);

impl Clone for Counted {
    fn clone(&self) -> Self {
        assert_ne!(self.0, 3, "this panic is part of the test");
        Self(self.0, self.1.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.1.set(self.1.get() + 1);
        assert_ne!(self.0, 3, "this panic is part of the test");
    }
}

#[test]
fn each_element_is_dropped_once_despite_panics() {
    let drops = Rc::new(Cell::new(0));
    let mut all = StableVec::new(100).unwrap();
    all.extend((0..10).map(|number| Counted(number, drops.clone())));
    assert!(catch_unwind(AssertUnwindSafe(|| all.try_clone().map(drop))).is_err());
    assert_eq!(drops.replace(0), 3);
    assert!(catch_unwind(AssertUnwindSafe(|| all.truncate(2))).is_err());
    assert_eq!((all.len(), drops.get()), (2, 8));
    drop(all);
    assert_eq!((drops.get(), Rc::strong_count(&drops)), (10, 1));
}
