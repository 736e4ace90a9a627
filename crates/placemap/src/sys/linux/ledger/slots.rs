//! Exclusion by range. Each call in progress announces its range in a slot, and then looks at the
//! other busy slots. So calls on different ranges never wait for each other.
//!
//! Of two overlapping announcements, the one in the higher slot is withdrawn. The other stays while
//! it waits, so that it cannot starve; but only for a time, since whom it waits for may be stopped.

use super::sync::{self, AtomicU32, AtomicU64, SLOT_WORDS, SLOTS, SPINS, fence};
use crate::model::Span;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

const CLAIMING: u32 = 1;
/// It excludes nobody, and only wants to know of arrivals.
const OBSERVING: u32 = 2;
const AWAITED: u32 = 4;
const DISTURBED: u32 = 8;
/// The bits from this one up count the uses of the slot.
const USE: u32 = 16;

#[repr(align(64))]
pub struct Slot {
    pub state: AtomicU32,
    pub start: AtomicU64,
    pub end: AtomicU64,
    pub thread: AtomicU64,
    /// What the holder is about to do, or 0.
    pub note: AtomicU64,
    pub scratch: Scratch,
}

/// What each holder of a slot leaves to the next, so that most calls need no shared counter.
#[derive(Default)]
pub struct Scratch {
    /// The first of a few free nodes.
    pub spare_nodes: AtomicU32,
    /// A change in the count of runs that has not been added to it.
    pub uncounted: AtomicU32,
}

pub struct Slots {
    /// One bit for each slot that is taken.
    pub busy: [AtomicU64; SLOT_WORDS],
    /// The highest of those words that has been used.
    pub last_word: AtomicU32,
    pub slots: [Slot; SLOTS],
}

/// Another call's announcement.
#[derive(Clone, Copy)]
pub struct Other {
    index: usize,
    state: u32,
    pub span: Span,
    pub note: u64,
    /// A signal has interrupted it on this very thread, so waiting for it would never end.
    pub is_interrupted: bool,
}

/// A slot, which is given back when this is dropped.
pub struct Ticket<'a> {
    all: &'a Slots,
    index: usize,
}

