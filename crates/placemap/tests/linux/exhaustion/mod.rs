//! A process that can get nothing more from the kernel can still use its memory, and give it back.
//!
//! The ballast is filled again after each step. So no step lives on what the one before has freed.

mod ballast;
mod closed;
mod rivals;
mod room;
mod views;

use self::ballast::{ALL, Ballast, Limit, at_each, map};
use crate::stepping::stepper::{self, Next, Stop};
use crate::supervisor::in_child;
use crate::{kernel::*, support::*, waiting::wait_until};
use libc::{MAP_NORESERVE, MAP_PRIVATE, PROT_NONE, PROT_READ};
use placemap::raw::{self, AllocationKind, AllocationRequest, ViewRequest};
use placemap::{Protection::*, Region, Result, Section, SectionKind, State};
use rustix::process::Resource;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

/// Where the pages lie that a test uses.
#[derive(Clone, Copy, Debug)]
enum Scatter {
    /// Every other page.
    Close,
    /// So far apart that their records have little to share.
    Wide,
}

const SCATTERS: [Scatter; 2] = [Scatter::Close, Scatter::Wide];

impl Scatter {
    fn stride(self) -> usize {
        match self {
            Self::Close => 2 * page_size(),
            Self::Wide => (256 << 10) + page_size(),
        }
    }

    fn count(self) -> usize {
        let full = match self {
            Self::Close => 8000,
            Self::Wide => 2000,
        };
        // A divisor above the usual one is for an emulator.
        rounds(10 * full).min(full) as usize
    }

    fn allocate(self, kind: AllocationKind, is_watched: bool) -> Pages {
        let mut request = AllocationRequest::new(kind, self.count() * self.stride(), ReadWrite);
        request.write_watch = is_watched;
        // SAFETY: it replaces nothing.
        let base = unsafe { raw::allocate(&request) }.unwrap().address;
        avoid_huge_pages(base, request.len);
        Pages { base, len: request.len, stride: self.stride() }
    }
}

/// Scattered pages of one allocation.
struct Pages {
    base: usize,
    len: usize,
    stride: usize,
}

impl Pages {
    fn iter(&self) -> impl Iterator<Item = usize> + use<> {
        (self.base..self.base + self.len).step_by(self.stride)
    }
}

/// A plain store, whose fault would end the process.
fn store(page: usize, byte: u8) {
    // SAFETY: the callers have committed the page as writable, and nothing borrows it.
    unsafe { (page as *mut u8).write_volatile(byte) }
}

fn state(page: usize) -> State {
    raw::query(page).unwrap().state
}

#[test]
fn a_store_to_a_committed_page_works_at_any_limit() {
    let test = |mut ballast: Ballast, ()| {
        let (whole, mut part) = (Region::new(BLOCK).unwrap(), Region::reserve(BLOCK).unwrap());
        part.commit(..page_size(), ReadOnly).unwrap();
        part.protect(..page_size(), ReadWrite).unwrap();
        let section = Section::new(BLOCK as u64).unwrap();
        let shared = section.view().map().unwrap();
        // SAFETY: it replaces nothing.
        let copying = unsafe { raw::map(&section, &ViewRequest::new(WriteCopy)) }.unwrap().address;
        let section = Section::options().kind(SectionKind::Reserved).create(BLOCK as u64).unwrap();
        let mut reserved = section.view().map().unwrap();
        reserved.commit(..page_size(), ReadWrite).unwrap();
        let owners = [whole.as_ptr(), part.as_ptr(), shared.as_ptr(), reserved.as_ptr()];
        let pages = [&owners.map(<*mut u8>::addr)[..], &[copying]].concat();
        for (&page, byte) in pages.iter().zip(1..) {
            ballast.fill();
            store(page, byte);
        }
        ballast.lift();
        assert_eq!(Vec::from_iter(pages.into_iter().map(peek)), [1, 2, 3, 4, 5].map(Some));
    };
    isolated(|| at_each(&ALL, &[()], test));
}

