//! Write watch.
//!
//! A watched, committed page is clean only while it is armed. With `userfaultfd` (Linux 6.7) the
//! kernel disarms a page as it is written, and `PAGEMAP_SCAN` reports and rearms in one atomic
//! step. Otherwise an armed page is read-only, and the fault handler disarms it. Whatever goes
//! wrong leaves pages unarmed, so a write is never missed.
//!
//! The kernel's marks last only as long as the descriptor that set them. An allocation's `origin`
//! says which that was, and after a `fork` or a `closefrom` all its pages count as written.

use super::claims;
use super::state::{self, CatchFaults};
use super::transition::transition;
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::machine::{page_number, page_size};
use crate::sys::linux::kernel::pagemap::{Pagemap, Select};
use crate::sys::linux::kernel::{spare, syscall::abi, userfault::Tracker};
use crate::sys::linux::ledger::allocation::{Allocation, Traits};
use crate::sys::linux::ledger::calls::{self, Signals};
use crate::sys::linux::ledger::claim::Claim;
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{change::Need, cover, runs, slots::Wait};

const UNARM: Edit = Edit::clear(Pages::ARMED);

/// Chooses the way in which a new allocation is watched.
pub fn choose(allocation: &mut Allocation, catch_faults: CatchFaults) -> Result<()> {
    match Tracker::open()? {
        Some(tracker) => {
            allocation.traits |= Traits::WATCHED_BY_KERNEL;
            allocation.origin = tracker.epoch;
        }
        None => {
            catch_faults()?;
            allocation.traits |= Traits::WATCHED_BY_FAULTS;
            cover::note_watch_by_faults();
        }
    }
    Ok(())
}

/// # Safety
/// The span is claimed, and all of it is committed.
unsafe fn unmark(claim: &Claim, span: Span) -> Result<()> {
    // SAFETY: the pages only gain access.
    unsafe { transition(claim, span, UNARM, Need::Relief) }
}

/// Marks the claimed, armed `page` as written. At the mapping limit it marks its armed neighbours
/// too, of any allocation, which needs no new mapping.
pub fn disarm(claim: Claim, page: &Run) -> Result<()> {
    // SAFETY: the page is claimed, and writable.
    if unsafe { unmark(&claim, page.span) }.is_ok() {
        return Ok(());
    }
    drop(claim);
    let is_alike = |run: &Run| run.pages.defers_writes() && run.pages.prot() == page.pages.prot();
    loop {
        let span = runs::around(page.span.start, Span::ALL, is_alike);
        if !span.contains(page.span.start) {
            return Ok(());
        }
        let claim = Claim::take(span, Wait::Always, Signals::Blocked)?;
        if runs::around(page.span.start, Span::ALL, is_alike) == span {
            // SAFETY: the span is claimed, and is made of adjacent writable runs.
            return spare::retry(|| unsafe { unmark(&claim, span) });
        }
    }
}

/// Marks the watched pages of the claimed `span` as written, as the library changes them itself.
pub fn mark_written(claim: &Claim, span: Span) -> Result<()> {
    let mut armed = claim.runs(span).filter(|run| run.is_committed() && run.has(Pages::ARMED));
    // SAFETY: each run is committed, and lies in the claim.
    armed.try_for_each(|run| unsafe { unmark(claim, run.span) })
}

fn rearm(claim: &Claim, tracker: Option<&Tracker>, run: &Run) -> Result<()> {
    let (allocation, edit) = (run.allocation(), Edit::clear(Pages::STAYS_WRITTEN));
    if run.is_committed() && allocation.has(Traits::WATCHED_BY_KERNEL) {
        tracker.ok_or(ErrorKind::Unsupported)?.arm(run.span)?;
    }
    let edit = edit.and_set(state::reserved(&allocation));
    // SAFETY: the run is claimed, and the handler lets a write to an armed page go on.
    let arm = |span| unsafe { transition(claim, span, edit, Need::Growth) };
    match arm(run.span) {
        // The limit on data has no room for all of it twice.
        Err(error) if error.kind() == ErrorKind::CommitLimit => {
            let mut starts = (run.span.start..run.span.end).step_by(cover::CUSHION);
            starts.try_for_each(|at| arm(Span::at(at, cover::CUSHION).intersection(run.span)))
        }
        other => other,
    }
}

/// The tracker of `allocation`, if it has one, and the epoch that its marks must have to be true.
fn tracker_of(allocation: &Allocation) -> Result<(Option<Tracker>, u64)> {
    let tracker = if allocation.has(Traits::WATCHED_BY_KERNEL) { Tracker::open()? } else { None };
    let epoch = tracker.as_ref().map_or(0, |tracker| tracker.epoch);
    Ok((tracker, epoch))
}

