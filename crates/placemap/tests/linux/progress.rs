//! No call waits for ever, or for a thread that it has nothing to do with.
//!
//! Each test runs in a supervised child, which ends at the first panic whatever its threads do.

use crate::stepping::stepper;
use crate::stepping::stopped::{Stopped, sample_stops};
use crate::supervisor::{in_child, note_progress};
use crate::waiting::{Worker, wait_until};
use crate::{kernel::*, support::*};
use placemap::raw::{self, AllocationKind, AllocationRequest, PageProtection};
use placemap::{ErrorKind, Protection::*, Result, Section, SectionKind, State};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

/// It gets an address.
type Call = fn(usize);

fn supervised(test: impl FnOnce()) {
    let verdict = in_child(|| {
        test();
        Ok(())
    });
    verdict.unwrap_or_else(|fault| panic!("{fault}"));
}

fn with_stepping(test: impl FnOnce()) {
    isolated(|| {
        if stepper::is_available() {
            supervised(test);
        }
    });
}

/// Runs `test` with the watch that the machine offers, and then with the one that works by faults.
fn with_each_watch(test: fn()) {
    supervised(test);
    forbid(libc::SYS_userfaultfd);
    supervised(test);
}

/// A new allocation, at `address` unless that is 0.
fn allocate(kind: AllocationKind, address: usize, len: usize, is_watched: bool) -> Result<usize> {
    let mut request = AllocationRequest::new(kind, len, ReadWrite);
    (request.placement.address, request.write_watch) = (address, is_watched);
    // SAFETY: it replaces nothing.
    unsafe { raw::allocate(&request) }.map(|mapping| mapping.address)
}

fn block(kind: AllocationKind) -> usize {
    allocate(kind, 0, BLOCK, false).unwrap()
}

fn watched_block() -> usize {
    allocate(AllocationKind::Committed, 0, BLOCK, true).unwrap()
}

fn release(address: usize) {
    // SAFETY: each test releases only its own allocations, and borrows none.
    unsafe { raw::release(address) }.unwrap();
}

fn protect(page: usize, protection: impl Into<PageProtection>) -> Result<()> {
    // SAFETY: no test borrows its pages.
    unsafe { raw::protect(page, page_size(), protection.into()) }.map(drop)
}

fn guard() -> PageProtection {
    PageProtection::from(ReadWrite).guarded().unwrap()
}

fn flip(page: usize, protection: impl Into<PageProtection>) {
    protect(page, protection).and_then(|()| protect(page, ReadWrite)).unwrap();
}

fn recommit(page: usize) {
    // SAFETY: no test borrows its pages.
    unsafe {
        raw::decommit(page, page_size()).unwrap();
        raw::commit(page, page_size(), ReadWrite.into()).unwrap();
    }
}

fn store(page: usize, value: usize) {
    // SAFETY: the callers keep the page writable, and access it only atomically.
    unsafe { AtomicUsize::from_ptr(page as *mut _) }.store(value, SeqCst);
}

/// Whether the watch has the page as written. It resets the page.
fn take_written(page: usize) -> bool {
    let mut is_written = false;
    raw::written(page, page_size(), true, 1, |_| is_written = true).unwrap();
    is_written
}

/// Runs `work` on another thread, and panics with `fault` if that hangs.
#[track_caller]
fn promptly<T: Send + 'static>(fault: &str, work: impl FnOnce() -> T + Send + 'static) -> T {
    note_progress();
    Worker::start(work).join_or(fault)
}

/// Makes the call once, so that nothing is left to initialise, and samples the stops of the next.
fn stops_of(call: impl Fn()) -> Vec<usize> {
    call();
    sample_stops(call)
}

/// Stopping threads with a real signal, as a collector does.
mod suspension {
    use super::*;

    static IS_WANTED: AtomicBool = AtomicBool::new(false);
    static STOPPED: AtomicUsize = AtomicUsize::new(0);

    extern "C" fn stay(_: i32) {
        STOPPED.fetch_add(1, SeqCst);
        while IS_WANTED.load(SeqCst) {
            std::thread::sleep(Duration::from_micros(100));
        }
        STOPPED.fetch_sub(1, SeqCst);
    }

