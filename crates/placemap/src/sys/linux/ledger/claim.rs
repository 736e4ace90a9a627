//! The right to change a range, in the kernel and in the ledger.
//!
//! A change claims its range, makes its system calls, publishes the new runs and lets go. Readers
//! see the old runs until the new ones are published.

use super::run::{Allocation, Pages, Run};
use super::runs::{self, BATCH, SLOTS};
use super::slots::{Other, Ticket};
use super::{charge, tree::Entry};
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::machine::{self, Probed};
use crate::sys::linux::kernel::signals::Blocked;
use std::cell::Cell;

/// The note of a claim whose pages are being emptied. No run has this state.
const EMPTYING: u64 = 1 << 51;

const INTERRUPTED: Error = Error::new(
    ErrorKind::Busy,
    "a signal handler cannot change the pages that its own thread was changing",
);

/// Whether a signal may stop or interrupt the holder.
#[derive(Clone, Copy, PartialEq)]
pub enum Signals {
    Allowed,
    /// For memory that handlers and collectors need while they have stopped a thread.
    Blocked,
}

impl Signals {
    #[inline]
    fn apply(self) -> Option<Blocked> {
        static ALWAYS: Probed = Probed::new();
        let always = || (machine::environment(c"PLACEMAP_BLOCK_SIGNALS") == Some(c"1")).into();
        (self == Self::Blocked || ALWAYS.get(always) == 1).then(Blocked::new)
    }
}

pub struct Claim {
    /// It is dropped before the signals are let in.
    ticket: Ticket<'static>,
    _blocked: Option<Blocked>,
    span: Span,
    /// The run read last. Its part inside the span changes only through this claim.
    last: Cell<Option<Run>>,
    /// Bytes that are charged already, and not yet in a run.
    prepaid: Cell<usize>,
}

impl Claim {
    #[inline]
    fn of(ticket: Ticket<'static>, span: Span, blocked: Option<Blocked>) -> Self {
        Self { ticket, _blocked: blocked, span, last: Cell::new(None), prepaid: Cell::new(0) }
    }

    /// Waits for any call that has a part of `span`.
    #[inline(always)]
    pub fn new(span: Span, signals: Signals) -> Result<Self> {
        let blocked = signals.apply();
        SLOTS.claim(span).map(|ticket| Self::of(ticket, span, blocked)).map_err(|_| INTERRUPTED)
    }

    /// Does not wait, but gives the range of a call that is in the way.
    #[inline(always)]
    pub fn try_new(span: Span, signals: Signals) -> Result<Self, Span> {
        let blocked = signals.apply();
        SLOTS
            .try_claim(span)
            .map(|ticket| Self::of(ticket, span, blocked))
            .map_err(|other| other.span)
    }

    /// Claims what `choose` makes of the run at `address`, which is then still so.
    #[inline(always)]
    pub fn around(
        address: usize,
        choose: impl Fn(Option<&Run>) -> (Span, Signals),
    ) -> Result<Self> {
        loop {
            let (version, seen) = (runs::version(), runs::get(address));
            let choice = choose(seen.as_ref());
            let claim = Self::new(choice.0, choice.1)?;
            if runs::version() == version {
                claim.last.set(seen);
                return Ok(claim);
            }
            if choose(claim.get(address).as_ref()) == choice {
                return Ok(claim);
            }
        }
    }

    pub fn span(&self) -> Span {
        self.span
    }

    /// The run that holds `address`. Only its part inside the claim is sure to stay as it is.
    #[inline(always)]
    pub fn get(&self, address: usize) -> Option<Run> {
        if !self
            .last
            .get()
            .is_some_and(|run| run.span.contains(address) && self.span.contains(address))
        {
            self.read(address);
        }
        self.last.get()
    }

    fn read(&self, address: usize) {
        self.last.set(runs::get(address));
    }

    /// The run that holds all of `span`, clipped to it.
    #[inline(always)]
    pub fn sole_run(&self, span: Span) -> Option<Run> {
        self.get(span.start).filter(|run| span.end <= run.span.end).map(|run| Run { span, ..run })
    }

    /// The allocation that holds all of `span`.
    #[inline]
    pub fn allocation(&self, span: Span) -> Result<Allocation> {
        let found = self.get(span.start).map(|run| run.allocation);
        let why = "the range is not inside one allocation";
        found
            .filter(|allocation| span.end <= allocation.span.end)
            .ok_or(Error::new(ErrorKind::InvalidAddress, why).with_address(span.start))
    }

