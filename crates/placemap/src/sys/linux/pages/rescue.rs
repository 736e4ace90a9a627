//! Faults that another user can cause in the view of a section that all users share.
//!
//! Windows lets nobody cut a mapped file, or take back a section's commit, so programs do not guard
//! against that. Linux can forbid neither to one who may write. An access that is guarded gets its
//! exception. One that would end the process gets pages instead.

use super::{claims, transition::transition};
use crate::model::{ErrorKind, FaultKind, Result, Span, align_down};
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::{memory::Contents, spare};
use crate::sys::linux::ledger::allocation::{Allocation, Traits};
use crate::sys::linux::ledger::counted::Counted;
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{calls::Signals, change::Need, claim::Claim, runs, slots::Wait};
use crate::sys::linux::section::object::{OBJECTS, Object};
use rustix::mm::MapFlags;
use std::sync::atomic::Ordering::SeqCst;

fn public_object_of(view: &Allocation) -> Option<Counted<Object>> {
    let index = view.attachment.filter(|_| view.is_view())?;
    OBJECTS.find(index).filter(|object| object.is_public())
}

/// Tells whether the instruction should run again.
#[cold]
pub fn rescue(address: usize, kind: FaultKind) -> bool {
    let Some(seen) = runs::get(address) else { return false };
    let view = seen.allocation();
    if public_object_of(&view).is_none() {
        return false;
    }
    // It takes the rest of the run, so that scattered faults do not use up the mappings.
    let rest = Span::new(align_down(address, page_size()), view.span.end);
    let is_alike = |run: &Run| (run.owner, run.pages) == (seen.owner, seen.pages);
    let span = runs::around(rest.start, rest, is_alike);
    claims::begin_call();
    let Ok(claim) = Claim::take(span, Wait::ForUnstoppable, Signals::Blocked) else { return false };
    // Another thread may have changed the pages meanwhile.
    let Some(run) = claim.runs(span).next().filter(is_alike) else { return true };
    let Some(object) = public_object_of(&run.allocation()) else { return true };
    match kind {
        FaultKind::InPage if object.is_file() => detach(&run, &object).is_ok(),
        FaultKind::AccessViolation if view.has(Traits::RESERVED_VIEW) && !run.is_committed() => {
            open(&claim, &run).is_ok()
        }
        _ => false,
    }
}

/// Commits the claimed run in its view alone.
fn open(claim: &Claim, run: &Run) -> Result<()> {
    let protection = Pages::with_protection(run.allocation().protection) & Pages::PROTECTION;
    let edit = Edit::clear(Pages::MARKER).and_set(protection);
    // SAFETY: the span is one claimed run, and it only gains access.
    spare::retry(|| unsafe { transition(claim, run.span, edit, Need::Relief) })
}

/// Puts zeros that belong to no file in the place of the claimed run.
fn detach(run: &Run, object: &Object) -> Result<()> {
    let sharing = if run.has(Pages::COPYING) { MapFlags::PRIVATE } else { MapFlags::SHARED };
    let zeros =
        Contents { flags: sharing | MapFlags::NORESERVE, ..Contents::private(run.pages.prot()) };
    object.has_lost_pages.store(true, SeqCst);
    // SAFETY: the pages are claimed and keep their protection. Another user may change the
    // contents of this file at any time, so nothing relies on them.
    spare::retry(|| unsafe { zeros.map_over(run.span) })
}

/// Refuses to flush a view whose stores may no longer reach its file.
pub fn require_attached(span: Span) -> Result<()> {
    let object = runs::allocation(span.start).as_ref().and_then(public_object_of);
    match object.is_some_and(|object| object.has_lost_pages.load(SeqCst)) {
        true => Err(ErrorKind::InPage.into()),
        false => Ok(()),
    }
}