    /// Runs `work` once each of the threads has stopped or ended.
    #[track_caller]
    pub fn while_stopped<T: Send + 'static>(threads: &[Worker<T>], work: impl FnOnce()) {
        // SAFETY: the handler only counts and sleeps.
        unsafe { libc::signal(libc::SIGUSR1, stay as *const () as usize) };
        IS_WANTED.store(true, SeqCst);
        threads.iter().for_each(|thread| thread.signal(libc::SIGUSR1));
        wait_until("a thread never takes its signal", || {
            STOPPED.load(SeqCst) >= threads.iter().filter(|thread| !thread.is_finished()).count()
        });
        work();
        IS_WANTED.store(false, SeqCst);
        wait_until("a thread stays stopped", || STOPPED.load(SeqCst) == 0);
    }
}

#[test]
fn two_handlers_that_want_each_others_pages_do_not_deadlock() {
    with_stepping(|| {
        let pages = [(); 2].map(|()| block(AllocationKind::Committed));
        let stops = stops_of(|| flip(pages[0], ReadOnly));
        let shifted = stops.iter().zip(stops.iter().cycle().skip(1));
        for (&first, &second) in stops.iter().zip(&stops).chain(shifted) {
            note_progress();
            let stop = |number, page| Stopped::by_signal(number, move || flip(page, ReadOnly));
            let threads = [(stop(first, pages[0]), pages[1]), (stop(second, pages[1]), pages[0])];
            let threads = threads.map(|(thread, other)| {
                thread.resume_after(move || {
                    if let Err(error) = protect(other, NoAccess) {
                        assert_eq!(error.kind(), ErrorKind::Busy);
                    }
                })
            });
            for thread in threads {
                thread.join_or(&format!("the handlers deadlock at stops {first} and {second}"));
            }
            for page in pages {
                let is_writable = raw::query(page).unwrap().protection == Some(ReadWrite.into());
                assert_eq!(poke(page, 1), is_writable, "after stops {first} and {second}");
                protect(page, ReadWrite).unwrap();
            }
        }
    });
}

#[test]
fn three_thousand_threads_that_need_a_features_lock_do_not_deadlock() {
    static ENTERED: AtomicUsize = AtomicUsize::new(0);
    static FINISHED: AtomicUsize = AtomicUsize::new(0);
    with_stepping(|| {
        let count = 3000;
        let start = Arc::new(Barrier::new(count + 1));
        let spawn = |_| {
            let (window, start) = (block(AllocationKind::Window), start.clone());
            std::thread::Builder::new().stack_size(2 * BLOCK).spawn(move || {
                start.wait();
                ENTERED.fetch_add(1, SeqCst);
                release(window);
                release(block(AllocationKind::Window));
                FINISHED.fetch_add(1, SeqCst);
            })
        };
        if !available("many-threads", (0..count).map(spawn).all(|thread| thread.is_ok())) {
            return;
        }
        // A window is unmapped under the lock of the frames, so all the others gather behind this.
        let window = block(AllocationKind::Window);
        let holder = Stopped::when(move |_| !is_mapped(window), move || release(window));
        start.wait();
        let reach_all = |fault: &str, counter: &AtomicUsize| {
            while let now = counter.load(SeqCst)
                && now < count
            {
                note_progress();
                wait_until(&format!("{now} threads {fault}"), || counter.load(SeqCst) > now);
            }
        };
        reach_all("have begun, and no more do", &ENTERED);
        holder.finish();
        reach_all("have finished, and the others deadlock", &FINISHED);
    });
}

/// What a collector does while the world is stopped. No other thread uses the first page of `heap`.
fn collect(heap: usize) {
    for page in (heap..heap + BLOCK).step_by(page_size()) {
        assert_eq!(raw::query(page).unwrap().allocation_base, heap);
    }
    store(heap, 1);
    assert_eq!([take_written(heap), take_written(heap)], [true, false]);
    raw::written(heap, BLOCK, true, usize::MAX, drop).unwrap();
}

fn collect_at_each_stop() {
    let heap = watched_block();
    let calls: [(&str, Call); 5] = [
        ("decommit and commit", recommit),
        ("protect", |page| flip(page, ReadOnly)),
        ("reset", |page| _ = take_written(page)),
        ("allocate", |_| release(watched_block())),
        ("reserve", |_| release(block(AllocationKind::Reserved))),
    ];
    let page = heap + page_size();
    for (name, call) in calls {
        for number in stops_of(|| call(page)) {
            store(page, 1);
            let mutator = Stopped::by_signal(number, move || call(page));
            promptly(&format!("the collector hangs at stop {number} of {name}"), move || {
                collect(heap)
            });
            mutator.finish();
        }
    }
}

