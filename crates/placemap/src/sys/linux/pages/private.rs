//! The birth and end of private allocations.

use super::state::{self, CatchFaults};
use super::{claims, departure, place, pledge, repair, transition, watch};
use crate::model::{
    AllocationKind, AllocationRequest, Error, ErrorKind, LargePages, Mapping, Result, Span,
};
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::{large, numa, spare};
use crate::sys::linux::ledger::run::{Allocation, Marks, Pages, Run, Shape, Traits};
use crate::sys::linux::ledger::{charge::Charge, claim::Claim};

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
pub unsafe fn allocate(request: &AllocationRequest, catch_faults: CatchFaults) -> Result<Mapping> {
    let AllocationRequest { kind, len, protection, ref placement, .. } = *request;
    let shape = match kind {
        AllocationKind::Placeholder => Shape::Placeholder,
        AllocationKind::Window => Shape::Window,
        _ => Shape::Private,
    };
    let mut allocation =
        Allocation::new(Span::at(0, len), shape, protection.settled(protection.caching()));
    allocation.traits.set(Traits::FAST_DECOMMIT, request.fast_decommit && !request.write_watch);
    if request.write_watch {
        watch::choose(&mut allocation, catch_faults)?;
    }
    let mut wanted = Run::whole(allocation, Pages::RESERVED);
    if kind == AllocationKind::Committed {
        wanted.pages = wanted.pages.protected(protection, &allocation);
        wanted.pages.marks.set(Marks::ARMED, request.write_watch);
    }
    let large = match request.large_pages {
        // The limit is tried first, since the pages are filled at once.
        LargePages::Require => {
            Some(Charge::of(len).and_then(|_| large::make(len, placement.node))?)
        }
        _ => None,
    };
    let contents =
        if large.is_some() { Contents::RESERVED } else { Contents::private(wanted.prot()) };
    // SAFETY: the caller owns any placeholder.
    let mut placed = unsafe { place::place(&wanted, placement, &contents) }?;
    let (span, allocation) = (placed.run.span, &mut placed.run.allocation);
    if let Some((scratch, node)) = large {
        // SAFETY: both ranges were made just now, and nobody has been told of either.
        unsafe {
            memory::protect(scratch.span(), wanted.prot()).and_then(|()| scratch.move_over(span))
        }?;
        allocation.traits |= Traits::LARGE;
        allocation.node = node;
    } else if shape == Shape::Private {
        allocation.node = numa::prefer(span, placement.node);
        if request.large_pages == LargePages::Prefer && large::prefer(span) {
            allocation.traits |= Traits::PREFERS_LARGE;
        }
    }
    if placed.run.has(Marks::ARMED) {
        transition::advise(&placed.run)?;
        watch::arm_fresh(&placed.run.allocation, span)?;
        pledge::adjust(placed.run.deferred() as isize)?;
    }
    let mapping = state::mapping_of(&placed.run.allocation, len);
    placed.record();
    Ok(mapping)
}

/// The allocation that holds `address`, for the calls that `VirtualFree` stands for.
#[inline]
pub fn find_to_free(claim: &Claim, address: usize) -> Result<Allocation> {
    let allocation = claim.allocation(Span::at(address, 0))?;
    if allocation.is_view() {
        return Err(Error::invalid("a view is unmapped, never freed").with_address(address));
    }
    Ok(allocation)
}

/// Claims the allocation whose first page is at `address`.
#[inline(always)]
pub fn claim_whole(address: usize) -> Result<Claim> {
    let claim = claims::whole(address)?;
    if find_to_free(&claim, address)?.span.start != address {
        let why = "the address is not the start of its allocation";
        return Err(Error::new(ErrorKind::InvalidAddress, why).with_address(address));
    }
    Ok(claim)
}

/// # Safety
/// The caller owns the allocation, and nothing uses it.
#[inline]
pub unsafe fn release(address: usize) -> Result<()> {
    // SAFETY: the claim is the whole allocation, which the caller gives up.
    unsafe { departure::free(claim_whole(address)?) }.map_err(|(_, error)| error)
}

/// Frees every allocation that `span` touches. At the mapping limit it frees their RAM at once,
/// and their addresses when it can.
///
/// # Safety
/// The caller owns the allocations, which leave no gap, and nothing uses them.
#[inline]
pub unsafe fn dispose(span: Span) {
    // Only a handler that drops an owner in the midst of its own call is refused.
    let Ok(claim) = claims::across(span) else { return };
    // SAFETY: the claim is whole allocations, which the caller gives up.
    unsafe {
        if claim.get(span.start).is_some()
            && let Err((claim, _)) = departure::free(claim)
        {
            // A section's RAM goes only with its last mapping, so a view is worth the reserve.
            let has_view =
                departure::allocations(&claim, claim.span()).any(|allocation| allocation.is_view());
            if has_view && spare::retry(|| memory::unmap(claim.span())).is_ok() {
                return departure::forget(&claim, claim.span());
            }
            repair::abandon(claim);
        }
    }
}
