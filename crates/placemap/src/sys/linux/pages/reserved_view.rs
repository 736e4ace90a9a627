//! Views whose pages are committed in the section, possibly by another process.
//!
//! The section holds the truth. Views in this process follow a commit at once. Other processes
//! catch up when they query, protect or touch the page.

use super::notes::RESERVED_VIEWS;
use super::{copy_on_write, transition::transition};
use crate::model::{ErrorKind, Result, Span, align_down};
use crate::sys::linux::kernel::machine::{page_number, page_size};
use crate::sys::linux::kernel::{memory::READ_WRITE, probe, spare};
use crate::sys::linux::ledger::allocation::{Allocation, Traits};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{calls::Signals, change::Need, claim::Claim, runs, slots::Wait};
use crate::sys::linux::section::object::{OBJECTS, Open};

pub fn enlist(view: &Allocation) {
    RESERVED_VIEWS.set(page_number(view.span.start), 1);
}

/// Unless the view is claimed, it may have gone, and this may be another section.
fn object_of(view: &Allocation) -> Result<Open> {
    let object = view.attachment.and_then(|index| Open::of(&OBJECTS.find(index)?));
    object.ok_or(ErrorKind::InvalidAddress.into())
}

/// The leading part of `run` as it is once it has followed its section.
pub fn followed(run: Run, view: &Allocation) -> Result<Run> {
    if run.is_committed() || !view.has(Traits::RESERVED_VIEW) {
        return Ok(run);
    }
    let (state, len) = object_of(view)?.stretch(view.offset_of(run.span.start), run.span.len())?;
    let opened = if state == 0 { Pages::empty() } else { Pages::with_protection(view.protection) };
    Ok(Run { span: Span::at(run.span.start, len), pages: run.pages | opened, ..run })
}

/// Opens the reserved pages in the claimed range that the section has committed.
pub fn refresh(claim: &Claim, span: Span) -> Result<()> {
    open_committed(claim, span, Need::Growth)
}

pub fn open_committed(claim: &Claim, mut rest: Span, need: Need) -> Result<()> {
    while let Some(run) = claim.take_run(&mut rest).filter(|run| run.has(Pages::ATTENDED)) {
        let new = followed(run, &run.allocation())?;
        if new.pages != run.pages {
            let edit = Edit::clear(Pages::MARKER).and_set(new.pages & Pages::PROTECTION);
            // SAFETY: the span is part of one claimed run, and it only gains access.
            unsafe { transition(claim, new.span, edit, need) }?;
        }
        rest.start = new.span.end;
    }
    Ok(())
}

/// Opens `page` where the process has no mapping left for it. The reserved pages around it become
/// guard markers in one read-write mapping (Linux 6.15), so that their neighbours need none either.
/// Any mapping that it still takes is a spare one.
#[cold]
pub fn open_at_mapping_limit(page: Span) -> Result<()> {
    /// Its markers take 2 MiB of page tables.
    const STRETCH: usize = 1 << 30;
    let limit = Span::at(align_down(page.start, STRETCH), STRETCH);
    let Some(seen) = runs::get(page.start) else { return Ok(()) };
    let is_alike = |run: &Run| (run.owner, run.pages) == (seen.owner, seen.pages);
    let gap = runs::around(page.start, limit, is_alike);
    let claim = Claim::take(
        if gap.covers(page) { gap } else { page },
        Wait::ForUnstoppable,
        Signals::Blocked,
    )?;
    let can_be_marked = |run: Run| {
        let view = run.allocation();
        run.span == claim.span()
            && !run.has(Pages::COMMITTED | Pages::COPYING | Pages::UNFINISHED)
            && view.has(Traits::RESERVED_VIEW)
            && Pages::with_protection(view.protection).prot() == READ_WRITE
    };
    if claim.runs(claim.span()).next().is_some_and(can_be_marked) && probe::knows_markers() {
        // SAFETY: the claim is one run of a shared view, whose contents are in its section.
        let mark =
            || unsafe { transition(&claim, claim.span(), Edit::set(Pages::MARKER), Need::Relief) };
        // Without markers the page takes a mapping of its own.
        _ = spare::retry(mark);
    }
    spare::retry(|| open_committed(&claim, page, Need::Relief))
}

fn follow_when(span: Span, wait: Wait) {
    if let Ok(claim) = Claim::take(span, wait, Signals::Blocked) {
        // What cannot follow now does so when it is touched.
        _ = refresh(&claim, span);
    }
}

/// Lets `span` follow its section, unless that would mean waiting.
pub fn follow(span: Span) {
    follow_when(span, Wait::Never);
}

/// # Safety
/// The span is claimed and lies in one view, and no borrow needs an access that the protection lacks.
pub unsafe fn commit(claim: &Claim, request: &copy_on_write::Request) -> Result<()> {
    let span = request.span;
    let view = claim.allocation();
    let object = object_of(&view)?;
    refresh(claim, span)?;
    let fresh = claim.runs(span).filter(|run| !run.is_committed()).map(|run| run.span.len()).sum();
    object.admit_commit(fresh)?;
    let in_section = || object.commit(view.offset_of(span.start), span.len(), fresh);
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    unsafe { copy_on_write::protect_view(claim, request, &in_section) }
}

/// Lets the other views of the section follow a commit of `span`.
pub fn share_commit(span: Span) {
    let Some(view) = runs::allocation(span.start) else { return };
    let Ok(object) = object_of(&view) else { return };
    // A file that grows commits every page up to its new end.
    let offsets =
        [if object.is_file() { 0 } else { view.offset_of(span.start) }, view.offset_of(span.end)];
    let mut starts = 0..usize::MAX;
    while let Some((page, _)) = RESERVED_VIEWS.take_next(&mut starts) {
        let Some(other) = runs::allocation(page * page_size()) else { continue };
        let first = other.offset_of(other.span.start);
        let [start, end] = offsets
            .map(|at| other.span.start + (at.saturating_sub(first) as usize).min(other.span.len()));
        if start < end && object_of(&other).is_ok_and(|theirs| theirs.identity == object.identity) {
            follow_when(Span::new(start, end), Wait::ForUnstoppable);
        }
    }
}
