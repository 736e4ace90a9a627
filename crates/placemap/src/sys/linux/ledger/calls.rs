//! The calls in progress in this process: what they hold, and how readers learn of their changes.

use super::intent::{Intent, Notes};
use super::slots::{Other, Slots, Stage, Ticket, Wait};
use crate::model::{Error, ErrorKind, Span};
use crate::sys::linux::kernel::machine::{self, Probed};
use crate::sys::linux::kernel::signals::Blocked;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::time::{Duration, Instant};

// SAFETY: it holds only numbers, and zeros mean that every slot is free.
pub(super) static SLOTS: Slots<Notes> = unsafe { std::mem::zeroed() };

/// It rises before an intent is withdrawn, and before a node or a record is used again. So what a
/// reader has read is whole if no intent lies over it afterwards, and this has stayed the same.
static VERSION: AtomicU64 = AtomicU64::new(0);

/// Null, or a `fn()` that is to run once a forked child's only thread has finished its call.
static AFTER_CALL: AtomicPtr<()> = AtomicPtr::new(std::ptr::null_mut());

/// Addresses from here up are no memory, and stand for locks.
pub(super) const LOCKS: usize = 1 << 62;

#[inline]
pub fn version() -> u64 {
    VERSION.load(Acquire)
}

/// Voids whatever is being read about `span`.
#[inline(always)]
pub(super) fn tell_readers(own: &Ticket<Notes>, span: Span) {
    VERSION.fetch_add(1, SeqCst);
    if !own.is_alone() {
        disturb_observers(span);
    }
}

#[inline(never)]
fn disturb_observers(span: Span) {
    SLOTS.for_each(span, |other| {
        if other.stage() == Stage::Observing {
            other.disturb();
        }
    });
}

/// Shows the intent of each call that holds a part of `span` to `visit`.
pub fn for_each_intent(span: Span, mut visit: impl FnMut(Intent)) {
    SLOTS.for_each(span, |other| other.notes().read().into_iter().for_each(&mut visit));
}

#[inline(never)]
pub(super) fn has_intent(span: Span) -> bool {
    SLOTS.find(span, |other| other.notes().is_posted().then_some(())).is_some()
}

/// Lets a change to sensitive pages get through the kernel. A thread that scans pages in a loop
/// would otherwise keep the kernel's lock from it for two ticks.
pub fn give_way() {
    let is_changing = |other: &Other<Notes>| other.is_unstoppable() && other.notes().is_posted();
    let Some(other) = SLOTS.find(Span::ALL, |other| Some(other).filter(is_changing)) else {
        return;
    };
    // If it takes longer, it is slow for another reason. Were the other to wake this thread, it
    // could lose its processor to it for a whole time slice.
    let began = Instant::now();
    while other.notes().is_posted() && began.elapsed() < Duration::from_millis(1) {
        super::sync::pause();
    }
}

/// Whether a signal may stop or interrupt the holder.
#[derive(Clone, Copy, PartialEq)]
pub enum Signals {
    Allowed,
    /// For what handlers and collectors need while they have stopped a thread.
    Blocked,
}

/// Why a range was not taken.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    /// A call that has this range is in the way.
    Busy(Span),
    /// The pages of this range are not what the caller needs.
    Declined(Span),
}

impl From<Refusal> for Error {
    #[cold]
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Busy(_) => {
                let why =
                    "a signal handler cannot change pages that an interrupted call is changing";
                Error::new(ErrorKind::Busy, why)
            }
            Refusal::Declined(span) => {
                let why = "the range is not inside one allocation";
                Error::new(ErrorKind::InvalidAddress, why).with_address(span.start)
            }
        }
    }
}

/// A range that no other call has.
pub struct Hold {
    /// It is dropped before the signals are let in.
    pub(super) ticket: Ticket<'static, Notes>,
    _blocked: Option<Blocked>,
}

impl Hold {
    /// It waits with signals open. Then `look` sees the range as it will be held, and declines it or
    /// says whether to block them. What it saw the last time comes with the hold.
    #[inline(always)]
    pub(super) fn take<T>(
        span: Span,
        wait: Wait,
        look: impl Fn() -> Option<(Signals, T)>,
    ) -> Result<(Self, T), Refusal> {
        let mut losses = 0;
        loop {
            let mut ticket = SLOTS.approach(span, wait, &mut losses).map_err(Refusal::Busy)?;
            if let Some((signals, seen)) = look() {
                let must_block = signals == Signals::Blocked || always_block();
                let blocked = must_block.then(Blocked::new);
                if ticket.hold(must_block) {
                    return Ok((Self { ticket, _blocked: blocked }, seen));
                }
            } else if !ticket.is_revoked() {
                return Err(Refusal::Declined(span));
            }
            if wait == Wait::Never {
                return Err(Refusal::Busy(span));
            }
            losses += 1;
        }
    }
}

#[inline]
fn always_block() -> bool {
    static ALWAYS: Probed = Probed::new();
    ALWAYS.get(|| (machine::environment(c"PLACEMAP_BLOCK_SIGNALS") == Some(c"1")).into()) == 1
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        if !AFTER_CALL.load(Relaxed).is_null() {
            run_if_holding(1);
        }
    }
}

#[cold]
fn run_if_holding(count: usize) {
    let _blocked = Blocked::new();
    if SLOTS.held_here() == count {
        let work = AFTER_CALL.swap(std::ptr::null_mut(), Relaxed);
        // SAFETY: only `between_calls` stores anything but null, and that is a `fn()`.
        if let Some(work) = unsafe { std::mem::transmute::<*mut (), Option<fn()>>(work) } {
            work();
        }
    }
}

/// In a forked child: runs `work` now, or if a signal handler has forked, when the call that it
/// interrupted ends.
pub fn between_calls(work: fn()) {
    AFTER_CALL.store(work as *mut (), Relaxed);
    run_if_holding(0);
}

/// In a forked child: ends the calls of the parent's other threads, and tells whether any held
/// something. `settle` gets each hold on pages, once all locks are free.
pub(super) fn end_orphans(mut settle: impl FnMut(Hold, Span)) -> bool {
    let has_pages =
        |other: &Other<Notes>| other.stage() == Stage::Holding && other.span.end < LOCKS;
    let mut has_found = false;
    SLOTS.sleepers.store(0, Relaxed);
    SLOTS.for_each(Span::ALL, |other| {
        if !other.is_own() {
            has_found |= other.stage() == Stage::Holding;
            if !has_pages(&other) {
                drop(SLOTS.adopt(&other));
            }
        }
    });
    SLOTS.for_each(Span::ALL, |other| {
        if !other.is_own() {
            settle(Hold { ticket: SLOTS.adopt(&other), _blocked: None }, other.span);
        }
    });
    has_found
}