#[test]
fn a_collector_works_wherever_a_call_is_stopped() {
    isolated(|| {
        if stepper::is_available() {
            with_each_watch(collect_at_each_stop);
        }
    });
}

fn collect_amid_mutators() {
    static TURNS: AtomicUsize = AtomicUsize::new(0);
    let (heap, plain) = (watched_block(), block(AllocationKind::Committed));
    let (counter, scratch) = (heap + page_size(), heap + 2 * page_size());
    let turns: [Box<dyn Fn(usize) + Send>; 5] = [
        Box::new(move |turn| store(counter, turn)),
        Box::new(move |_| recommit(scratch)),
        Box::new(move |_| flip(plain, ReadOnly)),
        Box::new(move |_| flip(plain, guard())),
        Box::new(move |_| release(block(AllocationKind::Reserved))),
    ];
    // No thread may be stopped while it starts, since it then holds locks of the C library.
    let start = Arc::new(Barrier::new(turns.len() + 1));
    let mutators = turns.map(|turn| {
        let start = start.clone();
        Worker::start(move || {
            turn(0);
            start.wait();
            loop {
                turn(TURNS.fetch_add(1, SeqCst));
            }
        })
    });
    start.wait();
    let mut last = 0;
    for _ in 0..rounds(1000) {
        let before = TURNS.load(SeqCst);
        wait_until("the mutators hang", || TURNS.load(SeqCst) > before + mutators.len());
        suspension::while_stopped::<()>(&mutators, || {
            last = promptly("the collector hangs", move || {
                // SAFETY: the page stays readable, and is accessed only atomically.
                let now = unsafe { AtomicUsize::from_ptr(counter as *mut _) }.load(SeqCst);
                assert!(take_written(counter) || now == last, "the watch has lost a write");
                collect(heap);
                assert_eq!(raw::query(plain).unwrap().state, State::Committed);
                now
            });
        });
    }
}

#[test]
fn a_collector_can_stop_the_world_with_signals() {
    isolated(|| with_each_watch(collect_amid_mutators));
}

#[test]
fn a_thread_that_waits_for_pages_can_be_stopped() {
    with_stepping(|| {
        let page = block(AllocationKind::Committed);
        flip(page, guard());
        for number in stops_of(|| flip(page, ReadOnly)) {
            // A change to a guard page is one that blocks signals.
            for protection in [NoAccess.into(), guard()] {
                note_progress();
                let holder = Stopped::by_signal(number, move || flip(page, ReadOnly));
                let waiter = Worker::start(move || flip(page, protection));
                waiter.let_run();
                suspension::while_stopped(std::slice::from_ref(&waiter), || ());
                holder.finish();
                waiter.join_or("the waiter never goes on");
            }
        }
    });
}

/// Commits a block at an address that has just been released, which is a likely guess.
fn take_the_likely_guess(is_watched: bool) -> usize {
    let hole = block(AllocationKind::Reserved);
    release(hole);
    allocate(AllocationKind::Committed, hole, BLOCK, is_watched).unwrap()
}

/// Reserves a block with no address given, in or outside a range that starts at `lowest`.
fn reserve_from(lowest: Option<usize>) -> usize {
    let mut request = AllocationRequest::new(AllocationKind::Reserved, BLOCK, ReadWrite);
    request.placement.lowest = lowest.unwrap_or(0);
    // SAFETY: it replaces nothing.
    unsafe { raw::allocate(&request) }.unwrap().address
}

#[test]
fn a_reservation_never_claims_the_pages_of_another() {
    with_stepping(|| {
        release(watched_block());
        for (is_watched, has_range) in [(true, false), (false, false), (false, true)] {
            let mut theirs = take_the_likely_guess(is_watched);
            let mut ours = 0;
            for number in sample_stops(|| ours = reserve_from(has_range.then_some(theirs))) {
                release(ours);
                release(theirs);
                theirs = take_the_likely_guess(is_watched);
                let reserver =
                    Stopped::by_signal(number, move || reserve_from(has_range.then_some(theirs)));
                promptly(
                    &format!("the owner waits at stop {number} of a reservation"),
                    move || {
                        recommit(theirs);
                        assert!(!is_watched || !take_written(theirs));
                    },
                );
                ours = reserver.finish();
                assert_ne!(ours, theirs);
            }
        }
    });
}

