//! Write watch.
//!
//! A watched, committed page is clean only while it is armed. With `userfaultfd` (Linux 6.7) the
//! kernel disarms a page as it is written, and `PAGEMAP_SCAN` reports and rearms in one atomic
//! step. Otherwise an armed page is read-only, and the fault handler disarms it. Whatever goes
//! wrong leaves pages unarmed, so a write is never missed.
//!
//! The kernel's marks last only as long as the descriptor that set them. An allocation's `offset`
//! says which that was, and after a `fork` or a `closefrom` all its pages count as written.

use super::claims;
use super::state::{self, CatchFaults};
use super::transition::transition;
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::machine::{page_number, page_size};
use crate::sys::linux::kernel::pagemap::{Pagemap, Select};
use crate::sys::linux::kernel::{spare, syscall::abi, userfault::Tracker};
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Allocation, Marks, Run, Traits};
use crate::sys::linux::ledger::runs;

/// Chooses the way in which a new allocation is watched.
pub fn choose(allocation: &mut Allocation, catch_faults: CatchFaults) -> Result<()> {
    match Tracker::open()? {
        Some(tracker) => {
            (allocation.traits, allocation.offset) =
                (allocation.traits | Traits::WATCHED_BY_KERNEL, tracker.epoch)
        }
        None => catch_faults().map(|()| allocation.traits |= Traits::WATCHED_BY_FAULTS)?,
    }
    Ok(())
}

fn require_tracker() -> Result<Tracker> {
    let why = "userfaultfd or the page map has become unavailable since the memory was allocated";
    Tracker::open()?.ok_or(Error::new(ErrorKind::Unsupported, why))
}

/// Does the kernel's part of arming pages that have never been touched.
pub fn arm_fresh(allocation: &Allocation, span: Span) -> Result<()> {
    if !allocation.has(Traits::WATCHED_BY_KERNEL) {
        return Ok(());
    }
    state::defer_locking(span);
    require_tracker()?.arm(span)
}

/// The tracker of the claimed allocation at `address`, if it has one. The marks are then true.
fn tracker_of(claim: &Claim, address: usize) -> Result<Option<Tracker>> {
    let Some(Run { allocation, .. }) =
        claim.get(address).filter(|run| run.allocation.has(Traits::WATCHED_BY_KERNEL))
    else {
        return Ok(None);
    };
    let tracker = Tracker::open()?;
    let epoch = tracker.as_ref().map_or(0, |tracker| tracker.epoch);
    if allocation.offset != epoch {
        claim.update(allocation.span, |run| {
            (run.allocation.offset, run.pages) = (epoch, run.pages.without(Marks::ARMED))
        });
    }
    Ok(tracker)
}

/// Arms the reserved pages of the claimed `span`. The caller marks them as it commits them.
pub fn prepare_commit(claim: &Claim, span: Span) -> Result<()> {
    tracker_of(claim, span.start)?;
    claim
        .runs(span)
        .filter(|run| !run.is_committed())
        .try_for_each(|run| arm_fresh(&run.allocation, run.span))
}

/// # Safety
/// The span is claimed, and has no gap.
unsafe fn unmark(claim: &Claim, span: Span) -> Result<()> {
    // SAFETY: the pages only gain access.
    unsafe { transition(claim, span, |run| run.pages.without(Marks::ARMED)) }
}

/// The armed pages around `page` that the kernel may have in one mapping with it.
fn armed_around(page: Span) -> Span {
    let prot = runs::get(page.start).map(|run| run.prot());
    let alike = |at| runs::get(at).filter(|run| run.traps_writes() && Some(run.prot()) == prot);
    let mut span = page;
    while let Some(run) = alike(span.start - 1).or_else(|| alike(span.end)) {
        span = span.hull(run.span);
    }
    span
}

/// Marks the claimed, armed `page` as written. At the mapping limit it marks its armed neighbours
/// too, of any allocation, which needs no new mapping.
pub fn disarm(claim: Claim, page: Span) -> Result<()> {
    // SAFETY: the page is claimed.
    if unsafe { unmark(&claim, page) }.is_ok() {
        return Ok(());
    }
    drop(claim);
    loop {
        let span = armed_around(page);
        let claim = Claim::new(span, Signals::Blocked)?;
        if !claim.get(page.start).is_some_and(|run| run.traps_writes()) {
            return Ok(());
        }
        if armed_around(page) == span {
            // SAFETY: the span is claimed, and is made of adjacent runs.
            return spare::retry(|| unsafe { unmark(&claim, span) });
        }
    }
}