/// Takes the marks of an earlier tracker off the allocation at `address`.
#[cold]
fn enter_epoch(address: usize) -> Result<()> {
    let claim = claims::whole(address)?;
    let allocation = claim.allocation();
    let (_, epoch) = tracker_of(&allocation)?;
    if allocation.has(Traits::WATCHED) && allocation.origin != epoch {
        let mut committed = claim.runs(allocation.span).filter(Run::is_committed);
        committed.try_for_each(|run| claim.update(run.span, UNARM, Need::Relief))?;
        claim.amend(&Allocation { origin: epoch, ..allocation });
    }
    Ok(())
}

/// A walk over the written pages of a range.
struct Scan {
    rest: Span,
    reset: bool,
    /// How many more pages may be reported.
    budget: usize,
}

impl Scan {
    /// Fills `found`, and gives the part that it has used. The marks are the tracker's.
    fn next<'a>(
        &mut self,
        claim: &Claim,
        tracker: Option<&Tracker>,
        found: &'a mut [abi::page_region],
    ) -> impl Iterator<Item = Span> + use<'a> {
        let span_of =
            |region: &abi::page_region| Span::new(region.start as usize, region.end as usize);
        let mut count = 0;
        while count < found.len()
            && self.budget > 0
            && let Some(run) = claim.take_run(&mut self.rest)
        {
            let new = self.report(claim, tracker, &run, &mut found[count..]);
            let bytes = found[count..][..new].iter().map(|region| span_of(region).len()).sum();
            self.budget -= page_number(bytes);
            count += new;
            if count == found.len() {
                self.rest.start = found[count - 1].end as usize;
            }
        }
        found[..count].iter().map(span_of)
    }

    /// Puts the first written pages of `run` in `found`, and tells how many places that took.
    fn report(
        &self,
        claim: &Claim,
        tracker: Option<&Tracker>,
        run: &Run,
        found: &mut [abi::page_region],
    ) -> usize {
        let most = page_number(run.span.len()).min(self.budget);
        if run.has(Pages::ARMED) && !run.has(Pages::STAYS_WRITTEN) {
            let Some(tracker) = tracker.filter(|_| run.is_committed()) else { return 0 };
            match tracker.pagemap.scan(run.span, Select::Written(self.reset), most, found) {
                Ok(count) => return count,
                // It may have rearmed pages that it could not report. A whole run needs no memory.
                Err(_) => _ = claim.update(run.span, UNARM, Need::Relief),
            }
        }
        let span = Span::at(run.span.start, most * page_size());
        found[0] =
            abi::page_region { start: span.start as u64, end: span.end as u64, categories: 0 };
        if self.reset {
            // Pages that cannot be armed are reported again next time.
            _ = rearm(claim, tracker, &Run { span, ..*run });
        }
        1
    }
}

pub fn written(
    rest: Span,
    reset: bool,
    budget: usize,
    receive: &mut dyn FnMut(Span),
) -> Result<()> {
    let (mut scan, mut found) = (Scan { rest, reset, budget }, [Pagemap::NO_REGION; 256]);
    if runs::allocation(rest.start).is_some_and(|found| found.has(Traits::WATCHED_BY_KERNEL)) {
        calls::give_way();
    }
    while scan.rest.len() > 0 && scan.budget > 0 {
        let address = scan.rest.start;
        let taken = claims::inside(scan.rest);
        let claim = claims::found(&taken)?.filter(|claim| claim.allocation().has(Traits::WATCHED));
        let why = "the range is not inside one watched allocation";
        let claim = claim.ok_or(Error::invalid(why).with_address(address))?;
        let allocation = claim.allocation();
        let (tracker, epoch) = tracker_of(&allocation)?;
        if allocation.origin != epoch {
            drop(taken);
            enter_epoch(address)?;
            continue;
        }
        let spans = scan.next(claim, tracker.as_ref(), &mut found);
        // The receiver may write to watched memory.
        drop(taken);
        spans.for_each(&mut *receive);
    }
    Ok(())
}

/// Pins the marks of pages that are written and have just been protected. If that fails, a later
/// decommit forgets them, as it does other pages.
#[cold]
pub fn after_protect(claim: &Claim, rest: Span) {
    let pin = |span| _ = claim.update(span, Edit::set(Pages::STAYS_WRITTEN), Need::Growth);
    let allocation = claim.allocation();
    let Ok((tracker, epoch)) = tracker_of(&allocation) else { return };
    if allocation.origin != epoch {
        return pin(rest);
    }
    let mut scan = Scan { rest, reset: false, budget: usize::MAX };
    while scan.rest.len() > 0 {
        scan.next(claim, tracker.as_ref(), &mut [Pagemap::NO_REGION; 16]).for_each(pin);
    }
}
