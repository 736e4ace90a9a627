//! Reading without a claim. It never waits, and writes nothing.

use super::allocation::Allocation;
use super::calls::{self, SLOTS};
use super::page::{Pages, Run, Word};
use super::table::{self, Level};
use crate::model::Span;

/// The first pages from `address` on that agree in `bits`. It gives `None` if the page is vacant, or
/// if a change came too close for a quick look. Otherwise the kernel agrees with the answer.
#[inline(always)]
pub fn settled(address: usize, bits: Pages) -> Option<(Run, Allocation)> {
    let version = calls::version();
    let first = table::find(address);
    let mut run = first.word.run(Span::at(address, 0))?;
    let allocation = run.allocation();
    run.span.end = Level::TOP.extend(first, allocation.span.end, Word::mask(bits));
    // The next page decides where the run ends.
    let is_quiet = SLOTS.has_only(0) || !calls::has_intent(Span::new(address, run.span.end + 1));
    (is_quiet && calls::version() == version).then_some((run, allocation))
}

/// The functions below show the table as it is, so a change in progress may be missing or half made.
fn whole<R>(read: impl Fn() -> R) -> R {
    loop {
        let (version, value) = (calls::version(), read());
        if calls::version() == version {
            return value;
        }
    }
}

/// The page at `address`, and some of those around it that are the same.
pub fn get(address: usize) -> Option<Run> {
    let (word, span) = whole(|| table::cell(address));
    word.run(span)
}

pub fn allocation(address: usize) -> Option<Allocation> {
    whole(|| {
        let (word, span) = table::cell(address);
        Some(word.run(span)?.allocation())
    })
}

/// The range of the allocation at `address`, or perhaps any other that holds the address.
#[inline(always)]
pub fn guess_allocation(address: usize) -> Option<Span> {
    Some(table::find(address).word.owner()?.record().span()).filter(|span| span.contains(address))
}

/// The pages around `address` that satisfy `test`, up to the ends of `limit`.
pub fn around(address: usize, limit: Span, test: impl Fn(&Run) -> bool) -> Span {
    let mut span = Span::at(address, 0);
    while span.start > limit.start
        && let Some(run) = get(span.start - 1).filter(&test)
    {
        span.start = run.span.start;
    }
    while span.end < limit.end
        && let Some(run) = get(span.end).filter(&test)
    {
        span.end = run.span.end;
    }
    span.intersection(limit)
}

/// The runs of `span`, clipped to it, lowest first and across any gaps.
pub fn overlapping(mut span: Span) -> impl Iterator<Item = Run> {
    let next = move || {
        let (word, end) = (span.start < span.end).then(|| whole(|| table::stretch(span, !0)))?;
        Some(word.run(Span::new(std::mem::replace(&mut span.start, end), end)))
    };
    std::iter::from_fn(next).flatten()
}
