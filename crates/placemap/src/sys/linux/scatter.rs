//! More runs of pages than the process may have mappings.
//!
//! Each run is normally one kernel mapping, and `vm.max_map_count` limits those. Once the ledger
//! is crowded, short reserved gaps between read-write pages become guard markers (Linux 6.13)
//! inside one read-write mapping. They fault like reserved pages, but cost page tables.

use super::book::{Ledger, Marks, Pages, Run, Traits};
use super::kernel::{self, READ_WRITE, abi, os_error};
use super::{machine::Probed, pages, proc};
use crate::model::{PageProtection, Protection, Result, Span};

/// A gap this long touches two page tables at most.
const LONGEST_GAP: usize = 2 << 20;

pub(super) fn has_markers() -> bool {
    static SUPPORTED: Probed = Probed::new();
    // SAFETY: the range is empty; the kernel only checks that it knows the advice.
    let probe =
        || unsafe { kernel::advise(Span::new(0, 0), abi::MADV_GUARD_INSTALL) }.is_ok().into();
    SUPPORTED.get(probe) == 1
}

#[inline]
pub(super) fn is_crowded(ledger: &Ledger) -> bool {
    ledger.len() > 4096 && ledger.len() > proc::mapping_limit() / 4 && has_markers()
}

/// Whether `address` is in the same allocation as `run`, and mapped read-write.
fn is_open(ledger: &Ledger, run: &Run, address: usize) -> bool {
    ledger
        .get(address)
        .is_some_and(|other| other.allocation == run.allocation && other.prot() == READ_WRITE)
}

/// Before `span` is committed, joins it to read-write neighbours across short gaps.
/// No caller can tell the difference, so a failure is not an error.
pub(super) fn bridge(ledger: &mut Ledger, span: Span, protection: PageProtection) {
    let Some(run) = ledger.get(span.start) else { return };
    if protection != Protection::ReadWrite.into()
        || run.pages != Pages::RESERVED
        || run.span.end < span.end
    {
        return;
    }
    let below = (Span::new(run.span.start, span.start), run.span.start - 1);
    let above = (Span::new(span.end, run.span.end), run.span.end);
    for (gap, beyond) in [below, above] {
        if !(1..=LONGEST_GAP).contains(&gap.len()) || !is_open(ledger, &run, beyond) {
            continue;
        }
        let marked = Pages { protection: None, marks: Marks::MARKER };
        // SAFETY: the gap is reserved, so it has no contents, and it faults at every moment.
        unsafe {
            if kernel::advise(gap, abi::MADV_GUARD_INSTALL).is_err()
                || pages::transition(ledger, gap, |_| marked).is_err()
            {
                _ = kernel::advise(gap, abi::MADV_GUARD_REMOVE);
            }
        }
    }
}

/// Like [`pages::transition`], for a span with markers in it.
///
/// # Safety
/// As for that.
pub(super) unsafe fn commit_over_markers(
    ledger: &mut Ledger,
    span: Span,
    next: impl Fn(&Run) -> Pages,
) -> Result<()> {
    ledger.prepare()?;
    let Some(first) = ledger.get(span.start) else { return Ok(()) };
    // It is the same for each run of memory that is not watched.
    let prot = next(&first).prot(&first.allocation);
    let is_in_place = ledger.runs(span).all(|run| run.prot() == prot);
    // SAFETY: the caller vouches for the protection. Removing markers leaves other pages alone.
    unsafe {
        (if is_in_place { Ok(()) } else { kernel::protect(span, prot) })
            .and_then(|()| kernel::advise(span, abi::MADV_GUARD_REMOVE).map_err(os_error))
            .inspect_err(|_| pages::roll_back(ledger, span))?;
    }
    ledger.update(span, |run| run.pages = next(run));
    Ok(())
}

/// Decommits `span` with markers, if a new mapping would split a read-write one in three.
///
/// # Safety
/// Nothing relies on the contents of the pages.
pub(super) unsafe fn punch(ledger: &Ledger, span: Span) -> bool {
    let plain = |run: Run| {
        run.prot() == READ_WRITE
            && !run.has(Marks::LOCKED)
            && !run.allocation.traits.intersects(Traits::WATCHED)
            && is_open(ledger, &run, span.start - 1)
            && is_open(ledger, &run, span.end)
    };
    span.len() <= LONGEST_GAP
        && ledger.runs(span).all(plain)
        // SAFETY: the caller gives the contents up.
        && unsafe { kernel::advise(span, abi::MADV_GUARD_INSTALL) }.is_ok()
}
