//! The end of allocations: as free space, or as a placeholder.

use super::{cursor, frames, notes, pledge};
use crate::model::{Protection, Result, Span};
use crate::sys::linux::kernel::machine::page_number;
use crate::sys::linux::kernel::memory;
use crate::sys::linux::ledger::claim::Claim;
use crate::sys::linux::ledger::run::{Allocation, Pages, Run, Shape, Traits};
use crate::sys::linux::section::object::OBJECTS;

/// Each allocation that has a part in `span`, as far as the first gap.
#[inline]
pub fn allocations(claim: &Claim, mut span: Span) -> impl Iterator<Item = Allocation> {
    std::iter::from_fn(move || {
        let allocation = (span.start < span.end).then(|| claim.get(span.start))??.allocation;
        span.start = allocation.span.end;
        Some(allocation)
    })
}

/// Gives up what the allocations in `span` hold besides their range.
///
/// # Safety
/// Each view in the span is whole, and leaves the ledger before the claim ends.
#[inline]
unsafe fn detach(claim: &Claim, span: Span) {
    for allocation in allocations(claim, span) {
        if allocation.has(Traits::RESERVED_VIEW) {
            notes::RESERVED_VIEWS.set(page_number(allocation.span.start), 0);
        }
        // SAFETY: the allocation owns one reference, and this is its last use.
        drop(allocation.attachment.map(|index| unsafe { OBJECTS.reclaim(index) }));
    }
    notes::forget_contents(span);
}

/// Forgets whole allocations that the kernel no longer has.
///
/// # Safety
/// The span is whole allocations.
#[inline]
pub unsafe fn forget(claim: &Claim, span: Span) {
    // SAFETY: the views are whole, and are removed next.
    unsafe { detach(claim, span) };
    claim.remove(span);
    pledge::give_back(0);
}

/// Makes the claimed span free.
///
/// # Safety
/// The claim is whole allocations, which nothing uses.
#[inline(always)]
pub unsafe fn free(claim: Claim) -> Result<(), (Claim, crate::model::Error)> {
    let span = claim.span();
    let is_window = claim.get(span.start).is_some_and(|run| run.allocation.shape == Shape::Window);
    // SAFETY: the range is whole allocations in the ledger, and the caller gives them up.
    let remove = || unsafe { memory::unmap(span).map(|()| forget(&claim, span)) };
    if let Err(error) = if is_window { frames::release_window(span, remove) } else { remove() } {
        return Err((claim, error));
    }
    drop(claim);
    cursor::note_release(span);
    Ok(())
}

/// Records `span`, which is mapped as reserved, as one placeholder. What is left of an allocation
/// at either end becomes an allocation of its own.
///
/// # Safety
/// Each view in the span is whole, and the claim covers the allocations at both ends.
#[inline]
pub unsafe fn leave_placeholder(claim: &Claim, span: Span) {
    let ends =
        [span.start, span.end - 1].map(|at| claim.get(at).map_or(span, |run| run.allocation.span));
    // SAFETY: the views are whole, and are replaced next.
    unsafe { detach(claim, span) };
    let placeholder = Allocation::new(span, Shape::Placeholder, Protection::NoAccess.into());
    if ends[0].start == span.start && ends[1].end == span.end {
        claim.put(placeholder, Pages::RESERVED);
    } else {
        let rest = |span| {
            claim
                .runs(span)
                .map(move |run| Run { allocation: Allocation { span, ..run.allocation }, ..run })
        };
        let (below, above) =
            (rest(Span::new(ends[0].start, span.start)), rest(Span::new(span.end, ends[1].end)));
        claim.write(below.chain([Run::whole(placeholder, Pages::RESERVED)]).chain(above));
    }
    pledge::give_back(0);
}