impl Slots {
    #[inline]
    fn announce(&self, span: Span, kind: u32) -> Ticket<'_> {
        let index = self.take_slot();
        let slot = &self.slots[index];
        slot.start.store(span.start as u64, Release);
        slot.end.store(span.end as u64, Release);
        slot.thread.store(sync::this_thread(), Release);
        slot.note.store(0, Release);
        slot.state.store(slot.state.load(Relaxed) & !(USE - 1) | kind, Release);
        // Of two threads that announce and then look, at least one sees the other.
        fence(SeqCst);
        Ticket { all: self, index }
    }

    #[inline]
    fn take_slot(&self) -> usize {
        loop {
            for (number, word) in self.busy.iter().enumerate() {
                let mut bits = word.load(Relaxed);
                while bits != u64::MAX {
                    match word.compare_exchange(bits, bits | (bits + 1), AcqRel, Relaxed) {
                        Ok(_) if number > 0 => _ = self.last_word.fetch_max(number as u32, SeqCst),
                        Ok(_) => {}
                        Err(now) => {
                            bits = now;
                            continue;
                        }
                    }
                    return number * 64 + bits.trailing_ones() as usize;
                }
            }
            sync::pause();
        }
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        &self.busy[..=self.last_word.load(Acquire) as usize]
    }

    /// Offers each announcement of that kind that overlaps `span` to `visit`, until it answers.
    #[inline]
    fn find<T>(
        &self,
        own: usize,
        span: Span,
        kind: u32,
        mut visit: impl FnMut(Other) -> Option<T>,
    ) -> Option<T> {
        for (number, word) in self.words().iter().enumerate() {
            let mut bits = word.load(Acquire);
            while bits != 0 {
                let index = number * 64 + bits.trailing_zeros() as usize;
                bits &= bits - 1;
                if index != own
                    && let Some(other) =
                        self.read(index, kind).filter(|other| other.span.overlaps(span))
                    && let Some(answer) = visit(other)
                {
                    return Some(answer);
                }
            }
        }
        None
    }

    /// A call that announces while this reads has come later, and will see the reader's own.
    fn read(&self, index: usize, kind: u32) -> Option<Other> {
        let slot = &self.slots[index];
        let state = Some(slot.state.load(Acquire)).filter(|state| state & kind != 0)?;
        let span = Span::new(slot.start.load(Acquire) as usize, slot.end.load(Acquire) as usize);
        let (note, thread) = (slot.note.load(Acquire), slot.thread.load(Acquire));
        let other =
            Other { index, state, span, note, is_interrupted: thread == sync::this_thread() };
        (slot.state.load(Acquire) / USE == state / USE).then_some(other)
    }

    /// Claims `span`, or tells who is in the way.
    #[inline]
    pub fn try_claim(&self, span: Span) -> Result<Ticket<'_>, Other> {
        let ticket = self.announce(span, CLAIMING);
        self.find(ticket.index, span, CLAIMING, Some).map_or(Ok(ticket), Err)
    }

    /// Claims `span`. It fails only for a call that this thread is itself inside.
    #[inline]
    pub fn claim(&self, span: Span) -> Result<Ticket<'_>, Other> {
        let mut patience = Duration::from_micros(500);
        loop {
            let ticket = self.announce(span, CLAIMING);
            let stays = |other: &Other| {
                other.index > ticket.index
                    && !other.is_interrupted
                    && self.outlast(other, Some(patience))
            };
            let obstacle = self.find(ticket.index, span, CLAIMING, |other| {
                Some(other).filter(|other| !stays(other))
            });
            let Some(other) = obstacle else { return Ok(ticket) };
            drop(ticket);
            if other.is_interrupted {
                return Err(other);
            }
            self.outlast(&other, None);
            patience = (patience * 2).min(Duration::from_millis(64));
        }
    }

    /// Waits until the announcement has ended, and tells whether it has.
    #[cold]
    fn outlast(&self, other: &Other, patience: Option<Duration>) -> bool {
        let (state, mut spins) = (&self.slots[other.index].state, 0);
        loop {
            let now = state.load(Acquire);
            if now / USE != other.state / USE {
                return true;
            }
            if spins < SPINS {
                spins += 1;
                std::hint::spin_loop();
            } else if state.compare_exchange(now, now | AWAITED, Relaxed, Relaxed).is_ok()
                && !sync::wait(state, now | AWAITED, patience)
            {
                return false;
            }
        }
    }

    pub fn observe(&self, span: Span) -> Ticket<'_> {
        self.announce(span, OBSERVING)
    }

    /// In a forked child: frees the slots of the threads that have not come along, and shows each
    /// of their claims to `visit`, once the slot is free.
    pub fn evict_other_threads(&self, mut visit: impl FnMut(Other)) {
        let mut dead = [0; SLOT_WORDS];
        for index in 0..self.words().len() * 64 {
            let is_own =
                self.read(index, CLAIMING | OBSERVING).is_some_and(|own| own.is_interrupted);
            if self.busy[index / 64].load(Relaxed) >> (index % 64) & 1 != 0 && !is_own {
                dead[index / 64] |= 1_u64 << (index % 64);
                // It excludes nobody from here on, but keeps its slot until it has been shown.
                let state = &self.slots[index].state;
                state.store(
                    if state.load(Relaxed) & CLAIMING != 0 { DISTURBED } else { 0 },
                    Relaxed,
                );
            }
        }
        for index in (0..SLOTS).filter(|index| dead[index / 64] >> (index % 64) & 1 != 0) {
            let other = self.read(index, DISTURBED);
            drop(Ticket { all: self, index });
            other.into_iter().for_each(&mut visit);
        }
    }
}

impl Ticket<'_> {
    #[inline]
    pub fn scratch(&self) -> &Scratch {
        &self.all.slots[self.index].scratch
    }

    #[inline]
    pub fn set_note(&self, note: u64) {
        self.all.slots[self.index].note.store(note, Release);
    }

    /// A claim on `span` that has a note.
    pub fn noted(&self, span: Span) -> Option<Other> {
        self.all
            .find(self.index, span, CLAIMING, |other| Some(other).filter(|other| other.note != 0))
    }

    /// Tells the observers of `span` that memory has arrived there.
    #[inline]
    pub fn disturb(&self, span: Span) {
        fence(SeqCst);
        self.all.find(self.index, span, OBSERVING, |other| {
            self.all.slots[other.index].state.fetch_or(DISTURBED, Release);
            None::<()>
        });
    }

    pub fn is_disturbed(&self) -> bool {
        self.all.slots[self.index].state.load(Acquire) & DISTURBED != 0
    }
}

impl Drop for Ticket<'_> {
    #[inline]
    fn drop(&mut self) {
        let state = &self.all.slots[self.index].state;
        let was = state.swap((state.load(Relaxed) | (USE - 1)).wrapping_add(1), AcqRel);
        self.all.busy[self.index / 64].fetch_and(!(1 << (self.index % 64)), Release);
        if was & AWAITED != 0 {
            sync::wake_all(state);
        }
    }
}
