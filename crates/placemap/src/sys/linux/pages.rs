//! Commit, decommit and protect.

use super::book::{Allocation, Ledger, Marks, Pages, Run, Shape, Traits};
use super::engine::{self, Engine};
use super::kernel::{self, Contents};
use super::{
    charge, copy_on_write, fault, foreign, private, reserved_view, scatter, targets, watch,
};
use crate::model::{Error, ErrorKind, PageProtection, Result, Span};

const PRIVATE_COPY_ON_WRITE: Error = Error::invalid("private memory cannot be copy-on-write");

/// Gives each run in `span` the state that `next` chooses: first in the kernel, then in the
/// ledger. On failure both are as they were.
///
/// # Safety
/// The span lies in one allocation, and no borrow needs an access that the new states lack.
#[inline]
pub(super) unsafe fn transition(
    ledger: &mut Ledger,
    span: Span,
    next: impl Fn(&Run) -> Pages,
) -> Result<()> {
    ledger.prepare()?;
    // SAFETY: the caller vouches for the new states.
    unsafe { apply(ledger, span, &next) }.inspect_err(|_| roll_back(ledger, span))?;
    ledger.update(span, |run| run.pages = next(run));
    Ok(())
}

/// Makes one system call for each stretch that needs one kernel protection.
#[inline]
pub(super) unsafe fn apply(
    ledger: &Ledger,
    span: Span,
    next: &impl Fn(&Run) -> Pages,
) -> Result<()> {
    let mut pending = None;
    for run in ledger.runs(span) {
        let prot = next(&run).prot(&run.allocation);
        match pending {
            Some((_, same)) if same == prot => continue,
            Some((start, other)) => {
                // SAFETY: the caller vouches for the new states.
                unsafe { kernel::protect(Span::new(start, run.span.start), other) }?
            }
            None => {}
        }
        pending = Some((run.span.start, prot));
    }
    // SAFETY: as above.
    pending.map_or(Ok(()), |(start, prot)| unsafe {
        kernel::protect(Span::new(start, span.end), prot)
    })
}

/// Gives the kernel the protections that the ledger has.
#[cold]
pub(super) fn roll_back(ledger: &Ledger, span: Span) {
    for run in ledger.runs(span) {
        // SAFETY: this is the protection that every user of the run expects.
        _ = unsafe { kernel::protect(run.span, run.prot()) };
    }
}

/// Refuses what the allocation can never become, and gives the protection that pages then get.
#[inline(always)]
fn admit(
    allocation: &Allocation,
    span: Span,
    protection: PageProtection,
) -> Result<PageProtection> {
    let base = protection.base();
    match allocation.shape {
        Shape::Private if base.is_copy_on_write() => return Err(PRIVATE_COPY_ON_WRITE),
        Shape::Private => {}
        Shape::Placeholder | Shape::Window => {
            let why = "a placeholder or window has no pages of its own";
            return Err(Error::new(ErrorKind::InvalidAddress, why).with_value(span.start));
        }
        Shape::Image | Shape::MemoryView | Shape::FileView => {
            let wanted = match allocation.shape {
                Shape::Image => protection.copying(true),
                _ => protection,
            };
            if !allocation.protection.base().view_may_become(wanted.base()) {
                return Err(Error::invalid("the view was mapped with less access than that"));
            }
        }
    }
    if allocation.traits.contains(Traits::LARGE) {
        super::large::check_whole_pages(span)?;
    }
    Ok(protection)
}

/// # Safety
/// No borrow of pages that are committed already needs an access that `protection` lacks.
#[inline]
pub(super) unsafe fn commit(span: Span, protection: PageProtection) -> Result<()> {
    if protection.is_guard() {
        fault::install()?;
    }
    let engine = &mut *engine::write();
    let allocation = match engine.ledger.allocation(span) {
        Err(_) if protection.base().is_copy_on_write() => return Err(PRIVATE_COPY_ON_WRITE),
        found => found?,
    };
    let reserved_view = allocation.traits.contains(Traits::RESERVED_VIEW);
    if matches!(allocation.shape, Shape::FileView | Shape::Image) && !reserved_view {
        return Err(Error::new(ErrorKind::AccessDenied, "a view of a file is committed already"));
    }
    let protection = admit(&allocation, span, protection)?;
    // SAFETY: the caller vouches for the borrows.
    unsafe {
        if reserved_view {
            reserved_view::commit(engine, &allocation, span, protection)?;
        } else if allocation.is_view() {
            copy_on_write::protect_view(&mut engine.ledger, span, protection)?;
        } else {
            commit_private(engine, &allocation, span, protection)?;
        }
    }
    targets::after_commit(engine, span, protection);
    Ok(())
}

