//! Splitting, coalescing and restoring placeholders. The range stays mapped throughout.

use super::book::{Allocation, Pages, Shape, Traits};
use super::engine::{self, Engine};
use super::kernel::Contents;
use super::{large, private, view};
use crate::model::{Error, ErrorKind, Protection, Result, Span};

const fn refuse(why: &'static str, span: Span) -> Error {
    Error::new(ErrorKind::InvalidAddress, why).with_value(span.start)
}

/// Records `span`, which is mapped as reserved, as one placeholder. What is left of an allocation
/// at either end becomes an allocation of its own.
#[inline]
pub(super) fn record(engine: &mut Engine, span: Span) {
    let ledger = &mut engine.ledger;
    let ends = [span.start, span.end - 1].map(|at| ledger.get(at).map(|run| run.allocation.span));
    let below = Span::new(ends[0].map_or(span.start, |whole| whole.start), span.start);
    let above = Span::new(span.end, ends[1].map_or(span.end, |whole| whole.end));
    for rest in [below, above] {
        if rest.len() > 0 {
            ledger.update(rest, |run| run.allocation.span = rest);
        }
    }
    let placeholder = Allocation::new(span, Shape::Placeholder, Protection::NoAccess.into());
    ledger.put(placeholder, Pages::RESERVED);
    engine.forget_contents(span);
}

fn check_restorable(allocation: &Allocation, span: Span) -> Result<()> {
    if !allocation.traits.contains(Traits::REPLACED) {
        return Err(refuse("the memory never was a placeholder", span));
    }
    if allocation.traits.contains(Traits::LARGE) {
        large::check_whole_pages(span)?;
    }
    Ok(())
}

/// # Safety
/// The caller owns the allocation, and nothing relies on the contents of `span`.
#[inline]
pub(super) unsafe fn split(span: Span) -> Result<()> {
    let engine = &mut *engine::write();
    let allocation = private::find_to_free(engine, span.start)?;
    if span.end > allocation.span.end {
        return Err(Error::invalid("the range runs past its allocation").with_value(span.end));
    }
    engine.ledger.prepare()?;
    if allocation.shape != Shape::Placeholder {
        check_restorable(&allocation, span)?;
        // SAFETY: the range is in the ledger, and the caller gives its contents up.
        unsafe { Contents::RESERVED.map_over(span) }?;
    } else if allocation.span == span {
        return Err(refuse("the range is one whole placeholder already", span));
    }
    record(engine, span);
    Ok(())
}

#[inline]
pub(super) fn coalesce(span: Span) -> Result<()> {
    let engine = &mut *engine::write();
    private::find_to_free(engine, span.start)?;
    let (mut covered, mut pieces) = (span.start, 0);
    for run in engine.ledger.runs(span) {
        if run.allocation.shape != Shape::Placeholder || run.allocation.span != run.span {
            break;
        }
        (covered, pieces) = (run.span.end, pieces + 1);
    }
    if covered != span.end || pieces < 2 {
        return Err(refuse("the range is not exactly two or more whole placeholders", span));
    }
    record(engine, span);
    Ok(())
}

pub(crate) unsafe fn vacate(span: Span) -> Result<()> {
    let engine = &mut *engine::write();
    let mut covered = span.start;
    for run in engine.ledger.runs(span) {
        let whole = run.allocation.span;
        let part = Span::new(whole.start.max(span.start), whole.end.min(span.end));
        if run.allocation.shape != Shape::Placeholder {
            check_restorable(&run.allocation, part)?;
        }
        if run.allocation.is_view() && part != whole {
            return Err(refuse("the range holds only a part of a view", part));
        }
        covered = run.span.end;
    }
    if covered != span.end {
        return Err(refuse("a part of the range is free", span));
    }
    engine.ledger.prepare()?;
    // SAFETY: all of the range is in the ledger, and the caller gives its contents up.
    unsafe { Contents::RESERVED.map_over(span) }?;
    let mut at = span.start;
    while at < span.end
        && let Some(run) = engine.ledger.get(at)
    {
        // SAFETY: each allocation is visited once, and leaves the ledger below.
        drop(unsafe { view::detach(engine, &run.allocation) });
        at = run.allocation.span.end;
    }
    record(engine, span);
    Ok(())
}
