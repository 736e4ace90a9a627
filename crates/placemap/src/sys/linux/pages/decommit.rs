//! Decommit.

use super::{claims, notes, private, scatter, state, transition, witness};
use crate::model::{Error, Result, Span};
use crate::sys::linux::kernel::machine::page_number;
use crate::sys::linux::kernel::memory::{self, Contents, READ_WRITE};
use crate::sys::linux::kernel::probe;
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{change::Need, claim::Claim};

/// # Safety
/// Nothing relies on the contents of the pages.
pub unsafe fn decommit(span: Span) -> Result<()> {
    let taken = claims::inside(span);
    let Some(claim) = claims::found(&taken)? else {
        let first =
            witness::allocation_at(span.start).ok_or_else(|| claims::outside(span.start))?;
        private::refuse_view(&first, span.start)?;
        return Err(Error::invalid("the range runs past its allocation").with_address(span.end));
    };
    // SAFETY: the caller gives the contents up.
    unsafe { decommit_claimed(claim) }
}

/// Decommits the allocation that starts at `address`.
///
/// # Safety
/// Nothing relies on the contents of the pages.
pub unsafe fn decommit_all(address: usize) -> Result<()> {
    let claim = claims::whole(address)?;
    private::check_start(&claim, address)?;
    // SAFETY: the caller gives the contents up.
    unsafe { decommit_claimed(&claim) }
}

/// # Safety
/// The claim lies in one allocation, and nothing relies on its contents.
unsafe fn decommit_claimed(claim: &Claim) -> Result<()> {
    let span = claim.span();
    let allocation = claim.allocation();
    private::refuse_view(&allocation, span.start)?;
    if allocation.shape == Shape::Placeholder {
        return Ok(());
    }
    if allocation.shape == Shape::Window || allocation.has(Traits::LARGE) {
        return Err(Error::invalid("windows and large pages cannot be decommitted"));
    }
    let edit =
        Edit::clear(Pages::all() - Pages::STAYS_WRITTEN).and_set(state::reserved(&allocation));
    // SAFETY: the range is claimed and in the ledger, and the caller gives its contents up.
    unsafe {
        let wants_markers = allocation.has(Traits::FAST_DECOMMIT)
            && is_quick_to_mark(&allocation, span)
            || span != allocation.span && scatter::is_crowded() && scatter::would_split(claim);
        if !(wants_markers && mark(claim, edit)) {
            let change = claim.begin(span, edit, Need::Relief)?;
            if let Err(error) = empty(claim, &allocation) {
                change.cancel_and(|| transition::restore(claim, span));
                return Err(error);
            }
            change.publish();
        }
    }
    notes::forget_contents(span);
    Ok(())
}

/// Markers split no mapping, but cost time for each page. Beyond this, a new mapping is quicker than
/// both ways of keeping the old one.
fn is_small(span: Span) -> bool {
    page_number(span.len()) <= 48
}

/// Markers keep large pages from coming back.
fn is_quick_to_mark(allocation: &Allocation, span: Span) -> bool {
    is_small(span) && !allocation.has(Traits::PREFERS_LARGE) && probe::has_markers()
}

/// Makes the edit that `decommits` the claim with guard markers, if it is all mapped read-write.
///
/// # Safety
/// The claim has no gap, and nothing relies on its contents.
unsafe fn mark(claim: &Claim, decommits: Edit) -> bool {
    let is_plain = |run: Run| {
        run.pages.prot() == READ_WRITE && !run.has(Pages::LOCKED | Pages::STALE | Pages::ATTENDED)
    };
    let (span, edit) = (claim.span(), decommits.and_set(Pages::MARKER));
    // SAFETY: the span is claimed and has no gap, and the caller gives its contents up.
    claim.runs(span).all(is_plain)
        && unsafe { transition::transition(claim, span, edit, Need::Relief) }.is_ok()
}

/// Makes the claimed pages fault, and frees their RAM.
///
/// # Safety
/// The claim lies in `allocation`, and nothing relies on its contents.
#[inline(always)]
unsafe fn empty(claim: &Claim, allocation: &Allocation) -> Result<()> {
    // SAFETY: the range is ours, and the caller gives its contents up.
    unsafe {
        let keeps_mapping = || is_small(claim.span()) || claim.span() == allocation.span;
        if allocation.has(Traits::FAST_DECOMMIT) && keeps_mapping() && empty_in_place(claim) {
            return Ok(());
        }
        match Contents::RESERVED.map_over(claim.span()) {
            Ok(()) => state::restore_preferences(allocation, claim.span()),
            // Above the mapping limit the kernel refuses every `mmap`, even one that would lower
            // the count.
            Err(_) if empty_in_place(claim) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Empties the claimed pages without a new mapping, if it can. The kernel keeps its charge.
///
/// # Safety
/// Nothing relies on the contents of the pages.
unsafe fn empty_in_place(claim: &Claim) -> bool {
    let span = claim.span();
    !claim.runs(span).any(|run| run.has(Pages::LOCKED | Pages::MARKER | Pages::STALE))
        && probe::can_drop_pages()
        // SAFETY: the caller gives the contents up, and they go only once nothing else can fail.
        && unsafe { memory::protect(span, Contents::RESERVED.prot).is_ok() && memory::drop_pages(span).is_ok() }
}
