//! Reading amid changes. An observer sees each change that is marked as done as wholly made.

use super::allocation::Allocation;
use super::calls::{self, SLOTS};
use super::intent::{Intent, Notes};
use super::page::{Pages, Run, Word};
use super::slots::{Stage, Ticket};
use super::table;
use crate::model::Span;
use std::cell::Cell;

/// What it reads may be anything, until [`is_valid`](Self::is_valid) has said otherwise.
pub struct Observer {
    /// It does without one, rather than wait for a slot.
    ticket: Option<Ticket<'static, Notes>>,
    /// Each change that ends in here disturbs the ticket.
    announced: Span,
    /// It holds all that has been read.
    seen: Cell<Span>,
    /// The ledger's version, and the [`done_over`] the announced span, before the first read.
    version: u64,
    done: u64,
}

/// Pages that a query cannot tell apart.
pub struct Sight {
    pub span: Span,
    pub found: Option<(Run, Allocation)>,
}

/// A number that stands for the set of changes over `span` that are marked as done.
fn done_over(span: Span) -> u64 {
    let mut sum = 0_u64;
    calls::for_each_intent(span, |intent| {
        if intent.is_done() {
            sum = sum.wrapping_add(intent.fingerprint());
        }
    });
    sum
}

impl Observer {
    /// It may read beyond `span`, but a change anywhere then voids that.
    pub fn new(span: Span) -> Self {
        let (ticket, version) = (SLOTS.announce(span, Stage::Observing), calls::version());
        let seen = Cell::new(Span::at(span.start, 0));
        Self { ticket, announced: span, seen, version, done: done_over(span) }
    }

    /// An observer for another attempt to read the same.
    pub fn renewed(self) -> Self {
        let span = self.seen();
        drop(self);
        Self::new(span)
    }

    pub fn seen(&self) -> Span {
        self.seen.get()
    }

    /// The pages at the start of `span`, which is not empty.
    pub fn first(&self, span: Span) -> Sight {
        let (word, end) = table::stretch(span, Word::mask(Pages::VISIBLE));
        self.overlay(span.start, word, Span::new(span.start, end))
    }

    /// Some of the pages at the end of `span`, which is not empty.
    pub fn last(&self, span: Span) -> Sight {
        let (word, cell) = table::cell(span.end - 1);
        self.overlay(span.end - 1, word, cell.intersection(span))
    }

    fn overlay(&self, address: usize, mut word: Word, mut span: Span) -> Sight {
        let (mut whole, seen) = (None, self.seen());
        self.seen.set(if seen.len() == 0 { span } else { seen.hull(span) });
        calls::for_each_intent(span, |intent| {
            for piece in intent.pieces().iter().filter(|_| intent.is_done()) {
                if piece.span.contains(address) {
                    (word, span) = (piece.edit.on(word), span.intersection(piece.span));
                    whole = piece.edit.owner().map(|_| piece.span);
                } else if piece.span.start > address {
                    span.end = span.end.min(piece.span.start);
                } else {
                    span.start = span.start.max(piece.span.end);
                }
            }
        });
        let with_allocation = |run: Run| {
            let allocation = run.allocation();
            (run, Allocation { span: whole.unwrap_or(allocation.span), ..allocation })
        };
        Sight { span, found: word.run(span).map(with_allocation) }
    }

    /// Whether all that it has read held together, from its start until now.
    pub fn is_valid(&self) -> bool {
        if self.announced.covers(self.seen()) {
            done_over(self.announced) == self.done
                && match &self.ticket {
                    Some(ticket) => !ticket.is_disturbed(),
                    None => calls::version() == self.version,
                }
        } else {
            done_over(self.seen()) == 0 && self.done == 0 && calls::version() == self.version
        }
    }
}

/// Each stretch of the pages that `intent` has the kernel change, with its word before and after.
/// That is true only while the intent is neither done nor withdrawn.
pub fn effects(intent: &Intent) -> impl Iterator<Item = (Span, Word, Word)> {
    let (mut rest, edit) = (intent.main().span, intent.main().edit);
    std::iter::from_fn(move || {
        let (word, end) = (rest.start < rest.end).then(|| table::stretch(rest, !0))?;
        Some((Span::new(std::mem::replace(&mut rest.start, end), end), word, edit.on(word)))
    })
}
