//! The right to change a range, in the kernel and in the ledger.

use super::allocation::{Allocation, Owner, Record};
use super::calls::{self, Hold, Refusal, Signals};
use super::page::{Edit, Pages, Run, Word};
use super::slots::Wait;
use super::table::Level;
use crate::model::Span;
use std::cell::Cell;

pub struct Claim {
    pub(super) hold: Hold,
    pages: Claimed,
}

/// The pages of a claim.
pub struct Claimed {
    span: Span,
    /// The node that covers the span.
    pub(super) level: Level,
    /// The word at the span's start, and where it ends. Most claims have no other.
    first: Cell<(Word, usize)>,
    /// The record of that word.
    record: Option<&'static Record>,
    /// At least every mark that a page has had since the claim was taken.
    any: Cell<Pages>,
}

impl std::ops::Deref for Claim {
    type Target = Claimed;

    fn deref(&self) -> &Claimed {
        &self.pages
    }
}

impl Claimed {
    #[inline(always)]
    fn new(span: Span) -> Self {
        let level = Level::around(span);
        let (word, end) = level.stretch(span, !0);
        let mut any = word.pages();
        if end < span.end && any.contains(Pages::ATTENDED) {
            // Such a claim blocks signals in any case, and a scan takes it again for each batch.
            any = Pages::all();
        } else if end < span.end {
            level.for_each(Span::new(end, span.end), &mut |word, _| any |= word.pages());
        }
        let record = word.owner().map(Owner::record);
        Self { span, level, first: Cell::new((word, end)), record, any: Cell::new(any) }
    }

    /// A mark that is not in here is on none of the pages.
    pub fn any(&self) -> Pages {
        self.any.get()
    }

    pub fn span(&self) -> Span {
        self.span
    }

    /// Takes the first pages that are alike off `rest`, which is claimed and not empty.
    #[inline(always)]
    pub(super) fn take_word(&self, rest: &mut Span) -> (Word, Span) {
        debug_assert!(self.span.covers(*rest));
        let (word, end) = match self.first.get() {
            (word, end) if rest.start < end => (word, end.min(rest.end)),
            _ => self.read(*rest),
        };
        (word, Span::new(std::mem::replace(&mut rest.start, end), end))
    }

    #[inline(never)]
    fn read(&self, span: Span) -> (Word, usize) {
        self.level.stretch(span, !0)
    }

    /// Takes the first run off `rest`. It gives `None` at the end, or at a gap.
    #[inline(always)]
    pub fn take_run(&self, rest: &mut Span) -> Option<Run> {
        if rest.start >= rest.end {
            return None;
        }
        let (word, span) = self.take_word(rest);
        word.run(span)
    }

    /// The runs of `span`, clipped to it, as far as the first gap.
    #[inline(always)]
    pub fn runs(&self, mut span: Span) -> impl Iterator<Item = Run> {
        std::iter::from_fn(
            #[inline(always)]
            move || self.take_run(&mut span),
        )
    }

    /// The state and the owner of the page at `address`.
    pub fn page(&self, address: usize) -> Option<Run> {
        self.take_run(&mut Span::at(address, 1))
    }

    /// The allocation of the first page, which the caller knows to have one.
    #[inline(always)]
    pub fn allocation(&self) -> Allocation {
        self.owner_at(self.span.start).expect("the first page is not vacant").1.read()
    }

    /// The owner and the record of the page at `address`.
    #[inline(always)]
    pub fn owner_at(&self, address: usize) -> Option<(Owner, &'static Record)> {
        match self.first.get() {
            (word, end) if address < end => word.owner().zip(self.record),
            _ => self.level.find(address).word.owner().map(|owner| (owner, owner.record())),
        }
    }

    /// Each allocation that has a part in `span`, up to the first gap.
    #[inline(always)]
    pub fn owners(&self, mut span: Span) -> impl Iterator<Item = (Owner, &'static Record)> {
        std::iter::from_fn(
            #[inline(always)]
            move || {
                let found = if span.start < span.end { self.owner_at(span.start) } else { None };
                found.inspect(|(_, record)| span.start = record.span().end)
            },
        )
    }

    pub fn is_vacant(&self) -> bool {
        self.first.get() == (Word::VACANT, self.span.end)
    }

    /// Call this when an edit has been made.
    pub(super) fn note(&self, edit: Edit) {
        self.any.set(self.any() | edit.on_pages(Pages::empty()));
        self.first.set((Word::VACANT, 0));
    }
}

impl Claim {
    /// Claims `span`, if `accept` likes its pages. Signals are blocked too if any is sensitive.
    #[inline(always)]
    pub fn take_if(
        span: Span,
        wait: Wait,
        signals: Signals,
        accept: impl Fn(&Claimed) -> bool,
    ) -> Result<Self, Refusal> {
        let (hold, pages) = Hold::take(
            span,
            wait,
            #[inline(always)]
            || {
                let pages = Claimed::new(span);
                let signals = if pages.any().intersects(Pages::SENSITIVE) {
                    Signals::Blocked
                } else {
                    signals
                };
                accept(&pages).then_some((signals, pages))
            },
        )?;
        Ok(Self { hold, pages })
    }

    pub fn take(span: Span, wait: Wait, signals: Signals) -> Result<Self, Refusal> {
        Self::take_if(span, wait, signals, |_| true)
    }

    /// In a forked child: ends the calls of the parent's other threads, and tells whether any held
    /// something. `settle` gets each of their claims.
    pub fn adopt_orphans(mut settle: impl FnMut(Self)) -> bool {
        calls::end_orphans(|hold, span| settle(Self { hold, pages: Claimed::new(span) }))
    }
}
