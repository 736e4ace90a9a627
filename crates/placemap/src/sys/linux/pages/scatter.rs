//! More runs of pages than the process may have mappings.
//!
//! Each run is normally one kernel mapping, and `vm.max_map_count` limits those. Once the ledger
//! is crowded, short reserved gaps between read-write pages become guard markers (Linux 6.13)
//! inside one read-write mapping. They fault like reserved pages, but cost page tables.

use super::transition::{transition, transition_with};
use crate::model::{PageProtection, Protection, Result, Span};
use crate::sys::linux::kernel::memory::{self, READ_WRITE};
use crate::sys::linux::kernel::syscall::{abi, os_error};
use crate::sys::linux::kernel::{probe, proc};
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Marks, Pages, Run, Traits};
use crate::sys::linux::ledger::runs;

/// A gap this long touches two page tables at most.
const LONGEST_GAP: usize = 2 << 20;

#[inline]
pub fn is_crowded() -> bool {
    runs::count() > 4096 && runs::count() > proc::mapping_limit() / 4 && probe::has_markers()
}

/// Whether `address` is in the same allocation as `run`, and mapped read-write.
fn is_open(run: &Run, address: usize) -> bool {
    runs::get(address)
        .is_some_and(|other| other.allocation == run.allocation && other.prot() == READ_WRITE)
}

/// Before the claimed `span` is committed, joins it to read-write neighbours across short gaps.
/// No caller can tell the difference, so a failure is not an error.
pub fn bridge(span: Span, protection: PageProtection) {
    let Some(run) = runs::get(span.start) else { return };
    if protection != Protection::ReadWrite.into()
        || run.pages != Pages::RESERVED
        || run.span.end < span.end
    {
        return;
    }
    let below = (Span::new(run.span.start, span.start), run.span.start - 1);
    let above = (Span::new(span.end, run.span.end), run.span.end);
    for (gap, beyond) in [below, above] {
        if !(1..=LONGEST_GAP).contains(&gap.len()) || !is_open(&run, beyond) {
            continue;
        }
        // The gap is not the caller's memory, so no signal may stop this thread while it has it.
        let Ok(claim) = Claim::try_new(gap, Signals::Blocked) else { continue };
        if claim.runs(gap).next() != Some(Run { span: gap, ..run }) {
            continue;
        }
        // SAFETY: the gap is claimed and reserved, so it has no contents. It faults at every moment.
        unsafe {
            let is_marked = memory::advise(gap, abi::MADV_GUARD_INSTALL).is_ok()
                && transition(&claim, gap, |_| Pages { protection: None, marks: Marks::MARKER })
                    .is_ok();
            if !is_marked && memory::advise(gap, abi::MADV_GUARD_REMOVE).is_err() {
                // A later commit must know to remove them.
                claim.update(gap, |run| run.pages.marks |= Marks::STRAY_MARKER);
            }
        }
    }
}

/// Like [`transition`], for a span with markers in it.
///
/// # Safety
/// The span is claimed and in one allocation, and no borrow needs an access that the new states
/// lack.
pub unsafe fn commit_over_markers(
    claim: &Claim,
    span: Span,
    next: impl Fn(&Run) -> Pages,
) -> Result<()> {
    // SAFETY: removing markers leaves other pages alone.
    let unmark = || unsafe { memory::advise(span, abi::MADV_GUARD_REMOVE) }.map_err(os_error);
    if claim
        .runs(span)
        .all(|run| run.prot() == run.with(next(&run)).prot() && !run.has(Marks::STALE))
    {
        runs::prepare().and_then(|()| unmark())?;
        claim.update(span, |run| run.pages = next(run));
        return Ok(());
    }
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    unsafe { transition_with(claim, span, next, unmark) }
}

/// Decommits `span` with markers, if a new mapping would split a read-write one in three.
///
/// # Safety
/// The span is claimed, and nothing relies on the contents of the pages.
pub unsafe fn punch(claim: &Claim, span: Span) -> bool {
    let plain = |run: Run| {
        run.prot() == READ_WRITE
            && !run.has(Marks::LOCKED | Marks::STALE)
            && !run.allocation.has(Traits::WATCHED)
            && is_open(&run, span.start - 1)
            && is_open(&run, span.end)
    };
    span.len() <= LONGEST_GAP
        && claim.runs(span).all(plain)
        // SAFETY: the caller gives the contents up.
        && unsafe { memory::advise(span, abi::MADV_GUARD_INSTALL) }.is_ok()
}
