//! At a full `RLIMIT_DATA`, a call is stopped around each of its system calls, and a rival acts.
//!
//! The model: what is committed has its room. So a store works, a page can be opened, and nobody gets
//! room that was not free.

use super::*;
use crate::tracer::{self, Traced};
use crate::waiting::{PATIENCE, is_asleep};
use std::sync::atomic::AtomicI32;

/// More than the library holds beyond its need.
const PART: usize = 6 << 20;

/// Each field is the start of an allocation of [`PART`] bytes.
#[derive(Clone, Copy)]
struct Scene {
    guarded: usize,
    closed: usize,
    open: usize,
    /// Watched by faults, and clean.
    armed: usize,
    /// Watched by faults, and written.
    written: usize,
    /// Closed pages of the rival's.
    rivals: usize,
    reserved: usize,
    /// It is longer, and more than any limit here allows.
    huge: usize,
}

/// The part of the written pages that is reset. At the limit that takes a step for each 64 KiB.
const WATCHED: usize = 3 * BLOCK;
const HUGE: usize = 256 << 20;

fn guard() -> raw::PageProtection {
    raw::PageProtection::from(ReadWrite).guarded().unwrap()
}

fn allocate(kind: AllocationKind, len: usize, protection: raw::PageProtection) -> usize {
    // SAFETY: it replaces nothing.
    unsafe { raw::allocate(&AllocationRequest::new(kind, len, protection)) }.unwrap().address
}

fn allocate_watched() -> usize {
    let mut request = AllocationRequest::new(AllocationKind::Committed, PART, ReadWrite);
    request.write_watch = true;
    // SAFETY: it replaces nothing.
    unsafe { raw::allocate(&request) }.unwrap().address
}

fn protect(base: usize, protection: placemap::Protection) {
    // SAFETY: nothing borrows the pages.
    unsafe { raw::protect(base, PART, protection.into()) }.unwrap();
}

fn commit(base: usize, len: usize, protection: placemap::Protection) -> u32 {
    // SAFETY: nothing borrows the pages.
    code(unsafe { raw::commit(base, len, protection.into()) })
}

/// Marks all of the watched allocation as written.
fn disarm(base: usize) {
    // SAFETY: nothing relies on the contents.
    unsafe { raw::discard(base, PART) }.unwrap();
}

impl Scene {
    fn new() -> Self {
        use AllocationKind::{Committed, Reserved};
        forbid(libc::SYS_userfaultfd);
        let scene = Self {
            guarded: allocate(Committed, PART, guard()),
            closed: allocate(Committed, PART, ReadWrite.into()),
            open: allocate(Committed, PART, ReadWrite.into()),
            armed: allocate_watched(),
            written: allocate_watched(),
            rivals: allocate(Committed, PART, NoAccess.into()),
            reserved: allocate(Reserved, 2 * PART, ReadWrite.into()),
            huge: allocate(Reserved, HUGE, ReadWrite.into()),
        };
        store(scene.closed, 7);
        // SAFETY: nothing relies on the contents.
        unsafe { raw::offer(scene.closed, PART) }.unwrap();
        disarm(scene.written);
        scene
    }

