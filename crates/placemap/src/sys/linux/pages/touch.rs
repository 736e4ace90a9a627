//! What the engine does when a page is touched: by an instruction, or on behalf of a system call.

use super::transition::transition;
use super::{claims, repair, reserved_view, watch};
use crate::model::{
    Error, ErrorKind, FaultAccess, FaultKind, PageProtection, Result, Span, align_down,
};
use crate::sys::linux::kernel::{machine::page_size, maps::Maps, probe, spare};
use crate::sys::linux::ledger::run::{Marks, Pages, Run, Traits};
use crate::sys::linux::ledger::{claim::Claim, runs};
use rustix::mm::ProtFlags;

/// Makes the claimed guard page `page` an ordinary page.
pub fn clear_guard(claim: &Claim, page: Span) -> Result<()> {
    let next = |run: &Run| Pages {
        protection: run.pages.protection.map(PageProtection::without_guard),
        ..run.pages
    };
    // SAFETY: a page lies in one allocation, and it only gains access.
    spare::retry(|| unsafe { transition(claim, page, next) })
}

/// Does the engine's part for a fault. `None` means that the instruction will now succeed.
pub fn resolve(address: usize, access: FaultAccess) -> Option<FaultKind> {
    let page = Span::at(align_down(address, page_size()), 0);
    let handled =
        runs::get(page.start).and_then(|_| open(Span::at(page.start, page_size()), access).ok());
    handled.unwrap_or(Some(FaultKind::AccessViolation))
}

fn open(page: Span, access: FaultAccess) -> Result<Option<FaultKind>> {
    let claim = claims::range(page)?;
    repair::ensure(&claim, page)?;
    reserved_view::refresh(&claim, page)?;
    let run = claim.get(page.start).ok_or(ErrorKind::NoAccess)?;
    let protection = run.pages.protection.ok_or(ErrorKind::NoAccess)?;
    if protection.is_guard() {
        return clear_guard(&claim, page).map(|()| Some(FaultKind::GuardPage));
    }
    // Another thread may have opened the page since the fault. The kernel is asked, not the
    // ledger, or a page that the program closed with `mprotect` would fault for ever.
    let base = protection.base();
    let is_open = match access {
        FaultAccess::Write if run.traps_writes() => watch::disarm(claim, page).is_ok(),
        FaultAccess::Write => base.is_writable() && probe::allows(page.start, true),
        FaultAccess::Read => base.is_readable() && probe::allows(page.start, false),
        FaultAccess::Execute => {
            base.is_executable()
                && Maps::open()?
                    .at(page.start)?
                    .is_some_and(|vma| vma.prot.contains(ProtFlags::EXEC))
        }
    };
    Ok((!is_open).then_some(FaultKind::AccessViolation))
}

/// Has the effects of an access to each page, so that a system call can make it. It needs no
/// signal handler.
pub fn probe(span: Span, write: bool) -> Result<()> {
    let access = if write { FaultAccess::Write } else { FaultAccess::Read };
    let needs_engine = |run: Run| {
        run.has(Marks::STALE)
            || run.allocation.has(Traits::WATCHED_BY_FAULTS | Traits::RESERVED_VIEW)
            || run.pages.protection.is_some_and(|now| now.is_guard())
    };
    if !runs::overlapping(span).any(needs_engine) && probe::all_allow(span, write) {
        return Ok(());
    }
    for page in
        (span.start..span.end).step_by(page_size()).filter(|&page| !probe::allows(page, write))
    {
        let kind = match resolve(page, access) {
            None => continue,
            Some(FaultKind::GuardPage) => ErrorKind::GuardPage,
            Some(_) => ErrorKind::NoAccess,
        };
        return Err(Error::from(kind).with_offset((page - span.start) as u64));
    }
    Ok(())
}
