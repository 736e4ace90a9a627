//! Commit and protect.

use super::state::CatchFaults;
use super::transition::{plain_run, protect_plain, transition};
use super::{claims, copy_on_write, foreign, reserved_view, scatter, targets, watch, working_set};
use crate::model::{Error, ErrorKind, PageProtection, Protection, Result, Span};
use crate::sys::linux::kernel::{large, memory};
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Allocation, Marks, Run, Shape, Traits};

const PRIVATE_COPY_ON_WRITE: Error = Error::invalid("private memory cannot be copy-on-write");

/// Refuses what the allocation can never become.
#[inline(always)]
fn admit(allocation: &Allocation, span: Span, protection: PageProtection) -> Result<()> {
    match allocation.shape {
        Shape::Private if protection.base().is_copy_on_write() => {
            return Err(PRIVATE_COPY_ON_WRITE);
        }
        Shape::Private => {}
        Shape::Placeholder | Shape::Window => {
            let why = "a placeholder or window has no pages of its own";
            return Err(Error::new(ErrorKind::InvalidAddress, why).with_address(span.start));
        }
        Shape::Image | Shape::MemoryView | Shape::FileView => {
            let wanted = if allocation.shape == Shape::Image {
                protection.copying(true)
            } else {
                protection
            };
            if !allocation.limit.view_may_become(wanted.base()) {
                return Err(Error::invalid("the view was mapped with less access than that"));
            }
        }
    }
    if allocation.has(Traits::LARGE) {
        large::check_whole_pages(span)?;
    }
    Ok(())
}

#[inline(always)]
fn claim_for(span: Span, protection: PageProtection) -> Result<Claim> {
    claims::range_with(
        span,
        if protection.is_guard() { Signals::Blocked } else { Signals::Allowed },
    )
}

/// # Safety
/// No borrow of pages that are committed already needs an access that `protection` lacks.
#[inline]
pub unsafe fn commit(
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
) -> Result<()> {
    let claim = claim_for(span, protection)?;
    let is_usual = !protection.base().is_copy_on_write() && !scatter::is_crowded();
    let Some(run) = plain_run(&claim, span).filter(|_| is_usual) else {
        // SAFETY: the caller promises that no borrow needs an access that `protection` lacks.
        return unsafe { commit_any(claim, span, protection, catch_faults) };
    };
    claim.prepay(span.len() - run.charge())?;
    // SAFETY: the caller promises that no borrow needs an access that `protection` lacks.
    unsafe { protect_plain(&claim, run, protection) }?;
    memory::honour_lock_all(span);
    targets::after_commit(&claim, span, protection);
    Ok(())
}

/// # Safety
/// No borrow of pages that are committed already needs an access that `protection` lacks.
#[inline(never)]
unsafe fn commit_any(
    claim: Claim,
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
) -> Result<()> {
    let allocation = match claim.allocation(span) {
        Err(_)
            if protection.base().is_copy_on_write()
                && !claim.runs(span).any(|run| run.allocation.shape == Shape::Image) =>
        {
            return Err(PRIVATE_COPY_ON_WRITE);
        }
        found => found?,
    };
    let is_reserved_view = allocation.has(Traits::RESERVED_VIEW);
    if matches!(allocation.shape, Shape::FileView | Shape::Image) && !is_reserved_view {
        return Err(Error::new(ErrorKind::AccessDenied, "a view of a file is committed already"));
    }
    admit(&allocation, span, protection)?;
    // SAFETY: the span is claimed and in one allocation, and each borrow keeps its access.
    unsafe {
        if is_reserved_view {
            reserved_view::commit(&claim, &allocation, span, protection, catch_faults)?;
        } else if allocation.is_view() {
            copy_on_write::protect_view(&claim, span, protection, catch_faults, || Ok(()))?;
        } else {
            commit_private(&claim, &allocation, span, protection)?;
        }
    }
    targets::after_commit(&claim, span, protection);
    drop(claim);
    if is_reserved_view {
        reserved_view::share_commit(&allocation, span);
    }
    Ok(())
}

