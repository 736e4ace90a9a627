//! Changing what pages allow: first in the kernel, then in the ledger.
//!
//! The kernel can fail half way through a range, and can then refuse the undo. An undo is tried
//! again with the spare mappings given up. If it still fails, the ledger keeps the old state and
//! marks it stale: such pages are never lent, and each later call tries once more.

use super::{notes, state};
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::syscall::{abi, os_error};
use crate::sys::linux::kernel::{signals::Blocked, spare};
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{change::Need, claim::Claim};
use crate::sys::linux::section::object::{OBJECTS, Open};
use rustix::{io::Errno, mm::ProtFlags};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Until it is set, no stale page can have a stray guard marker.
static HAS_USED_MARKERS: AtomicBool = AtomicBool::new(false);

/// Edits `span`. On failure all is as it was.
///
/// # Safety
/// The span is claimed and has no gap, and no borrow needs an access that the new states lack. If
/// they have markers, nothing relies on the contents.
#[inline(never)]
pub unsafe fn transition(claim: &Claim, span: Span, edit: Edit, need: Need) -> Result<()> {
    // SAFETY: the conditions are the same.
    unsafe { transition_with(claim, span, edit, need, || Ok(())) }
}

/// Like [`transition`], with a last step that cannot be undone.
///
/// # Safety
/// As for [`transition`].
#[inline(always)]
pub unsafe fn transition_with(
    claim: &Claim,
    span: Span,
    edit: Edit,
    need: Need,
    finish: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let mut change = claim.begin(span, edit.and_clear(Pages::STALE), need)?;
    // SAFETY: the caller vouches for the new states.
    let applied = change.attempt(
        #[inline(always)]
        move || unsafe { apply(claim, span, edit) },
    );
    if let Err(error) = applied.and_then(|()| finish()) {
        change.cancel_and(|| restore(claim, span));
        return Err(error);
    }
    change.publish();
    Ok(())
}

/// Gives the kernel the advice that `pages` need. An emulator may know none.
pub fn advise(allocation: &Allocation, span: Span, pages: Pages) -> Result<()> {
    match pages.advice(allocation).map(|advice| memory::hint(span, advice)) {
        Some(Err(errno @ (Errno::AGAIN | Errno::NOMEM))) => Err(memory::advice_error(errno)),
        _ => Ok(()),
    }
}

/// Makes one system call for each stretch that needs one kernel protection. If the edit sets
/// `STALE`, it trusts nothing that the kernel has.
///
/// # Safety
/// As for [`transition`].
#[inline(always)]
unsafe fn apply(claim: &Claim, span: Span, edit: Edit) -> Result<()> {
    let special = Pages::ATTENDED | Pages::MARKER | Pages::STALE;
    // SAFETY: the conditions are the same.
    unsafe {
        if (claim.any() | edit.on_pages(Pages::empty())).intersects(special) {
            advise_and_protect(claim, span, edit)
        } else {
            protect(claim, span, edit)
        }
    }
}

/// # Safety
/// As for [`transition`].
#[inline(always)]
unsafe fn protect(claim: &Claim, span: Span, edit: Edit) -> Result<()> {
    let (mut rest, mut start) = (span, span.start);
    while let Some(run) = claim.take_run(&mut rest) {
        let prot = edit.on_pages(run.pages).prot();
        let is_alike = |next: Run| edit.on_pages(next.pages).prot() == prot;
        if rest.len() == 0 || !claim.page(rest.start).is_some_and(is_alike) {
            let stretch = Span::new(start, rest.start);
            // SAFETY: `prot` is that of the new states from `start` to here.
            unsafe {
                memory::protect(stretch, prot)
                    .or_else(|error| map_as_code(claim, stretch, edit, error))
            }?;
            start = rest.start;
        }
    }
    Ok(())
}

/// Under `MemoryDenyWriteExecute` no page becomes executable, but a new mapping can be. So the reserved
/// pages of a shared view are mapped anew. For any others, this gives `refusal` back.
///
/// # Safety
/// As for [`transition`].
#[cold]
unsafe fn map_as_code(claim: &Claim, span: Span, edit: Edit, refusal: Error) -> Result<()> {
    for run in claim.runs(span) {
        let (view, new) = (run.allocation(), edit.on_pages(run.pages));
        if refusal.kind() != ErrorKind::AccessDenied || !new.prot().contains(ProtFlags::EXEC) {
            return Err(refusal);
        }
        // A filter refuses even a call that changes nothing.
        let stays = run.pages.prot() == new.prot();
        if stays && !(run.pages | new).contains(Pages::STALE) {
            continue;
        }
        let is_due = stays || !run.is_committed() || run.has(Pages::GUARD);
        let can_be_mapped =
            is_due && view.has(Traits::RESERVED_VIEW) && !new.contains(Pages::COPYING);
        let object = view.attachment.and_then(|index| Open::of(&OBJECTS.find(index)?));
        let object = object.filter(|_| can_be_mapped).ok_or(refusal)?;
        let contents =
            Contents::file(object.fd()?, view.offset_of(run.span.start), new.prot(), false);
        // SAFETY: the pages are claimed, and their contents are in the section.
        unsafe { object.set_apart(contents).map_over(run.span) }?;
        state::restore_preferences(&view, run.span);
    }
    Ok(())
}