#[inline]
unsafe fn commit_private(
    engine: &mut Engine,
    allocation: &Allocation,
    span: Span,
    protection: PageProtection,
) -> Result<()> {
    let (mut fresh, mut has_markers) = (0, false);
    for run in engine.ledger.runs(span).filter(|run| !run.is_committed()) {
        fresh += run.span.len();
        has_markers |= run.has(Marks::MARKER);
    }
    charge::check(&engine.ledger, fresh)?;
    let watched = allocation.traits.intersects(Traits::WATCHED);
    if watched {
        let mut rest = span;
        while let Some(run) = engine.ledger.take_run(&mut rest) {
            if !run.is_committed() {
                watch::arm(engine, allocation, run.span)?;
            }
        }
    } else if scatter::is_crowded(&engine.ledger) {
        scatter::bridge(&mut engine.ledger, span, protection);
    }
    let next = |run: &Run| {
        let mut pages = run.pages.protected(protection, allocation);
        if watched && !run.is_committed() {
            pages.marks |= Marks::ARMED;
        }
        pages
    };
    // SAFETY: the span is in one allocation, and the caller vouches for the borrows.
    unsafe {
        if has_markers {
            return scatter::commit_over_markers(&mut engine.ledger, span, next);
        }
        transition(&mut engine.ledger, span, next)
    }
}

/// With `whole`, `span` is the first page of an allocation, and all of that is decommitted.
///
/// # Safety
/// Nothing relies on the contents of the pages.
#[inline]
pub(super) unsafe fn decommit(mut span: Span, whole: bool) -> Result<()> {
    let engine = &mut *engine::write();
    let find = if whole { private::find_whole } else { private::find_to_free };
    let allocation = find(engine, span.start)?;
    if whole {
        span = allocation.span;
    }
    if span.end > allocation.span.end {
        return Err(Error::invalid("the range runs past its allocation").with_value(span.end));
    }
    if allocation.shape == Shape::Placeholder {
        return Ok(());
    }
    if allocation.shape == Shape::Window || allocation.traits.contains(Traits::LARGE) {
        return Err(Error::invalid("windows and large pages cannot be decommitted"));
    }
    engine.ledger.prepare()?;
    // SAFETY: the range is in the ledger, and the caller gives its contents up.
    let marks = unsafe {
        let is_fast = allocation.traits.contains(Traits::FAST_DECOMMIT);
        if scatter::is_crowded(&engine.ledger) && scatter::punch(&engine.ledger, span) {
            Marks::MARKER
        } else if is_fast && empty_in_place(&engine.ledger, span) {
            Marks::empty()
        } else {
            // Above the mapping limit the kernel refuses every `mmap`, even one that would lower
            // the count.
            if let Err(error) = Contents::RESERVED.map_over(span)
                && !empty_in_place(&engine.ledger, span)
            {
                return Err(error);
            }
            private::restore_preferences(&allocation, span);
            Marks::empty()
        }
    };
    engine.ledger.update(span, |run| {
        run.pages =
            Pages { protection: None, marks: marks | run.pages.marks & Marks::STAYS_WRITTEN };
    });
    engine.forget_contents(span);
    Ok(())
}

/// Decommits `span` without a new mapping, if it can. The kernel keeps its charge.
///
/// # Safety
/// Nothing relies on the contents of the pages.
unsafe fn empty_in_place(ledger: &Ledger, span: Span) -> bool {
    if ledger.runs(span).any(|run| run.pages.marks.intersects(Marks::LOCKED | Marks::MARKER)) {
        return false;
    }
    // SAFETY: the caller gives the contents up, and they go only once nothing else can fail.
    let emptied = unsafe {
        kernel::protect(span, Contents::RESERVED.prot).is_ok()
            && kernel::advise(span, kernel::abi::MADV_DONTNEED).is_ok()
    };
    if !emptied {
        roll_back(ledger, span);
    }
    emptied
}

/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
#[inline]
pub(super) unsafe fn protect(span: Span, protection: PageProtection) -> Result<PageProtection> {
    if protection.is_guard() {
        fault::install()?;
    }
    let engine = &mut *engine::write();
    let allocation = match engine.ledger.allocation(span) {
        Ok(allocation) => allocation,
        // SAFETY: the caller vouches for the borrows.
        Err(_) => return unsafe { foreign::protect(&engine.ledger, span, protection) },
    };
    if allocation.traits.contains(Traits::RESERVED_VIEW) {
        reserved_view::refresh(&mut engine.ledger, &allocation, span)?;
    }
    let mut old = None;
    for run in engine.ledger.runs(span) {
        let Some(current) = run.pages.protection else {
            let why = "a page in the range is not committed";
            return Err(Error::new(ErrorKind::InvalidAddress, why).with_value(run.span.start));
        };
        if old.is_none() {
            old = Some(copy_on_write::of_first_page(&run, current)?);
        }
    }
    let protection = admit(&allocation, span, protection)?;
    // SAFETY: the span is in one allocation, and the caller vouches for the borrows.
    unsafe {
        if allocation.is_view() {
            copy_on_write::protect_view(&mut engine.ledger, span, protection)?;
        } else {
            transition(&mut engine.ledger, span, |run| {
                run.pages.protected(protection, &allocation)
            })?;
        }
    }
    if allocation.traits.intersects(Traits::WATCHED) {
        watch::after_protect(engine, span);
    }
    targets::after_protect(engine, span, protection);
    Ok(old.unwrap_or(protection))
}

/// Makes the guard page `page` an ordinary page.
pub(super) fn clear_guard(ledger: &mut Ledger, page: Span) -> Result<()> {
    let next = |run: &Run| Pages {
        protection: run.pages.protection.map(PageProtection::without_guard),
        ..run.pages
    };
    // SAFETY: a page lies in one allocation, and it only gains access.
    unsafe { transition(ledger, page, next) }
}
