//! Holding a process at a limit: foreign mappings take up all the room that it leaves.

use crate::supervisor::{in_child, note_progress};
use crate::{kernel::*, support::*};
use libc::{MAP_ANONYMOUS, MAP_NORESERVE, MAP_PRIVATE, MAP_SHARED, PROT_NONE, PROT_READ};
use rustix::process::Resource;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    Data,
    AddressSpace,
    Mappings,
}

pub const ALL: [Limit; 3] = [Limit::Data, Limit::AddressSpace, Limit::Mappings];

/// What a limit on bytes leaves to a test before it is filled.
const ROOM: usize = 4 << 30;

fn mapping_limit() -> usize {
    number_in(&read("/proc/sys/vm/max_map_count"), "")
}

pub fn map(len: usize, prot: i32, flags: i32) -> Option<usize> {
    // SAFETY: the kernel chooses free space.
    let at = unsafe { libc::mmap(std::ptr::null_mut(), len, prot, flags | MAP_ANONYMOUS, -1, 0) };
    (at != libc::MAP_FAILED).then_some(at.addr())
}

/// The foreign mappings that hold a process at its limit.
pub struct Ballast {
    pub limit: Limit,
    /// For the mapping limit: one range, whose pages come to alternate in protection.
    stripes: std::ops::Range<usize>,
    /// The next page there that is to be set apart.
    next: usize,
}

impl Ballast {
    /// Sets the limit, and leaves room for now.
    pub fn new(limit: Limit) -> Self {
        let mut stripes = 0..0;
        match limit {
            Limit::Data => set_limit(Resource::Data, status("VmData:") + ROOM),
            Limit::AddressSpace => set_limit(Resource::As, status("VmSize:") + ROOM),
            Limit::Mappings => {
                let len = 2 * mapping_limit() * page_size();
                let start = map(len, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE).unwrap();
                stripes = start..start + len;
            }
        }
        Self { limit, next: stripes.start + page_size(), stripes }
    }

    /// Takes all the room that there is. The test's own heap cannot grow either from here on.
    pub fn fill(&mut self) {
        note_progress();
        if self.limit == Limit::Mappings {
            // SAFETY: the page is in the stripes, which hold nothing.
            let split = |page| unsafe { libc::mprotect(page as *mut _, page_size(), PROT_READ) };
            while self.next < self.stripes.end && split(self.next) == 0 {
                self.next += 2 * page_size();
            }
            // `mmap` goes a little further than `mprotect`. Shared mappings never merge.
            assert!((0..9).any(|_| map(page_size(), PROT_NONE, MAP_SHARED).is_none()));
            return;
        }
        let prot = if self.limit == Limit::Data { PROT_READ | libc::PROT_WRITE } else { PROT_NONE };
        let mut len = ROOM / 16;
        while len >= page_size() {
            let is_full = (0..32).any(|_| map(len, prot, MAP_PRIVATE | MAP_NORESERVE).is_none());
            assert!(is_full, "the limit has no effect");
            len /= 2;
        }
    }

    /// Makes room again.
    pub fn lift(self) {
        match self.limit {
            Limit::Data => set_limit(Resource::Data, hard_limit(Resource::Data)),
            Limit::AddressSpace => set_limit(Resource::As, hard_limit(Resource::As)),
            // SAFETY: the stripes hold nothing.
            Limit::Mappings => unsafe {
                check(libc::munmap(self.stripes.start as *mut _, self.stripes.len()))
            },
        }
    }
}

/// Runs `test` with each of the limits and each of the cases, in a child of its own.
pub fn at_each<T: Copy + std::fmt::Debug>(
    limits: &[Limit],
    cases: &[T],
    test: impl Fn(Ballast, T),
) {
    let mut faults = String::new();
    for &limit in limits {
        if limit == Limit::Mappings && !available("default-map-count", mapping_limit() < 1 << 17) {
            continue;
        }
        for &case in cases {
            let verdict = in_child(|| {
                test(Ballast::new(limit), case);
                Ok(())
            });
            if let Err(fault) = verdict {
                faults += &format!("\nat the limit of {limit:?}, {case:?}: {fault}");
            }
        }
    }
    assert!(faults.is_empty(), "{faults}");
}