fn store_to_watched_pages(mut ballast: Ballast, scatter: Scatter) {
    let pages = scatter.allocate(AllocationKind::Committed, true);
    for page in pages.iter() {
        ballast.fill();
        store(page, 1);
    }
    // A reset may fail here, but what it does arm must open again.
    ballast.fill();
    _ = raw::written(pages.base, pages.len, true, usize::MAX, drop);
    for page in pages.iter() {
        ballast.fill();
        store(page, 2);
    }
    ballast.lift();
    let mut written = Vec::new();
    raw::written(pages.base, pages.len, false, usize::MAX, |range| written.push(range)).unwrap();
    for page in pages.iter() {
        let range = written.get(written.partition_point(|range| range.end <= page));
        assert!(range.is_some_and(|range| range.contains(&page)), "the watch has lost a write");
        assert_eq!(peek(page), Some(2));
    }
}

#[test]
fn a_store_to_a_page_that_the_kernel_watches_works_at_any_limit() {
    if available("userfaultfd", placemap::mechanisms().write_watch_sees_system_calls) {
        isolated(|| at_each(&ALL, &SCATTERS, store_to_watched_pages));
    }
}

#[test]
fn a_store_to_a_page_watched_by_faults_works_at_any_limit() {
    isolated(|| {
        forbid(libc::SYS_userfaultfd);
        at_each(&ALL, &SCATTERS, store_to_watched_pages);
    });
}

fn decommit_each(mut ballast: Ballast, pages: &Pages) {
    pages.iter().for_each(|page| store(page, 7));
    for (index, page) in pages.iter().enumerate() {
        ballast.fill();
        // SAFETY: nothing borrows the page.
        if let Err(error) = unsafe { raw::decommit(page, page_size()) } {
            ballast.lift();
            panic!("decommit {index} fails: {error}");
        }
    }
    ballast.lift();
    for page in pages.iter() {
        assert_eq!((state(page), peek(page)), (State::Reserved, None));
    }
}

/// Each hole splits a mapping, so at the mapping limit it would need more of the kernel.
fn punch_holes(is_watched: bool) {
    at_each(&[Limit::Data, Limit::AddressSpace], &SCATTERS, |ballast, scatter| {
        let pages = scatter.allocate(AllocationKind::Committed, is_watched);
        decommit_each(ballast, &pages);
        for next in pages.iter().map(|page| page + page_size()) {
            assert_eq!((state(next), peek(next)), (State::Committed, Some(0)));
        }
    });
}

#[test]
fn thousands_of_scattered_decommits_work_at_a_limit_on_bytes() {
    isolated(|| punch_holes(false));
}

#[test]
fn pages_that_were_committed_at_the_limit_on_address_space_can_be_decommitted() {
    isolated(|| {
        at_each(&[Limit::AddressSpace], &[Scatter::Wide], |mut ballast, scatter| {
            let pages = scatter.allocate(AllocationKind::Reserved, false);
            ballast.fill();
            // SAFETY: the pages only gain access.
            unsafe { raw::commit(pages.base, pages.len, ReadWrite.into()) }.unwrap();
            decommit_each(ballast, &pages);
        });
    });
}

#[test]
fn many_small_reservations_can_be_committed_and_decommitted_at_a_limit_on_bytes() {
    const LEN: usize = 15 << 20;
    isolated(|| {
        at_each(&[Limit::Data, Limit::AddressSpace], &[()], |mut ballast, ()| {
            let mut regions = Vec::from_iter((0..32).map(|_| Region::reserve(LEN).unwrap()));
            if ballast.limit == Limit::AddressSpace {
                ballast.fill();
            }
            regions.iter_mut().for_each(|region| region.commit(.., ReadOnly).unwrap());
            ballast.fill();
            let mut holes = 0;
            for region in &mut regions {
                let offsets = (page_size()..LEN).step_by(BLOCK);
                holes +=
                    offsets.filter(|&at| region.decommit(at..at + page_size()).is_ok()).count();
            }
            ballast.lift();
            assert_eq!(holes, regions.len() * (page_size()..LEN).step_by(BLOCK).len());
        });
    });
}