    /// Fails unless every committed page has its room.
    fn open_all(self, ballast: &mut Ballast) {
        for base in [self.guarded, self.closed, self.open, self.rivals] {
            ballast.fill();
            protect(base, ReadWrite);
        }
        for base in [self.armed, self.written] {
            ballast.fill();
            disarm(base);
            store(base, 1);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    TripGuard,
    StoreToWatched,
    OpenPage,
    Open,
    Close,
    ResetWatch,
    /// Pages that cannot be armed safely stay written.
    TryToResetWatch,
    Reclaim,
    CommitTooMuch,
}

impl Call {
    fn make(self, scene: Scene) {
        match self {
            Self::TripGuard => {
                assert!(!poke(scene.guarded, 1));
                store(scene.guarded, 1);
            }
            Self::StoreToWatched => store(scene.armed, 1),
            Self::OpenPage => assert_eq!(commit(scene.closed, 1, ReadWrite), 0),
            Self::Open => protect(scene.closed, ReadWrite),
            Self::Close => protect(scene.open, ReadOnly),
            Self::ResetWatch => {
                Self::TryToResetWatch.make(scene);
                raw::written(scene.written, WATCHED, false, 1, |_| panic!("still written"))
                    .unwrap();
            }
            Self::TryToResetWatch => {
                raw::written(scene.written, WATCHED, true, usize::MAX, drop).unwrap();
            }
            Self::Reclaim => {
                // SAFETY: nothing borrows the pages.
                assert!(matches!(code(unsafe { raw::undo_reset(scene.closed, PART) }), 0 | 170));
            }
            Self::CommitTooMuch => assert_eq!(commit(scene.huge, HUGE, ReadOnly), 1455),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rival {
    /// It commits all that it can get.
    Commits(placemap::Protection),
    /// It commits a page for which there is room.
    CommitsWhatFits,
    /// It maps as much as is free, without the library.
    MapsWhatFits,
    Opens,
    Forks,
    /// It forks, and the mapping that holds the room cannot grow where it is.
    ForksWithNoSpaceAbove,
    /// It maps all that it can get, without the library.
    IsForeign,
    /// It maps one page so, if it can.
    TakesAPage,
}

impl Rival {
    fn act(self, scene: Scene, ballast: &mut Ballast) {
        match self {
            Self::Commits(protection) => {
                let (mut taken, mut len) = (0, PART);
                while len >= page_size() {
                    if commit(scene.reserved + taken, len, protection) == 0 {
                        taken += len;
                    }
                    len = len / 2 / page_size() * page_size();
                }
                assert!(taken < PART / 2, "it has got the room of other pages");
            }
            Self::CommitsWhatFits => assert_eq!(commit(scene.reserved, 1, ReadOnly), 0),
            Self::MapsWhatFits => {
                assert!(map(PART, PROT_READ | libc::PROT_WRITE, MAP_PRIVATE).is_some())
            }
            Self::Opens => protect(scene.rivals, ReadWrite),
            Self::Forks | Self::ForksWithNoSpaceAbove => {
                Forked::run(|| scene.open_all(ballast)).succeeds()
            }
            Self::IsForeign => ballast.fill(),
            Self::TakesAPage => _ = map(page_size(), PROT_READ | libc::PROT_WRITE, MAP_PRIVATE),
        }
    }
}

/// When the program sets its limit.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Since {
    Start,
    /// After it has made its pages, so that the library does not know of it.
    Later,
}

/// What the tracer shares with the rival.
struct Cue {
    /// The rival's thread, once it waits for its turn.
    thread: AtomicI32,
    is_due: AtomicBool,
}

/// Only the mapping that holds the room can be written and not read.
fn take_the_space_above_the_room() {
    let (room, _) = mappings().into_iter().find(|(_, mode)| mode == "-w-p").unwrap();
    let flags = MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: it replaces nothing.
    unsafe { libc::mmap(room.end as *mut _, page_size(), PROT_NONE, flags, -1, 0) };
    assert!(is_mapped(room.end));
}

fn start(call: Call, rival: Rival, since: Since, cue: &'static Cue) -> Traced {
    let setup = || {
        // A backtrace would find no memory.
        std::panic::set_hook(Box::new(|panic| {
            eprintln!("{panic}");
            std::process::abort()
        }));
        // SAFETY: the signal only ends a child that hangs.
        unsafe { libc::alarm(PATIENCE.as_secs() as u32) };
        let early = (since == Since::Start).then(|| Ballast::new(Limit::Data));
        let scene = Scene::new();
        if rival == Rival::ForksWithNoSpaceAbove {
            take_the_space_above_the_room();
        }
        let meeting = Arc::new(Barrier::new(2));
        let mut ballast = early.unwrap_or_else(|| Ballast::new(Limit::Data));
        let own_meeting = meeting.clone();
        let thread = std::thread::spawn(move || {
            own_meeting.wait();
            let kept = map(PART, PROT_READ | libc::PROT_WRITE, MAP_PRIVATE).unwrap();
            ballast.fill();
            if matches!(rival, Rival::CommitsWhatFits | Rival::MapsWhatFits) {
                // SAFETY: the mapping holds nothing.
                check(unsafe { libc::munmap(kept as *mut _, PART) });
            }
            cue.thread.store(rustix::thread::gettid().as_raw_nonzero().get(), SeqCst);
            while !cue.is_due.load(SeqCst) {
                std::thread::yield_now();
            }
            rival.act(scene, &mut ballast);
            // Its end would free room.
            own_meeting.wait();
            scene.open_all(&mut ballast);
        });
        meeting.wait();
        wait_until("the rival never starts", || cue.thread.load(SeqCst) != 0);
        (scene, meeting, thread)
    };
    Traced::start(setup, |(scene, meeting, thread)| {
        call.make(scene);
        // The tracer knows the end by this call.
        _ = rustix::process::getppid();
        meeting.wait();
        thread.join().unwrap();
    })
}

/// Lets the rival act after `stops` stops, and tells whether the call had more.
fn try_at(stops: usize, call: Call, rival: Rival, since: Since, cue: &'static Cue) -> bool {
    cue.thread.store(0, SeqCst);
    cue.is_due.store(false, SeqCst);
    let mut traced = start(call, rival, since, cue);
    let has_more =
        (0..stops).all(|_| traced.run_to_call() && !traced.is_in_call(libc::SYS_getppid));
    cue.is_due.store(true, SeqCst);
    let thread = cue.thread.load(SeqCst);
    let has_died = || read(&format!("/proc/{thread}/stat")).contains(") Z");
    wait_until("the rival spins", || is_asleep(thread) || has_died());
    traced.finish();
    has_more
}

fn try_each(calls: &[Call], rivals: &[Rival]) {
    if !tracer::is_available() {
        return;
    }
    let shared = map(page_size(), PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED).unwrap();
    // SAFETY: the page stays mapped, and zeros are a cue.
    let cue = unsafe { &*(shared as *const Cue) };
    let mut faults = Vec::new();
    for (&call, &rival) in calls.iter().flat_map(|call| rivals.iter().map(move |it| (call, it))) {
        for since in [Since::Start, Since::Later] {
            for stops in 0.. {
                match std::panic::catch_unwind(|| try_at(stops, call, rival, since, cue)) {
                    Ok(true) => continue,
                    Ok(false) => assert!(stops > 2, "{call:?} makes no system call"),
                    Err(_) => faults.push((call, rival, since, stops)),
                }
                break;
            }
        }
    }
    assert!(faults.is_empty(), "{faults:?}");
}

#[test]
fn no_call_loses_its_room_to_another_thread_or_in_a_child() {
    use {Call::*, Rival::*};
    let calls = [TripGuard, StoreToWatched, Open, Close, ResetWatch, Reclaim];
    isolated(|| try_each(&calls, &[Commits(ReadWrite), Commits(NoAccess), Opens, Forks]));
}

#[test]
fn a_page_opens_although_foreign_code_takes_its_room() {
    use Call::*;
    isolated(|| {
        try_each(&[TripGuard, StoreToWatched, OpenPage, TryToResetWatch], &[Rival::IsForeign])
    });
}

#[test]
fn a_page_that_foreign_code_takes_costs_no_more_room_than_that() {
    isolated(|| try_each(&[Call::Close, Call::Open, Call::Reclaim], &[Rival::TakesAPage]));
}

#[test]
fn pages_that_are_being_closed_do_not_count_twice() {
    isolated(|| try_each(&[Call::Close], &[Rival::MapsWhatFits]));
}

#[test]
fn a_commit_that_is_refused_makes_no_other_fail() {
    isolated(|| try_each(&[Call::CommitTooMuch], &[Rival::CommitsWhatFits]));
}

#[test]
fn a_reset_under_both_limits_gives_no_room_away() {
    let test = |mut ballast: Ballast, ()| {
        let scene = Scene::new();
        set_limit(Resource::As, status("VmSize:") + (9 << 30));
        ballast.fill();
        let mut len = 4 << 30;
        while len >= page_size() {
            while map(len, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE).is_some() {}
            len /= 2;
        }
        raw::written(scene.written, PART, true, usize::MAX, drop).unwrap();
        protect(scene.open, ReadOnly);
        assert_eq!(commit(scene.reserved, BLOCK, ReadWrite), 1455);
        set_limit(Resource::As, hard_limit(Resource::As));
        assert_eq!(commit(scene.reserved, BLOCK, ReadWrite), 1455);
        scene.open_all(&mut ballast);
    };
    isolated(|| at_each(&[Limit::Data], &[()], test));
}

#[test]
fn a_child_has_the_room_although_its_usual_place_was_taken() {
    isolated(|| {
        let len = 8 << 40;
        if available("address-space", map(len, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE).is_some()) {
            try_each(&[Call::StoreToWatched], &[Rival::Forks]);
        }
    });
}

#[test]
fn a_child_has_the_room_although_it_was_being_moved() {
    let test = || try_each(&[Call::Close, Call::ResetWatch], &[Rival::ForksWithNoSpaceAbove]);
    isolated(|| {
        test();
        forbid(libc::SYS_memfd_create);
        test();
    });
}