    /// Takes the first run off `rest`, clipped to it. It gives `None` at the end, or at a gap.
    #[inline]
    pub fn take_run(&self, rest: &mut Span) -> Option<Run> {
        let mut run = (rest.start < rest.end).then(|| self.get(rest.start))??;
        run.span = Span::new(rest.start, run.span.end.min(rest.end));
        rest.start = run.span.end;
        Some(run)
    }

    /// The runs of `span`, clipped to it, as far as the first gap.
    #[inline]
    pub fn runs(&self, mut span: Span) -> impl Iterator<Item = Run> {
        std::iter::from_fn(move || self.take_run(&mut span))
    }

    /// Charges `len` bytes that are about to be committed. What is not recorded is given back.
    #[inline]
    pub fn prepay(&self, len: usize) -> Result<()> {
        charge::take(len).map(|()| self.prepaid.set(self.prepaid.get() + len))
    }

    #[inline(always)]
    fn publish(&self, span: Span, new: &[Entry]) {
        debug_assert!(self.span.start <= span.start && span.end <= self.span.end);
        self.last.set(None);
        let change = runs::replace(span, new, self.ticket.scratch());
        let paid = change.clamp(0, self.prepaid.get() as isize);
        self.prepaid.set(self.prepaid.get() - paid as usize);
        charge::adjust(change - paid);
    }

    /// Records a new allocation, in the place of anything in its range.
    #[inline]
    pub fn put(&self, allocation: Allocation, pages: Pages) {
        self.set(Run::whole(allocation, pages));
    }

    /// Records one run, in the place of anything in its range.
    #[inline]
    pub fn set(&self, run: Run) {
        self.publish(run.span, &[run.to_entry()]);
    }

    #[inline]
    pub fn remove(&self, span: Span) {
        self.publish(span, &[]);
    }

    /// Changes every run in `span`, which has no gap. Readers see one step, unless more than
    /// [`BATCH`] different runs come of it.
    #[inline]
    pub fn update(&self, mut span: Span, mut change: impl FnMut(&mut Run)) {
        let Some(mut first) = self.take_run(&mut span) else { return };
        change(&mut first);
        if span.len() == 0 {
            return self.set(first);
        }
        self.write(std::iter::once(first).chain(self.runs(span).map(|mut run| {
            change(&mut run);
            run
        })));
    }

    /// Records runs that follow each other without a gap.
    pub fn write(&self, new: impl Iterator<Item = Run>) {
        let (mut batch, mut len) = ([Entry::default(); BATCH], 0);
        let flush = |part: &[Entry]| {
            if let (Some(first), Some(last)) = (part.first(), part.last()) {
                self.publish(Span::new(first.key as usize, last.value[0] as usize), part);
            }
        };
        for run in new {
            if len == BATCH {
                flush(&batch);
                len = 0;
            }
            runs::append(&mut batch, &mut len, run.to_entry());
        }
        flush(&batch[..len]);
    }

    /// Says that all of the span is about to be mapped as `run`, for a reader that finds it in the
    /// kernel first.
    #[inline]
    pub fn expect(&self, run: &Run) {
        self.ticket.set_note(run.state());
    }

    /// Ends [`expect`](Self::expect) for memory that the kernel did map.
    #[inline]
    pub fn arrived(&self) {
        self.ticket.disturb(self.span);
    }

    /// Says that the contents of all the span are about to go, for a child that is forked meanwhile.
    #[inline]
    pub fn begin_emptying(&self) {
        self.ticket.set_note(EMPTYING);
    }
}

impl Drop for Claim {
    #[inline]
    fn drop(&mut self) {
        charge::adjust(-(self.prepaid.get() as isize));
    }
}

/// Watches for allocations that arrive on a page, while the kernel is asked about it.
pub struct Observer(Ticket<'static>, Span);

impl Observer {
    pub fn new(page: Span) -> Self {
        Self(SLOTS.observe(page), page)
    }

    /// The allocation that a call in progress is about to record there.
    pub fn expected(&self) -> Option<Run> {
        let other = self.0.noted(self.1).filter(|other| other.note != EMPTYING)?;
        Some(Run::from_state(other.span, other.note))
    }

    /// Whether an allocation has arrived since this was made.
    pub fn is_disturbed(&self) -> bool {
        self.0.is_disturbed()
    }
}

/// In a forked child: ends the calls of the parent's other threads. `visit` gets the range of each,
/// and whether it was being emptied.
pub fn end_interrupted_calls(mut visit: impl FnMut(Span, bool)) {
    SLOTS.evict_other_threads(|Other { span, note, .. }| visit(span, note == EMPTYING));
}