/// # Safety
/// The span is claimed and in `allocation`, and no borrow needs an access that `protection` lacks.
#[inline]
unsafe fn commit_private(
    claim: &Claim,
    allocation: &Allocation,
    span: Span,
    protection: PageProtection,
) -> Result<()> {
    let (mut fresh, mut has_markers) = (0, false);
    for run in claim.runs(span).filter(|run| !run.is_committed()) {
        fresh += run.span.len();
        has_markers |= run.has(Marks::MARKER | Marks::STRAY_MARKER);
    }
    claim.prepay(fresh)?;
    let is_watched = allocation.has(Traits::WATCHED);
    if is_watched {
        watch::prepare_commit(claim, span)?;
    } else if scatter::is_crowded() {
        scatter::bridge(span, protection);
    }
    let next = |run: &Run| {
        let mut pages = run.pages.protected(protection, allocation);
        if is_watched && !run.is_committed() {
            pages.marks |= Marks::ARMED;
        }
        pages
    };
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    unsafe {
        if has_markers {
            scatter::commit_over_markers(claim, span, next)
        } else {
            transition(claim, span, next)
        }
    }?;
    memory::honour_lock_all(span);
    Ok(())
}

/// Checks that every page is committed, and gives the first run.
#[inline]
fn first_committed(claim: &Claim, span: Span) -> Result<Run> {
    let why = "a page in the range is not committed";
    let (mut first, mut covered) = (None, span.start);
    for run in claim.runs(span).take_while(Run::is_committed) {
        (first, covered) = (first.or(Some(run)), run.span.end);
    }
    first
        .filter(|_| covered == span.end)
        .ok_or(Error::new(ErrorKind::InvalidAddress, why).with_address(covered))
}

/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
#[inline]
pub unsafe fn protect(
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
) -> Result<PageProtection> {
    let claim = claim_for(span, protection)?;
    let plain = plain_run(&claim, span).filter(|_| !protection.base().is_copy_on_write());
    let Some((run, old)) = plain.and_then(|run| Some((run, run.pages.protection?))) else {
        // SAFETY: the caller promises that no borrow needs an access that `protection` lacks.
        return unsafe { protect_any(claim, span, protection, catch_faults) };
    };
    // SAFETY: the caller promises that no borrow needs an access that `protection` lacks.
    unsafe { protect_plain(&claim, run, protection) }?;
    targets::after_protect(span, protection);
    working_set::after_protect(&claim, span, old.base());
    Ok(old)
}

/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
#[inline(never)]
unsafe fn protect_any(
    claim: Claim,
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
) -> Result<PageProtection> {
    let Ok(allocation) = claim.allocation(span) else {
        // SAFETY: each borrow keeps its access, as the caller promises.
        return unsafe { foreign::protect(span, protection) };
    };
    reserved_view::refresh(&claim, span)?;
    let old = copy_on_write::of_first_page(&first_committed(&claim, span)?)?;
    admit(&allocation, span, protection)?;
    // SAFETY: the span is claimed and in one allocation, and each borrow keeps its access.
    unsafe {
        if allocation.is_view() {
            copy_on_write::protect_view(&claim, span, protection, catch_faults, || Ok(()))?;
        } else {
            transition(&claim, span, |run| run.pages.protected(protection, &allocation))?;
        }
    }
    if allocation.has(Traits::WATCHED) {
        watch::after_protect(&claim, span);
    }
    let old = old.unwrap_or(protection);
    targets::after_protect(span, protection);
    working_set::after_protect(&claim, span, old.base());
    Ok(old)
}

/// Protects any number of unwatched allocations in one step. Each stays shared or copy-on-write.
///
/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
pub unsafe fn protect_all(span: Span, protection: Protection) -> Result<()> {
    let claim = claims::across(span)?;
    let wanted = |run: &Run| PageProtection::from(protection).copying(run.has(Marks::COPYING));
    for run in claim.runs(span) {
        reserved_view::refresh(&claim, run.span)?;
        admit(&run.allocation, run.span, wanted(&run))?;
    }
    first_committed(&claim, span)?;
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    unsafe { transition(&claim, span, |run| run.pages.protected(wanted(run), &run.allocation)) }?;
    targets::after_protect(span, protection.into());
    Ok(())
}
