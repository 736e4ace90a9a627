//! Decommit.

use super::{claims, notes, pledge, private, scatter, state, transition, witness};
use crate::model::{Error, Result, Span};
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::probe;
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::page::{Edit, Pages};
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
        if !(span != allocation.span && scatter::is_crowded() && scatter::punch(claim, edit)) {
            let change = claim.begin(span, edit, Need::Relief)?;
            if let Err(error) = empty(claim, &allocation) {
                drop(change);
                transition::restore(claim, span);
                return Err(error);
            }
            change.publish();
        }
    }
    notes::forget_contents(span);
    pledge::trim();
    Ok(())
}

/// Makes the claimed pages fault, and frees their RAM.
///
/// # Safety
/// The claim lies in `allocation`, and nothing relies on its contents.
#[inline(always)]
unsafe fn empty(claim: &Claim, allocation: &Allocation) -> Result<()> {
    // SAFETY: the range is ours, and the caller gives its contents up.
    unsafe {
        if allocation.has(Traits::FAST_DECOMMIT) && empty_in_place(claim) {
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