/// Marks the watched pages of the claimed `span` as written, as the library changes them itself.
pub fn mark_written(claim: &Claim, span: Span) -> Result<()> {
    // SAFETY: each run lies in the claim.
    claim
        .runs(span)
        .filter(|run| run.has(Marks::ARMED))
        .try_for_each(|run| unsafe { unmark(claim, run.span) })
}

fn rearm(claim: &Claim, tracker: Option<&Tracker>, run: &Run, span: Span) -> Result<()> {
    let mut pages = run.pages.without(Marks::STAYS_WRITTEN);
    if run.is_committed() {
        runs::prepare()?;
        if run.allocation.has(Traits::WATCHED_BY_KERNEL) {
            tracker.ok_or(ErrorKind::Unsupported)?.arm(span)?;
        }
        pages.marks |= Marks::ARMED;
    }
    // SAFETY: the span lies in one claimed run, and the handler lets a write to an armed page go on.
    unsafe { transition(claim, span, |_| pages) }
}

/// A walk over the written pages of a range.
struct Scan {
    rest: Span,
    reset: bool,
    /// How many more pages may be reported.
    budget: usize,
}

impl Scan {
    /// Fills `found`, and gives the part that it has used.
    fn next<'a>(
        &mut self,
        claim: &Claim,
        found: &'a mut [abi::page_region],
    ) -> Result<impl Iterator<Item = Span> + use<'a>> {
        let (tracker, mut count) = (tracker_of(claim, self.rest.start)?, 0);
        while count < found.len()
            && self.budget > 0
            && let Some(run) = claim.take_run(&mut self.rest)
        {
            let is_clean =
                !run.has(Marks::STAYS_WRITTEN) && (run.has(Marks::ARMED) || !run.is_committed());
            if is_clean && !(tracker.is_some() && run.is_committed()) {
                continue;
            }
            let most = page_number(run.span.len()).min(self.budget);
            let scan = |tracker: &Tracker| {
                tracker.pagemap.scan(
                    run.span,
                    Select::Written(self.reset),
                    most,
                    &mut found[count..],
                )
            };
            let scanned = tracker.as_ref().filter(|_| is_clean).map(scan);
            if let Some(Err(_)) = scanned {
                // It may have rearmed pages that it could not report.
                claim.update(run.span, |run| run.pages.marks -= Marks::ARMED);
            }
            let new = scanned.and_then(Result::ok).unwrap_or_else(|| {
                let span = Span::at(run.span.start, most * page_size());
                found[count] = abi::page_region {
                    start: span.start as u64,
                    end: span.end as u64,
                    categories: 0,
                };
                if self.reset {
                    // Pages that cannot be armed are reported again next time.
                    rearm(claim, tracker.as_ref(), &run, span).unwrap_or(());
                }
                1
            });
            let bytes: u64 =
                found[count..count + new].iter().map(|region| region.end - region.start).sum();
            self.budget -= page_number(bytes as usize);
            count += new;
            if count == found.len() {
                self.rest.start = found[count - 1].end as usize;
            }
        }
        Ok(found[..count]
            .iter()
            .map(|region| Span::new(region.start as usize, region.end as usize)))
    }
}

pub fn written(
    rest: Span,
    reset: bool,
    budget: usize,
    receive: &mut dyn FnMut(Span),
) -> Result<()> {
    let (mut scan, mut found) = (Scan { rest, reset, budget }, [Pagemap::NO_REGION; 256]);
    while scan.rest.len() > 0 && scan.budget > 0 {
        let claim = claims::range(scan.rest)?;
        if !claim.allocation(scan.rest).is_ok_and(|allocation| allocation.has(Traits::WATCHED)) {
            return Err(Error::invalid("the range is not inside one watched allocation")
                .with_address(scan.rest.start));
        }
        let spans = scan.next(&claim, &mut found)?;
        // The receiver may write to watched memory.
        drop(claim);
        spans.for_each(&mut *receive);
    }
    Ok(())
}

/// Pins the marks of pages that are written and have just been protected. If that fails, a later
/// decommit forgets them, as it does other pages.
#[cold]
pub fn after_protect(claim: &Claim, rest: Span) {
    let (mut scan, mut found) =
        (Scan { rest, reset: false, budget: usize::MAX }, [Pagemap::NO_REGION; 16]);
    while scan.rest.len() > 0
        && let Ok(spans) = scan.next(claim, &mut found)
    {
        for span in spans.filter(|_| runs::prepare().is_ok()) {
            claim.update(span, |run| run.pages.marks |= Marks::STAYS_WRITTEN);
        }
    }
}
