//! The end of allocations: as free space, or as a placeholder.

use super::{cursor, frames, notes};
use crate::model::{GRANULARITY, Protection, Result, Span, align_down, align_up};
use crate::sys::linux::kernel::machine::page_number;
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::spare;
use crate::sys::linux::ledger::allocation::{Allocation, Record, Shape};
use crate::sys::linux::ledger::change::{Change, Need};
use crate::sys::linux::ledger::claim::Claim;
use crate::sys::linux::ledger::page::{Edit, Pages};
use crate::sys::linux::ledger::room;
use crate::sys::linux::section::object::OBJECTS;

/// Gives up what an allocation holds besides its range.
#[inline(always)]
pub fn retire(record: &Record) {
    if let Some(attachment) = record.detach() {
        let first_page = || page_number(record.span().start);
        notes::RESERVED_VIEWS.clear(|| first_page()..first_page() + 1);
        // SAFETY: the allocation owned one reference, which `detach` gives only once.
        drop(unsafe { OBJECTS.reclaim(attachment) });
    }
}

/// Publishes a change that has taken the contents of `span`.
#[inline(always)]
fn conclude(change: Change, span: Span) {
    notes::forget_contents(span);
    change.publish_and_retire(retire);
}

/// # Safety
/// The claim is whole allocations, which nothing uses.
unsafe fn unmap(claim: &Claim) -> Result<()> {
    let span = claim.span();
    let frames = match claim.allocation().shape {
        Shape::Window => Some(frames::LOCK.take()?),
        _ => None,
    };
    let change = claim.begin(span, Edit::VACATE, Need::Relief)?;
    // SAFETY: the range is whole allocations in the ledger, and the caller gives them up.
    unsafe { memory::unmap(span) }?;
    if let Some(lock) = &frames {
        frames::evict_all(lock, span);
    }
    conclude(change, span);
    room::note_departure(span);
    Ok(())
}

/// Makes the claimed span free.
///
/// # Safety
/// The claim is whole allocations, which nothing uses.
#[inline(always)]
pub unsafe fn free(claim: Claim) -> Result<()> {
    let span = claim.span();
    // SAFETY: the conditions are the same.
    unsafe { unmap(&claim) }?;
    drop(claim);
    cursor::note_release(span);
    Ok(())
}

/// Makes `span` free. What is left at either end becomes an allocation of its own.
///
/// # Safety
/// The claim is one allocation, neither a view nor a window. Nothing uses `span`, a part of it.
pub unsafe fn free_part(claim: Claim, span: Span) -> Result<()> {
    let whole = claim.span();
    let (has_below, has_above) = (whole.start < span.start, span.end < whole.end);
    // One more allocation must not take the records that are kept for decommits.
    let need = if has_below && has_above { Need::Growth } else { Need::Relief };
    let change = claim.begin_hole(span, need)?;
    // SAFETY: the range is in the ledger, and the caller gives it up.
    unsafe { memory::unmap(span) }?;
    conclude(change, span);
    room::note_departure(span);
    drop(claim);
    // The cursor takes whole blocks, so it is not told of one that a remainder lies in.
    let start = if has_below { align_up(span.start, GRANULARITY) } else { span.start };
    let end = if has_above { align_down(span.end, GRANULARITY) } else { span.end };
    if start < end {
        cursor::note_release(Span::new(start, end));
    }
    Ok(())
}

/// Like [`free`]. If the kernel refuses, it frees the RAM now, and the addresses later.
///
/// # Safety
/// The claim is whole allocations, which nothing uses.
pub unsafe fn give_up(claim: Claim) {
    let span = claim.span();
    // A section's RAM goes only with its last mapping, so a view is worth the reserve.
    let has_view = || claim.owners(span).any(|(_, record)| record.read().is_view());
    // SAFETY: the conditions are the same.
    unsafe {
        if unmap(&claim).is_err() && !(has_view() && spare::retry(|| unmap(&claim)).is_ok()) {
            return abandon(&claim);
        }
    }
    drop(claim);
    cursor::note_release(span);
}

/// Frees the RAM of allocations that the kernel will not unmap yet, and lists them for later.
///
/// # Safety
/// The claim is whole allocations, which nothing uses.
#[cold]
pub unsafe fn abandon(claim: &Claim) {
    let span = claim.span();
    // An edit of whole allocations needs no memory.
    let edit = Edit::clear(Pages::all() - Pages::COPYING).and_set(Pages::ABANDONED);
    _ = claim.update(span, edit, Need::Relief);
    // SAFETY: the contents are given up. This needs no mapping, and if the kernel refuses even so,
    // the RAM goes with the range.
    _ = unsafe { memory::drop_pages(span) };
    // The lock fails only inside a call on frames, and signals are blocked there.
    if claim.allocation().shape == Shape::Window
        && let Ok(lock) = frames::LOCK.take()
    {
        frames::evict_all(&lock, span);
    }
    notes::add_unfinished(span);
}

pub fn placeholder(span: Span) -> Allocation {
    Allocation::new(span, Shape::Placeholder, Protection::NoAccess.into())
}

/// Empties `span`, and makes it one placeholder. What is left of an allocation at either end
/// becomes an allocation of its own.
///
/// # Safety
/// The span has no gap, each view in it is whole, and nothing relies on its contents. The claim is
/// all of each allocation that it touches.
pub unsafe fn leave_placeholder(claim: &Claim, span: Span) -> Result<()> {
    let change = claim.begin_allocation(&placeholder(span), Pages::empty(), Need::Relief)?;
    // SAFETY: the range is in the ledger, and the caller gives its contents up.
    unsafe { Contents::RESERVED.map_over(span) }?;
    conclude(change, span);
    Ok(())
}
