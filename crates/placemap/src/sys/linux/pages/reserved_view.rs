//! Views whose pages are committed in the section, possibly by another process.
//!
//! The section holds the truth. Views in this process follow a commit at once. Other processes
//! catch up when they query, protect or touch the page.

use super::notes::RESERVED_VIEWS;
use super::state::CatchFaults;
use super::{copy_on_write, transition::transition};
use crate::model::{ErrorKind, PageProtection, Result, Span};
use crate::sys::linux::kernel::machine::{page_number, page_size};
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Allocation, Pages, Run, Traits};
use crate::sys::linux::ledger::{runs, shared::Shared};
use crate::sys::linux::section::object::{OBJECTS, Object};

/// Lists a view that is about to be recorded.
pub fn enlist(view: &Allocation) {
    RESERVED_VIEWS
        .set(page_number(view.span.start), view.attachment.map_or(0, |index| index.get().into()));
}

/// It needs no claim: a view leaves the list before it gives up its reference.
fn object_of(view: &Allocation) -> Result<Shared<Object>> {
    let is_listed = |index: u32| RESERVED_VIEWS.get(page_number(view.span.start)) == index.into();
    let found =
        view.attachment.and_then(|index| OBJECTS.find(index).filter(|_| is_listed(index.get())));
    found.ok_or(ErrorKind::InvalidAddress.into())
}

/// Whether the section has committed the first page of `run`, and where the pages like it end.
fn stretch(run: &Run) -> Result<(bool, usize)> {
    let (state, len) = object_of(&run.allocation)?
        .stretch(run.allocation.offset_of(run.span.start), run.span.len())?;
    Ok((state != 0, run.span.start + len))
}

fn opened(run: &Run) -> Pages {
    Pages { protection: Some(run.allocation.protection), ..run.pages }
}

/// The leading part of `run` as it is once it has followed its section. It never waits, and lets
/// the pages follow if it can.
pub fn followed(run: Run) -> Result<Run> {
    if run.is_committed() || !run.allocation.has(Traits::RESERVED_VIEW) {
        return Ok(run);
    }
    let (is_committed, end) = match stretch(&run) {
        // The view is on its way in or out.
        Err(error) if error.kind() == ErrorKind::InvalidAddress => return Ok(run),
        other => other?,
    };
    let span = Span::new(run.span.start, end);
    if is_committed && let Ok(claim) = Claim::try_new(span, Signals::Blocked) {
        // What cannot follow now does so when it is touched.
        refresh(&claim, span).unwrap_or(());
    }
    Ok(Run { span, ..if is_committed { run.with(opened(&run)) } else { run } })
}

/// Opens the reserved pages in the claimed range that the section has committed.
#[inline]
pub fn refresh(claim: &Claim, mut rest: Span) -> Result<()> {
    while let Some(run) =
        claim.take_run(&mut rest).filter(|run| run.allocation.has(Traits::RESERVED_VIEW))
    {
        if !run.is_committed() {
            let is_committed;
            (is_committed, rest.start) = stretch(&run)?;
            if is_committed {
                // SAFETY: the span is part of one claimed run, and it only gains access.
                unsafe { transition(claim, Span::new(run.span.start, rest.start), opened) }?;
            }
        }
    }
    Ok(())
}

/// # Safety
/// `span` is claimed and lies in the view, and no borrow needs an access that `protection` lacks.
pub unsafe fn commit(
    claim: &Claim,
    view: &Allocation,
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
) -> Result<()> {
    let object = object_of(view)?;
    refresh(claim, span)?;
    let fresh = claim.runs(span).filter(|run| !run.is_committed()).map(|run| run.span.len()).sum();
    let in_section = || object.commit(view.offset_of(span.start), span.len(), fresh);
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    unsafe { copy_on_write::protect_view(claim, span, protection, catch_faults, in_section) }
}

/// Lets the other views of the section follow a commit of `span` in `view`.
pub fn share_commit(view: &Allocation, span: Span) {
    let Ok(object) = object_of(view) else { return };
    // A file that grows commits every page up to its new end.
    let offsets =
        [if object.is_file() { 0 } else { view.offset_of(span.start) }, view.offset_of(span.end)];
    let mut starts = 0..usize::MAX;
    while let Some((page, _)) = RESERVED_VIEWS.take_next(&mut starts) {
        let Some(Run { allocation: other, .. }) = runs::get(page * page_size()) else { continue };
        let [start, end] = offsets.map(|at| {
            other.span.start + (at.saturating_sub(other.offset) as usize).min(other.span.len())
        });
        if start < end
            && object_of(&other).is_ok_and(|theirs| theirs.identity == object.identity)
            && let Ok(claim) = Claim::new(Span::new(start, end), Signals::Blocked)
        {
            // A view that cannot follow now does so when it is touched.
            refresh(&claim, claim.span()).unwrap_or(());
        }
    }
}