#[test]
fn a_decommit_returns_the_quota_for_locks_when_that_is_used_up() {
    isolated(|| {
        const QUOTA: usize = 1 << 20;
        set_limit(Resource::Memlock, QUOTA);
        if is_root() {
            become_user(4242);
        }
        // SAFETY: locking changes no contents.
        check(unsafe { libc::mlockall(libc::MCL_FUTURE) });
        let mut region = Region::reserve(64 * QUOTA).unwrap();
        for at in (0..2 * QUOTA).step_by(page_size()) {
            region.commit(at..=at, ReadWrite).unwrap();
        }
        region.decommit(..).unwrap();
        assert!(status("VmLck:") < QUOTA / 2);
    });
}

#[test]
fn locked_memory_can_be_given_back_when_the_quota_for_locks_is_used_up() {
    isolated(|| {
        set_limit(Resource::Memlock, 2 << 20);
        if is_root() {
            become_user(4242);
        }
        let place = || placemap::Placeholder::reserve(BLOCK).unwrap();
        let (section, places) = (Section::new(BLOCK as u64).unwrap(), [place(), place()]);
        let [first, second] = places;
        // SAFETY: locking changes no contents.
        check(unsafe { libc::mlockall(libc::MCL_FUTURE) });
        let (view, mut region) =
            (section.view().replace(first).unwrap(), Region::new(BLOCK).unwrap());
        let mut replaced = Region::options().replace(second).unwrap();
        replaced.commit(.., ReadWrite).and_then(|()| replaced.lock(..)).unwrap();
        region.lock(..1).unwrap();
        let fill = || while map(page_size(), PROT_NONE, MAP_PRIVATE).is_some() {};
        fill();
        let decommitted = code(region.decommit(..));
        fill();
        let unmapped = view.into_placeholder();
        fill();
        let freed = replaced.into_placeholder();
        assert_eq!((decommitted, unmapped.is_ok(), freed.is_ok()), (0, true, true));
    });
}

#[test]
fn scattered_decommits_of_watched_pages_work_at_a_limit_on_bytes() {
    isolated(|| {
        punch_holes(true);
        forbid(libc::SYS_userfaultfd);
        punch_holes(true);
    });
}

#[test]
fn thousands_of_lone_pages_can_be_decommitted_at_any_limit() {
    let test = |ballast, scatter: Scatter| {
        let mut pages = scatter.allocate(AllocationKind::Reserved, false);
        // With more runs, guard markers could join the pages into one mapping.
        pages.len = pages.len.min(2000 * pages.stride);
        // The first page could share a mapping with whatever lies below.
        (pages.base, pages.len) = (pages.base + pages.stride, pages.len - pages.stride);
        for page in pages.iter() {
            // SAFETY: the page only gains access.
            unsafe { raw::commit(page, page_size(), ReadWrite.into()) }.unwrap();
        }
        decommit_each(ballast, &pages);
    };
    isolated(|| at_each(&ALL, &SCATTERS, test));
}

/// It leaves a gap before the next block, so that no release splits a mapping.
fn lone_len() -> usize {
    BLOCK + 2 * page_size()
}

/// Makes one of five kinds of allocation, and gives its address and the call that frees it.
fn lone_allocation(index: usize, section: &Section) -> (usize, unsafe fn(usize) -> Result<()>) {
    let request = |kind, protection| AllocationRequest::new(kind, lone_len(), protection);
    let mut request = match index % 5 {
        0 => {
            // SAFETY: it replaces nothing.
            let view = unsafe { raw::map(section, &ViewRequest::new(ReadWrite)) }.unwrap();
            return (view.address, raw::unmap);
        }
        1 => request(AllocationKind::Placeholder, NoAccess),
        2 => request(AllocationKind::Reserved, ReadWrite),
        _ => request(AllocationKind::Committed, ReadWrite),
    };
    request.write_watch = index % 5 == 4;
    // SAFETY: it replaces nothing, and nothing borrows the new pages.
    unsafe {
        let base = raw::allocate(&request).unwrap().address;
        if request.kind == AllocationKind::Reserved {
            raw::commit(base + page_size(), page_size(), ReadWrite.into()).unwrap();
        }
        (base, raw::release)
    }
}