/// Markers come first and go last, so that a reserved page faults at every moment.
///
/// # Safety
/// As for [`transition`].
#[inline(never)]
unsafe fn advise_and_protect(claim: &Claim, span: Span, edit: Edit) -> Result<()> {
    let (mut any, mut is_same) = (Pages::empty(), true);
    if edit.on_pages(Pages::empty()).contains(Pages::MARKER) {
        // SAFETY: the caller gives up the contents of pages that get markers. One call puts them all
        // in, so that no query sees a part.
        unsafe { install_markers(claim, span) }?;
    }
    for run in claim.runs(span) {
        let new = edit.on_pages(run.pages);
        if new.contains(Pages::MARKER | Pages::STALE) {
            // SAFETY: the ledger has markers here, so there are no contents.
            unsafe { install_markers(claim, run.span) }?;
        }
        any |= run.pages | new;
        is_same &= run.pages.prot() == new.prot();
        prepare(&run, new)?;
    }
    let has_markers = any.contains(Pages::MARKER);
    // Between the two steps the pages are in neither state, so no handler may run then.
    let _blocked = (has_markers && !is_same).then(Blocked::new);
    if !(has_markers && is_same) || any.contains(Pages::STALE) {
        // SAFETY: the conditions are the same.
        unsafe { protect(claim, span, edit) }?;
    }
    if any.intersects(Pages::MARKER | Pages::STALE) {
        remove_markers(claim, span, edit)
    } else {
        Ok(())
    }
}

/// # Safety
/// Nothing relies on the contents of the claimed `span`.
unsafe fn install_markers(claim: &Claim, span: Span) -> Result<()> {
    HAS_USED_MARKERS.store(true, Relaxed);
    // SAFETY: the caller gives the contents up.
    let install = || unsafe { memory::advise(span, abi::MADV_GUARD_INSTALL) };
    match install() {
        // `mlockall` has locked it, and a store may be waiting for these markers.
        Err(Errno::INVAL)
            if claim.any().contains(Pages::ATTENDED) && memory::is_locked(span.start) =>
        {
            let installed = memory::unlock(span).and_then(|()| install());
            // It has just had the quota.
            _ = memory::lock(span);
            installed
        }
        other => other,
    }
    .map_err(os_error)
}

/// What `run` needs before its mapping is opened.
fn prepare(run: &Run, new: Pages) -> Result<()> {
    let differs = |bits| ((run.pages ^ new) & bits | new & Pages::STALE) != Pages::empty();
    if new.contains(Pages::ARMED_IN_KERNEL | Pages::COMMITTED) && !run.is_committed() {
        state::arm_fresh(run.span)?;
    }
    if differs(Pages::PROTECTION | Pages::MARKER) {
        advise(&run.allocation(), run.span, new)
    } else {
        Ok(())
    }
}

fn remove_markers(claim: &Claim, span: Span, edit: Edit) -> Result<()> {
    let is_unmarked = |run: &Run| !edit.on_pages(run.pages).contains(Pages::MARKER);
    let Some(allocation) = claim.page(span.start).map(|run| run.allocation()) else {
        return Ok(());
    };
    let is_view = allocation.has(Traits::RESERVED_VIEW);
    // SAFETY: removing markers leaves other pages alone.
    let remove = |part| match unsafe { memory::advise(part, abi::MADV_GUARD_REMOVE) } {
        // This kernel has no markers in files, so there are none to remove.
        Err(Errno::INVAL) if is_view => Ok(()),
        other => other.map_err(os_error),
    };
    if !HAS_USED_MARKERS.load(Relaxed) || !(allocation.shape == Shape::Private || is_view) {
        Ok(())
    } else if claim.runs(span).all(|run| is_unmarked(&run)) {
        remove(span)
    } else {
        claim.runs(span).filter(is_unmarked).try_for_each(|run| remove(run.span))
    }
}

/// Gives the kernel the states that the ledger has for `span`, which has no gap.
pub fn enforce(claim: &Claim, span: Span) -> Result<()> {
    let is_placeholder = |run: Run| run.allocation().shape == Shape::Placeholder;
    // SAFETY: these are the states that every user of the pages expects, and neither placeholders
    // nor pages with markers have contents.
    spare::retry(|| unsafe {
        if claim.runs(span).all(is_placeholder) {
            Contents::RESERVED.map_over(span)
        } else {
            apply(claim, span, Edit::set(Pages::STALE))
        }
    })
}

/// Undoes a change that has not reached the ledger.
#[cold]
pub fn restore(claim: &Claim, span: Span) {
    if enforce(claim, span).is_err() {
        mark_stale(claim, span);
    }
}

pub fn mark_stale(claim: &Claim, span: Span) {
    // The change that failed has made the nodes that this needs.
    _ = claim.update(span, Edit::set(Pages::STALE), Need::Relief);
    notes::add_unfinished(span);
}
