//! Splitting, coalescing and restoring placeholders. The range stays mapped throughout.

use super::{claims, departure, private, repair, transition, witness};
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::large;
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::{change::Need, page::Pages};

const fn refuse(why: &'static str, span: Span) -> Error {
    Error::new(ErrorKind::InvalidAddress, why).with_address(span.start)
}

fn check_restorable(allocation: &Allocation, span: Span) -> Result<()> {
    if !allocation.has(Traits::REPLACED) {
        return Err(refuse("the memory never was a placeholder", span));
    }
    if allocation.has(Traits::LARGE) {
        large::check_whole_pages(span)?;
    }
    Ok(())
}

/// # Safety
/// The caller owns the allocation, and nothing relies on the contents of `span`.
pub unsafe fn split(span: Span) -> Result<()> {
    let claim = claims::whole(span.start)?;
    let allocation = claim.allocation();
    private::refuse_view(&allocation, span.start)?;
    if span.end > allocation.span.end {
        return Err(Error::invalid("the range runs past its allocation").with_address(span.end));
    }
    if allocation.shape != Shape::Placeholder {
        check_restorable(&allocation, span)?;
        // SAFETY: the span is in one allocation, which is claimed and is no view. The caller gives
        // its contents up.
        return unsafe { departure::leave_placeholder(&claim, span) };
    }
    if allocation.span == span {
        return Err(refuse("the range is one whole placeholder already", span));
    }
    repair::ensure(&claim, span)?;
    claim.begin_allocation(&departure::placeholder(span), Pages::empty(), Need::Growth)?.publish();
    Ok(())
}

pub fn coalesce(span: Span) -> Result<()> {
    let refusal = || {
        let first =
            witness::allocation_at(span.start).ok_or_else(|| claims::outside(span.start))?;
        private::refuse_view(&first, span.start)?;
        Err(refuse("the range is not exactly two or more whole placeholders", span))
    };
    let taken = claims::across(span);
    let Some(claim) = claims::found(&taken)?.filter(|claim| claim.span() == span) else {
        return refusal();
    };
    let placeholders = claim.owners(span).map(|(_, record)| record.read());
    let last = placeholders.take_while(|found| found.shape == Shape::Placeholder).last();
    if !last.is_some_and(|last| last.span.start > span.start && last.span.end == span.end) {
        return refusal();
    }
    let is_stale = claim.any().contains(Pages::STALE);
    // This call undoes a split, so it must not depend on the kernel.
    claim.begin_allocation(&departure::placeholder(span), Pages::empty(), Need::Relief)?.publish();
    if is_stale {
        transition::mark_stale(claim, span);
    }
    Ok(())
}

/// # Safety
/// The caller owns everything in the range, and nothing relies on its contents.
pub unsafe fn vacate(span: Span) -> Result<()> {
    let (claim, mut covered) = (claims::across(span)?, span.start);
    for (_, record) in claim.owners(span) {
        let (allocation, part) = (record.read(), record.span().intersection(span));
        if allocation.shape != Shape::Placeholder {
            check_restorable(&allocation, part)?;
        }
        if allocation.is_view() && part != allocation.span {
            return Err(refuse("the range holds only a part of a view", part));
        }
        covered = part.end;
    }
    if covered != span.end {
        return Err(refuse("a part of the range is free", span));
    }
    // SAFETY: all of the range is in the ledger, its views are whole, the allocations at its ends
    // are claimed, and the caller gives its contents up.
    unsafe { departure::leave_placeholder(&claim, span) }
}
