//! The engine's state, and the lock around it.
//!
//! A change holds the lock across its system call, so the ledger and the kernel never disagree
//! in another thread's sight. The kernel serialises those calls anyway. Readers share no cache
//! line with each other, so queries scale.

use super::book::{Held, Ledger, Lock, Sparse};
use super::{frames::Frames, place::Cursor, watch::Watcher};
use crate::model::Span;
use std::cell::{Cell, UnsafeCell};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

pub(super) struct Engine {
    pub ledger: Ledger,
    pub cursor: Cursor,
    pub watcher: Watcher,
    pub frames: Frames,
    /// Whether a page has ever been locked, which spares most forks a walk of the ledger.
    pub has_locked: bool,
    /// By page number: proof that a reset page still has its data.
    pub witnesses: Sparse,
    /// One bit for each 16 bytes whose validity as a call target is not that of its run.
    pub target_exceptions: Sparse,
    /// By page number: 1 at the start of each reserved view.
    pub reserved_views: Sparse,
    /// By handle value: the box of each object that was given to this process and not yet taken.
    pub gifts: Sparse,
}

impl Engine {
    /// Drops what is known about the contents of `span`.
    #[inline]
    pub fn forget_contents(&mut self, span: Span) {
        if !self.witnesses.is_empty() {
            self.witnesses.clear(page_numbers(span));
        }
        super::targets::forget(self, span);
    }
}

pub(super) fn page_number(address: usize) -> usize {
    address >> super::machine::page_size().trailing_zeros()
}

pub(super) fn page_numbers(span: Span) -> std::ops::Range<usize> {
    page_number(span.start)..page_number(span.end)
}

#[repr(align(128))]
struct Padded<T>(T);

struct Guarded(UnsafeCell<Engine>);

// SAFETY: it is reached only through `Reading` and `Writing`, which exclude each other as `&` and
// `&mut` do, and its `Cell`s are set only through `&mut`.
unsafe impl Sync for Guarded {}

static ENGINE: Guarded = Guarded(UnsafeCell::new(Engine {
    ledger: Ledger::new(),
    cursor: Cursor::new(),
    watcher: Watcher::new(),
    frames: Frames::new(),
    has_locked: false,
    witnesses: Sparse::new(),
    target_exceptions: Sparse::new(),
    reserved_views: Sparse::new(),
    gifts: Sparse::new(),
}));
static LOCK: Padded<Lock> = Padded(Lock::new());
/// Each reader has one to itself while it reads, so a plain store frees it.
static SEATS: [Padded<AtomicBool>; 32] = [const { Padded(AtomicBool::new(false)) }; 32];
/// How many seats have ever been given out, in turn. Writers look at that many only.
static SEATS_GIVEN: AtomicUsize = AtomicUsize::new(0);

struct Local {
    inside: Cell<bool>,
    /// Where this thread last read.
    seat: Cell<Option<&'static AtomicBool>>,
}

thread_local! {
    static LOCAL: Local = const { Local { inside: Cell::new(false), seat: Cell::new(None) } };
}

/// Whether this thread has the engine now, so that taking it again would never return.
pub(super) fn is_held_here() -> bool {
    LOCAL.with(|local| local.inside.get())
}

/// Marks this thread as inside the engine until it is dropped.
struct Inside(*const Local);

impl Inside {
    #[inline]
    fn enter() -> Self {
        let inside = Self(LOCAL.with(std::ptr::from_ref));
        inside.local().inside.set(true);
        inside
    }

    #[inline]
    fn local(&self) -> &Local {
        // SAFETY: the raw pointer keeps this value on its thread, whose `Local` has no destructor.
        unsafe { &*self.0 }
    }
}

impl Drop for Inside {
    #[inline]
    fn drop(&mut self) {
        self.local().inside.set(false);
    }
}

pub(super) struct Writing {
    _held: Held<'static>,
    _inside: Inside,
}

pub(super) struct Reading {
    seat: &'static AtomicBool,
    _inside: Inside,
}

#[inline]
pub(super) fn write() -> Writing {
    let inside = Inside::enter();
    let held = LOCK.0.take();
    for seat in SEATS.iter().take(SEATS_GIVEN.load(Ordering::SeqCst)) {
        (0..).take_while(|_| seat.0.load(Ordering::SeqCst)).for_each(back_off);
    }
    Writing { _held: held, _inside: inside }
}

#[cold]
fn back_off(tries: usize) {
    if tries < 1000 {
        std::hint::spin_loop();
    } else {
        // A sleep, unlike a yield, also lets a reader of lower priority finish.
        _ = rustix::thread::nanosleep(&rustix::thread::Timespec { tv_sec: 0, tv_nsec: 1000 });
    }
}

#[inline]
pub(super) fn read() -> Reading {
    let inside = Inside::enter();
    if let Some(seat) = inside.local().seat.get()
        && !seat.swap(true, Ordering::SeqCst)
    {
        if !LOCK.0.is_held() {
            return Reading { seat, _inside: inside };
        }
        seat.store(false, Ordering::Release);
    }
    Reading { seat: take_a_seat(inside.local()), _inside: inside }
}

/// Waits for any writer. A thread whose usual seat is taken moves to the next one for good.
#[cold]
fn take_a_seat(local: &Local) -> &'static AtomicBool {
    let _held = LOCK.0.take();
    let mut tries = 0;
    loop {
        match local.seat.get() {
            Some(seat) if !seat.swap(true, Ordering::SeqCst) => return seat,
            _ => back_off(tries),
        }
        tries += 1;
        local.seat.set(Some(&SEATS[SEATS_GIVEN.fetch_add(1, Ordering::SeqCst) % SEATS.len()].0));
    }
}

impl Writing {
    /// In a forked child, frees the seats of threads that were about to back off.
    pub fn forget_readers(&mut self) {
        SEATS.iter().for_each(|seat| seat.0.store(false, Ordering::SeqCst));
    }
}

impl Drop for Reading {
    #[inline]
    fn drop(&mut self) {
        self.seat.store(false, Ordering::Release);
    }
}

impl Deref for Reading {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        // SAFETY: writers wait while this reader has its seat.
        unsafe { &*ENGINE.0.get() }
    }
}

impl Deref for Writing {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        // SAFETY: the lock is held.
        unsafe { &*ENGINE.0.get() }
    }
}

impl DerefMut for Writing {
    #[inline]
    fn deref_mut(&mut self) -> &mut Engine {
        // SAFETY: the lock is held, and every reader has left.
        unsafe { &mut *ENGINE.0.get() }
    }
}