#[test]
fn thousands_of_allocations_can_be_released_at_any_limit() {
    let test = |mut ballast: Ballast, ()| {
        let section = Section::new(lone_len() as u64).unwrap();
        let charge = placemap::os::memory_status().committed;
        let count = rounds(30_000).min(3000) as usize;
        let mut all = Vec::from_iter((0..count).map(|index| lone_allocation(index, &section)));
        fastrand::Rng::with_seed(1).shuffle(&mut all);
        for (index, &(base, free)) in all.iter().enumerate() {
            ballast.fill();
            // SAFETY: nothing uses the allocation.
            if let Err(error) = unsafe { free(base) } {
                ballast.lift();
                panic!("release {index} fails: {error}");
            }
            assert!(!is_mapped(base));
        }
        ballast.lift();
        assert_eq!(placemap::os::memory_status().committed, charge);
    };
    isolated(|| at_each(&ALL, &[()], test));
}

#[test]
fn a_query_works_while_stopped_calls_have_every_slot_and_no_more_can_be_had() {
    /// More than the slots that need no memory.
    const THREADS: usize = 600;
    static INSIDE: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn stay(_: i32) {
        INSIDE.fetch_add(1, SeqCst);
        loop {
            std::thread::sleep(Duration::from_secs(1000));
        }
    }
    let test = |mut ballast: Ballast, ()| {
        // SAFETY: the handler only counts and sleeps.
        unsafe { libc::signal(libc::SIGSYS, stay as *const () as usize) };
        let start = Arc::new(Barrier::new(THREADS + 1));
        let spawn = |_| {
            let (mut region, start) = (Region::new(BLOCK).unwrap(), start.clone());
            std::thread::Builder::new().stack_size(2 * BLOCK).spawn(move || {
                filter(libc::SYS_mprotect, libc::SECCOMP_RET_TRAP);
                start.wait();
                start.wait();
                region.protect(.., ExecuteReadWrite)
            })
        };
        if !available("many-threads", (0..THREADS).map(spawn).all(|thread| thread.is_ok())) {
            return;
        }
        start.wait();
        ballast.fill();
        start.wait();
        // Those that find no slot are stopped while they try to make one.
        wait_until("the calls never begin", || INSIDE.load(SeqCst) == THREADS);
        assert_eq!(state((&raw const start).addr()), State::Committed);
    };
    isolated(|| at_each(&[Limit::Data, Limit::AddressSpace], &[()], test));
}

/// The trip gives up the mappings that the library keeps in reserve, and takes them again.
#[test]
fn a_child_that_is_forked_amid_a_guard_trip_at_the_mapping_limit_can_trip_another() {
    let test = |mut ballast: Ballast, ()| {
        let guard = raw::PageProtection::from(ReadWrite).guarded().unwrap();
        let request = AllocationRequest::new(AllocationKind::Committed, 8 * page_size(), guard);
        // SAFETY: it replaces nothing.
        let base = unsafe { raw::allocate(&request) }.unwrap().address;
        let [own, childs] = [2, 5].map(|page| base + page * page_size());
        let (turn, is_done) = (Barrier::new(2), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                // Its first use of the heap takes mappings.
                assert!(role().is_some());
                ballast.fill();
                turn.wait();
                loop {
                    turn.wait();
                    if is_done.load(SeqCst) {
                        return;
                    }
                    Forked::run(|| {
                        ballast.fill();
                        assert_eq!([poke(childs, 1), poke(childs, 1)], [false, true]);
                    })
                    .succeeds();
                    turn.wait();
                }
            });
            turn.wait();
            let fork_at_calls = |stop: Stop| {
                if stop.is_by_system_call {
                    turn.wait();
                    turn.wait();
                }
                Next::Step
            };
            let tripped = stepper::step(|| placemap::os::probe(own, 1, true), fork_at_calls);
            assert_eq!(kind(tripped), placemap::ErrorKind::GuardPage);
            is_done.store(true, SeqCst);
            turn.wait();
        });
    };
    isolated(|| {
        if stepper::is_available() {
            at_each(&[Limit::Mappings], &[()], test);
        }
    });
}
