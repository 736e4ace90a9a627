//! What the engine does when a page is touched: by an instruction, or on behalf of a system call.

use super::transition::transition;
use super::{claims, repair, reserved_view, watch};
use crate::model::{Error, ErrorKind, FaultAccess, FaultKind, Result, Span, align_down};
use crate::sys::linux::kernel::machine::{self, page_size};
use crate::sys::linux::kernel::{maps::Maps, probe, spare};
use crate::sys::linux::ledger::calls::{Refusal, Signals};
use crate::sys::linux::ledger::claim::{Claim, Claimed};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{change::Need, runs, slots::Wait};
use rustix::mm::ProtFlags;

/// Makes the claimed guard page `page` an ordinary page.
pub fn clear_guard(claim: &Claim, page: Span) -> Result<()> {
    // SAFETY: a page lies in one allocation, and it only gains access.
    spare::retry(|| unsafe { transition(claim, page, Edit::clear(Pages::GUARD), Need::Relief) })
}

/// Does the engine's part for a fault. `None` means that the instruction will now succeed.
pub fn resolve(address: usize, access: FaultAccess) -> Option<FaultKind> {
    let page = align_down(address, page_size());
    let page = Span::new(page, page.saturating_add(page_size()));
    if page.end > machine::system().address_limit {
        return Some(FaultKind::AccessViolation);
    }
    claims::begin_call();
    let is_ours = |pages: &Claimed| !pages.is_vacant();
    let outcome = match Claim::take_if(page, Wait::ForUnstoppable, Signals::Allowed, is_ours) {
        Ok(claim) => open(claim, access),
        // A call that can be stopped has no pages that need the engine.
        Err(Refusal::Busy(_)) => retry_if_allowed(page, access),
        Err(Refusal::Declined(_)) => Err(ErrorKind::NoAccess.into()),
    };
    outcome.unwrap_or(Some(FaultKind::AccessViolation))
}

fn open(claim: Claim, access: FaultAccess) -> Result<Option<FaultKind>> {
    let page = claim.span();
    repair::ensure(&claim, page)?;
    // Another thread may have freed a mapping since, so the error need not name that limit.
    if reserved_view::open_committed(&claim, page, Need::Relief).is_err() {
        drop(claim);
        reserved_view::open_at_mapping_limit(page)?;
        return retry_if_allowed(page, access);
    }
    let run = claim.runs(page).find(Run::is_committed).ok_or(ErrorKind::NoAccess)?;
    let needed = match access {
        FaultAccess::Read => Pages::READ | Pages::EXECUTE,
        FaultAccess::Write => Pages::WRITE,
        FaultAccess::Execute => Pages::EXECUTE,
    };
    if run.has(Pages::GUARD) {
        clear_guard(&claim, page).map(|()| Some(FaultKind::GuardPage))
    } else if access == FaultAccess::Write && run.pages.defers_writes() {
        watch::disarm(claim, &run).map(|()| None)
    } else if run.has(needed) {
        retry_if_allowed(page, access)
    } else {
        Ok(Some(FaultKind::AccessViolation))
    }
}

/// Another thread may have opened the page since the fault. The kernel is asked, not the ledger, or
/// a page that the program closed with `mprotect` would fault for ever.
fn retry_if_allowed(page: Span, access: FaultAccess) -> Result<Option<FaultKind>> {
    let is_open = match access {
        FaultAccess::Write => probe::allows(page.start, true),
        FaultAccess::Read => probe::allows(page.start, false),
        FaultAccess::Execute => {
            Maps::open()?.at(page.start)?.is_some_and(|vma| vma.prot.contains(ProtFlags::EXEC))
        }
    };
    Ok((!is_open).then_some(FaultKind::AccessViolation))
}

/// Has the effects of an access to each page, so that a system call can make it. It needs no
/// signal handler.
pub fn probe(span: Span, write: bool) -> Result<()> {
    let access = if write { FaultAccess::Write } else { FaultAccess::Read };
    let needs_engine = |run: Run| {
        run.has(Pages::STALE | Pages::GUARD | Pages::ARMED_TO_FAULT) || !run.is_committed()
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
