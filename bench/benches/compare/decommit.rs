//! `fast_decommit`, as an allocator uses it: on a block inside a committed mapping.

use crate::plain::{self, BLOCK, Mapping, PAGE, touch};
use crate::race::{race, report};
use crate::scale::in_parallel;
use placemap::{Protection::ReadWrite, Region};

const MADV_GUARD_INSTALL: i32 = 102;
const MADV_GUARD_REMOVE: i32 = 103;
/// Long blocks take the same calls in both modes, and two equal runners differ by this much.
const LEVEL: f64 = 0.95;

/// A region, and the length of the block in its middle that is used.
struct Heap {
    region: Region,
    len: usize,
}

impl Heap {
    fn new(len: usize, is_fast: bool) -> Self {
        // The same alignment gives each the same page tables to visit.
        let options = Region::options().align(2 << 20);
        let options = if is_fast { options.fast_decommit() } else { options };
        let region = options.commit(3 * len, ReadWrite).unwrap();
        (0..3).for_each(|block| touch(region.as_ptr().wrapping_add(block * len)));
        Self { region, len }
    }

    fn block(&self) -> *mut u8 {
        self.region.as_ptr().wrapping_add(self.len)
    }

    fn cycle(&mut self) {
        self.region.decommit(self.len..2 * self.len).unwrap();
        self.region.commit(self.len..2 * self.len, ReadWrite).unwrap();
        touch(self.block());
    }

    fn marker_cycle(&mut self) {
        for advice in [MADV_GUARD_INSTALL, MADV_GUARD_REMOVE] {
            // SAFETY: nothing borrows the block.
            unsafe { libc::madvise(self.block().cast(), self.len, advice) };
        }
        touch(self.block());
    }

    fn plain_cycle(&mut self) {
        let mapping = Mapping::borrow(self.block(), self.len);
        mapping.replace(self.len, None);
        mapping.protect(self.len, plain::READ_WRITE);
        touch(self.block());
    }
}

pub fn fast() {
    let heaps = |count, len, is_fast| Vec::from_iter((0..count).map(|_| Heap::new(len, is_fast)));
    for (threads, who) in [(1, "one thread"), (2, "two threads")] {
        let runners = [
            in_parallel(heaps(threads, BLOCK, true), Heap::cycle),
            in_parallel(heaps(threads, BLOCK, false), Heap::plain_cycle),
            in_parallel(heaps(threads, BLOCK, false), Heap::marker_cycle),
        ];
        let [ours, theirs, markers] = race(51, 4000, runners);
        let job = format!("Fast decommit, commit, touch of 64 KiB, {who}");
        report(&job, ours, "system calls", theirs, 1.0 / 0.65);
        report(&job, ours, "bare guard markers", markers, None);
    }
    for len in [PAGE, 128 << 10, 256 << 10, 512 << 10, 1 << 20, 2 << 20, 32 << 20] {
        let runners = [true, false].map(|is_fast| in_parallel(heaps(1, len, is_fast), Heap::cycle));
        let [ours, usual] = race(51, 1000, runners);
        let job = format!("Fast decommit, commit, touch of {} KiB", len >> 10);
        report(&job, ours, "the default mode", usual, LEVEL);
    }
}
