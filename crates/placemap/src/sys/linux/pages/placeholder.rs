//! Splitting, coalescing and restoring placeholders. The range stays mapped throughout.

use super::{claims, departure, private, repair};
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::{large, memory::Contents};
use crate::sys::linux::ledger::run::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::runs;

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
#[inline]
pub unsafe fn split(span: Span) -> Result<()> {
    let claim = claims::whole(span.start)?;
    let allocation = private::find_to_free(&claim, span.start)?;
    if span.end > allocation.span.end {
        return Err(Error::invalid("the range runs past its allocation").with_address(span.end));
    }
    runs::prepare()?;
    if allocation.shape != Shape::Placeholder {
        check_restorable(&allocation, span)?;
        // SAFETY: the range is in the ledger, and the caller gives its contents up.
        unsafe { Contents::RESERVED.map_over(span) }?;
    } else if allocation.span == span {
        return Err(refuse("the range is one whole placeholder already", span));
    } else {
        repair::ensure(&claim, span)?;
    }
    // SAFETY: the span is in one allocation, which is claimed and is no view.
    unsafe { departure::leave_placeholder(&claim, span) };
    Ok(())
}

#[inline]
pub fn coalesce(span: Span) -> Result<()> {
    let claim = claims::range(span)?;
    let first = private::find_to_free(&claim, span.start)?;
    let (mut covered, mut stale) = (span.start, None);
    for run in claim.runs(span) {
        let whole = run.allocation.span;
        if run.allocation.shape != Shape::Placeholder
            || whole.start < span.start
            || whole.end > span.end
        {
            break;
        }
        covered = run.span.end;
        stale = stale.or(Some(run).filter(|run| !run.pages.marks.is_empty()));
    }
    if covered != span.end || first.span == span {
        return Err(refuse("the range is not exactly two or more whole placeholders", span));
    }
    // SAFETY: the span is whole placeholders.
    unsafe { departure::leave_placeholder(&claim, span) };
    // This call undoes a split, so it must not depend on the kernel.
    if stale.is_some() {
        super::transition::mark_stale(&claim, span);
    }
    Ok(())
}

/// # Safety
/// The caller owns everything in the range, and nothing relies on its contents.
pub unsafe fn vacate(span: Span) -> Result<()> {
    let (claim, mut covered) = (claims::across(span)?, span.start);
    for allocation in departure::allocations(&claim, span) {
        let part = Span::new(covered, allocation.span.end.min(span.end));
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
    runs::prepare()?;
    // SAFETY: all of the range is in the ledger, its views are whole, the allocations at its ends
    // are claimed, and the caller gives its contents up.
    unsafe {
        Contents::RESERVED.map_over(span)?;
        departure::leave_placeholder(&claim, span);
    }
    Ok(())
}
