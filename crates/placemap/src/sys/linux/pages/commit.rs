//! Commit and protect.

use super::claims::{self, Scope};
use super::state::{self, CatchFaults};
use super::transition::transition;
use super::{copy_on_write, foreign, notes, reserved_view, scatter, targets, watch, working_set};
use crate::model::{Error, ErrorKind, PageProtection, Protection, Result, Span};
use crate::sys::linux::kernel::{large, memory};
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::calls::{Refusal, Signals};
use crate::sys::linux::ledger::page::{Pages, Run};
use crate::sys::linux::ledger::{change::Need, claim::Claim, runs};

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

/// Pages that become [sensitive](Pages::SENSITIVE) are treated so at once.
#[inline(always)]
fn claim_for(span: Span, protection: PageProtection) -> Result<Claim, Refusal> {
    let is_sensitive = protection.is_guard() || protection.base().is_copy_on_write();
    let signals = if is_sensitive { Signals::Blocked } else { Signals::Allowed };
    claims::take(Scope::Inside(span), signals)
}

/// # Safety
/// No borrow of pages that are committed already needs an access that `protection` lacks.
pub unsafe fn commit(
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
) -> Result<()> {
    let taken = claim_for(span, protection);
    let Some(claim) = claims::found(&taken)? else {
        let is_image = runs::allocation(span.start).is_some_and(|at| at.shape == Shape::Image);
        if protection.base().is_copy_on_write() && !is_image {
            return Err(PRIVATE_COPY_ON_WRITE);
        }
        foreign::require_private(span)?;
        // SAFETY: each borrow keeps its access, as the caller promises.
        return unsafe { foreign::protect(span, protection) }.map(drop);
    };
    let allocation = claim.allocation();
    let is_reserved_view = allocation.has(Traits::RESERVED_VIEW);
    if matches!(allocation.shape, Shape::FileView | Shape::Image) && !is_reserved_view {
        return Err(Error::new(ErrorKind::AccessDenied, "a view of a file is committed already"));
    }
    admit(&allocation, span, protection)?;
    let mut edit = state::protected(protection);
    if protection.withholds_targets() {
        edit = edit.and_clear(Pages::TARGETS);
    }
    let view = copy_on_write::Request { span, protection, edit, catch_faults };
    // SAFETY: the span is claimed and in one allocation, and each borrow keeps its access.
    unsafe {
        if is_reserved_view {
            reserved_view::commit(claim, &view)?;
        } else if allocation.is_view() {
            copy_on_write::protect_view(claim, &view, &|| Ok(()))?;
        } else {
            if span != allocation.span && scatter::is_crowded() {
                scatter::bridge(claim, protection);
            }
            transition(claim, span, edit.and_set(Pages::CHARGED), Need::Growth)?;
            memory::honour_lock_all(span);
        }
    }
    if protection.base().is_executable() {
        notes::forget_targets(span);
    }
    drop(taken);
    if is_reserved_view {
        reserved_view::share_commit(span);
    }
    Ok(())
}

/// Checks that every page is committed, and gives the first run.
#[inline(always)]
fn first_committed(claim: &Claim, span: Span) -> Result<Run> {
    let why = "a page in the range is not committed";
    let (mut first, mut covered) = (None, span.start);
    for run in claim.runs(span).take_while(Run::is_committed) {
        (first, covered) = (first.or(Some(run)), run.span.end);
    }
    let first = first.filter(|_| covered == span.end);
    first.ok_or_else(|| Error::new(ErrorKind::InvalidAddress, why).with_address(covered))
}

/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
pub unsafe fn protect(
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
) -> Result<PageProtection> {
    let taken = claim_for(span, protection);
    let Some(claim) = claims::found(&taken)? else {
        // SAFETY: each borrow keeps its access, as the caller promises.
        return unsafe { foreign::protect(span, protection) };
    };
    let (allocation, edit) = (claim.allocation(), state::protected(protection));
    if allocation.has(Traits::RESERVED_VIEW) {
        reserved_view::refresh(claim, span)?;
    }
    let first = first_committed(claim, span)?;
    let old = copy_on_write::of_first_page(&first, &allocation)?.unwrap_or(protection);
    admit(&allocation, span, protection)?;
    // SAFETY: the span is claimed and in one allocation, and each borrow keeps its access.
    unsafe {
        if allocation.is_view() {
            let view = copy_on_write::Request { span, protection, edit, catch_faults };
            copy_on_write::protect_view(claim, &view, &|| Ok(()))?;
        } else {
            transition(claim, span, edit, Need::Growth)?;
        }
    }
    if allocation.has(Traits::WATCHED) {
        watch::after_protect(claim, span);
    }
    targets::after_protect(span, protection);
    working_set::after_protect(claim, span, old.base());
    Ok(old)
}

/// Protects any number of unwatched allocations in one step. Each stays shared or copy-on-write.
///
/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
pub unsafe fn protect_all(span: Span, protection: Protection) -> Result<()> {
    let protection = PageProtection::from(protection);
    let claim = &claims::across(span)?;
    for run in claim.runs(span) {
        reserved_view::refresh(claim, run.span)?;
        admit(&run.allocation(), run.span, protection.copying(run.has(Pages::COPYING)))?;
    }
    first_committed(claim, span)?;
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    unsafe { transition(claim, span, state::protected(protection), Need::Growth) }?;
    targets::after_protect(span, protection);
    Ok(())
}
