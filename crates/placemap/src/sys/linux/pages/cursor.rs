//! Guessing free aligned addresses, so that most reservations take one system call.
//!
//! It works downward from a random start that the kernel chose. A guess is only a guess, so threads
//! that race here can lose no more than an attempt.

use crate::model::{GRANULARITY, Span, align_down, align_up};
use crate::sys::linux::kernel::machine;
use crate::sys::linux::kernel::memory::{Contents, Scratch};
use rustix::mm::MapFlags;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

/// The distance kept from the kernel's own choices, so that they seldom take the next address.
const CLEARANCE: usize = 16 << 30;

/// The next guess ends here.
static NEXT: AtomicUsize = AtomicUsize::new(0);
/// The addresses that it guesses in. At their start it begins again from the top.
static FLOOR: AtomicUsize = AtomicUsize::new(0);
static CEILING: AtomicUsize = AtomicUsize::new(0);
/// The range released last, if the cursor had passed it. It is tried first.
static FREED: AtomicU64 = AtomicU64::new(0);

/// Two block numbers of 32 bits cover 48-bit addresses, beyond which the kernel chooses none.
fn pack(span: Span) -> u64 {
    ((span.start / GRANULARITY) as u64) << 32 | (span.end / GRANULARITY) as u32 as u64
}

fn unpack(word: u64) -> Span {
    Span::new((word >> 32) as usize * GRANULARITY, word as u32 as usize * GRANULARITY)
}

#[inline]
pub fn guess(len: usize, align: usize) -> Option<usize> {
    if NEXT.load(Relaxed) == 0 {
        start();
    }
    let below = |end: usize, floor: usize| {
        Some(align_down(end.checked_sub(len)?, align))
            .filter(|&start| start >= floor.max(GRANULARITY))
    };
    let mut guess = None;
    let mut shorten = |word| {
        guess = below(unpack(word).end, unpack(word).start);
        guess.map(|end| pack(Span { end, ..unpack(word) }))
    };
    if FREED.fetch_update(Relaxed, Relaxed, &mut shorten).is_ok() {
        return guess;
    }
    let floor = FLOOR.load(Relaxed);
    NEXT.fetch_update(Relaxed, Relaxed, |next| below(next, floor))
        .ok()
        .and_then(|next| below(next, floor))
}

/// Even the first allocation lies clear of the kernel's choices. Windows programs count on an
/// address that they have just freed, and the next `malloc` would take this one.
#[cold]
fn start() {
    const TABLE: usize = 2 << 20;
    static IS_PINNED: AtomicBool = AtomicBool::new(false);
    let Ok(probe) = Scratch::anywhere(machine::page_size(), &Contents::RESERVED) else { return };
    restart(probe.span().start.min(machine::system().highest_address));
    let next = NEXT.load(Relaxed);
    if next > FLOOR.load(Relaxed) && !IS_PINNED.swap(true, Relaxed) {
        // The kernel frees a page table with the last mapping in its range. Without this lasting
        // page, a lone allocation would pay for two new tables each time that it is touched and
        // freed. That is all that a failure costs. The flag keeps it apart from reservations.
        let end = align_down(next, TABLE) + TABLE;
        let apart =
            Contents { flags: MapFlags::PRIVATE | MapFlags::NORESERVE, ..Contents::RESERVED };
        _ = apart.map_if_free(Span::new(end - machine::page_size(), end));
        // Allocations start in the same table, with room both above and below.
        let next = end - TABLE / 4 - next % (TABLE / 2);
        NEXT.store(next, Relaxed);
        CEILING.store(next, Relaxed);
    }
}

/// After a miss, moves clear of the obstacle and of the address that the kernel chose.
pub fn restart(chosen: usize) {
    // Valgrind chooses from the bottom up, and leaves no room below its choices.
    let (next, chosen) = (NEXT.load(Relaxed), chosen.max(2 * CLEARANCE));
    let clearance = CLEARANCE.min(chosen / 8);
    let from = if next <= FLOOR.load(Relaxed) + clearance { chosen } else { next.min(chosen) };
    let next = align_down(from - clearance, GRANULARITY);
    FLOOR.store(chosen - chosen / 4, Relaxed);
    CEILING.fetch_max(next, Relaxed);
    FREED.store(0, Relaxed);
    NEXT.store(next, Relaxed);
}

#[inline]
pub fn note_release(span: Span) {
    let span = Span::new(align_down(span.start, GRANULARITY), align_up(span.end, GRANULARITY));
    let (was, next) = (FREED.load(Relaxed), NEXT.load(Relaxed));
    let freed = match unpack(was) {
        freed if span.start <= freed.end && freed.start <= span.end => freed.hull(span),
        // If another thread has moved the cursor meanwhile, the range is only left unused.
        _ if span.start == next => {
            _ = NEXT.compare_exchange(next, span.end, Relaxed, Relaxed);
            return;
        }
        _ if span.start > next && span.end <= CEILING.load(Relaxed) => span,
        _ => return,
    };
    let is_absorbed = (freed.start..=freed.end).contains(&next)
        && NEXT.compare_exchange(next, freed.end, Relaxed, Relaxed).is_ok();
    FREED.store(if is_absorbed { 0 } else { pack(freed) }, Relaxed);
}