#[test]
fn a_reservation_never_waits_for_the_pages_of_another() {
    with_stepping(|| {
        let sample = block(AllocationKind::Committed);
        for number in stops_of(|| recommit(sample)) {
            let theirs = take_the_likely_guess(false);
            let owner = Stopped::by_signal(number, move || recommit(theirs));
            promptly(&format!("a reservation waits at stop {number} of the owner"), move || {
                for lowest in [None, Some(theirs)] {
                    let ours = reserve_from(lowest);
                    assert_ne!(ours, theirs);
                    release(ours);
                }
                let exact = allocate(AllocationKind::Reserved, theirs, BLOCK, false);
                assert_eq!(kind(exact), ErrorKind::InvalidAddress);
            });
            owner.finish();
            release(theirs);
        }
    });
}

fn run_only_on(processor: usize) {
    let mut only = CpuSet::new();
    only.set(processor);
    sched_setaffinity(None, &only).unwrap();
}

/// Counts the turns that a loop on `processor` takes over the range while one call wants a page.
fn turns_that_overtake(base: usize, len: usize, processor: usize, most: usize) -> usize {
    let (turns, is_served) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            run_only_on(processor);
            let protections = [ReadOnly, ReadWrite].into_iter().cycle().take(most);
            for protection in protections.take_while(|_| !is_served.load(SeqCst)) {
                // SAFETY: nothing borrows the pages.
                unsafe { raw::protect(base, len, protection.into()) }.unwrap();
                turns.fetch_add(1, SeqCst);
            }
        });
        wait_until("the loop never begins", || turns.load(SeqCst) > 0);
        let before = turns.load(SeqCst);
        protect(base, NoAccess).unwrap();
        is_served.store(true, SeqCst);
        turns.load(SeqCst) - before
    })
}

#[test]
fn a_thread_in_a_loop_cannot_starve_another() {
    const FAIR: usize = 20;
    const TRIALS: usize = 60;
    // On one processor, the scheduler would give the waiter its turn.
    let allowed = sched_getaffinity(None).unwrap();
    let processors = Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&one| allowed.is_set(one)));
    if !available("two-processors", processors.len() >= 2) {
        return;
    }
    let test = || {
        run_only_on(processors[0]);
        // Each turn has many pages to change, so the range is seldom free.
        let len = 8192 * page_size();
        let base = allocate(AllocationKind::Committed, 0, len, false).unwrap();
        avoid_huge_pages(base, len);
        (base..base + len).step_by(page_size()).for_each(|page| store(page, 1));
        let mut counts = [(); TRIALS].map(|()| {
            note_progress();
            turns_that_overtake(base, len, processors[1], 3 * FAIR)
        });
        counts.sort_unstable();
        // A waiter that the system keeps from running misses its turn, so some trials may be slow.
        assert!(counts[TRIALS * 2 / 3] <= FAIR, "a call was overtaken so many times: {counts:?}");
    };
    isolated(|| supervised(test));
}

#[test]
fn a_query_never_sleeps_behind_a_stopped_call() {
    with_stepping(|| {
        let section = Section::options().kind(SectionKind::Reserved).create(BLOCK as u64).unwrap();
        let mut view = section.view().map().unwrap();
        view.commit(..page_size(), ReadWrite).unwrap();
        let (plain, watched) = (block(AllocationKind::Committed), watched_block());
        let (shared, free) = (view.as_ptr().addr(), 0x60 << 32);
        let foreign = (&raw const section).addr();
        let calls: [(&str, usize, Call); 7] = [
            ("protect", plain, |page| flip(page, ReadOnly)),
            ("protect as a guard", plain, |page| flip(page, guard())),
            ("decommit and commit", plain, recommit),
            ("decommit and commit a watched page", watched, recommit),
            ("protect a view", shared, |page| flip(page, ReadOnly)),
            ("allocate and release", free, |address| {
                release(allocate(AllocationKind::Committed, address, BLOCK, false).unwrap())
            }),
            ("reserve and release a window", free, |address| {
                release(allocate(AllocationKind::Window, address, BLOCK, false).unwrap())
            }),
        ];
        for (name, page, call) in calls {
            for number in stops_of(|| call(page)) {
                // The system can preempt a thread that has blocked signals too.
                let caller = Stopped::when(move |stop| stop.number >= number, move || call(page));
                promptly(&format!("a query sleeps at stop {number} of {name}"), move || {
                    for address in [plain, watched, shared, free, foreign] {
                        raw::query(address).and(raw::query(address + page_size())).unwrap();
                    }
                });
                caller.finish();
            }
        }
    });
}
