//! The birth and end of private allocations.

use super::place::{self, Wanted};
use super::state::{self, CatchFaults};
use super::{claims, departure, transition, watch};
use crate::model::{
    AllocationKind, AllocationRequest, Error, ErrorKind, LargePages, Mapping, Result, Span,
};
use crate::sys::linux::kernel::machine::{self, Probed};
use crate::sys::linux::kernel::memory::{self, Contents, READ_WRITE, Scratch};
use crate::sys::linux::kernel::{large, numa, probe};
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::{charge, claim::Claim, cover, page::Pages};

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
    if (request.fast_decommit || is_always_fast())
        && shape == Shape::Private
        && !request.write_watch
    {
        allocation.traits |= Traits::FAST_DECOMMIT;
        // The trial takes a mapping, which a decommit may not have.
        probe::has_markers();
    }
    if request.write_watch {
        watch::choose(&mut allocation, catch_faults)?;
    }
    let mut pages = state::reserved(&allocation);
    if kind == AllocationKind::Committed {
        pages = state::protected(protection).on_pages(pages) | Pages::CHARGED;
    }
    let mut large = None;
    if request.large_pages == LargePages::Require {
        // The limit is tried first, since the pages are filled at once.
        large = match charge::check(len).and_then(|()| make_large(len, placement.node)) {
            // A placeholder can be filled where it is.
            Err(error) if placement.replace && error.kind() == ErrorKind::OutOfAddressSpace => None,
            made => Some(made?),
        };
    }
    let contents =
        if large.is_some() { Contents::RESERVED } else { Contents::private(pages.prot()) };
    let finish = &mut |new: &mut Allocation| {
        if let Some((scratch, node)) = large.take() {
            // SAFETY: both ranges were made just now, and nobody has been told of either.
            unsafe {
                memory::protect(scratch.span(), pages.prot())?;
                scratch.move_over(new.span)?;
            }
            (new.traits, new.node) = (new.traits | Traits::LARGE, node);
        } else if request.large_pages == LargePages::Require {
            // SAFETY: the range was a placeholder until now, and nobody has been told otherwise.
            unsafe { memory::protect(new.span, READ_WRITE) }?;
            new.node = large::make_transparent(new.span, placement.node)?;
            new.traits |= Traits::LARGE;
            // SAFETY: as above.
            unsafe { memory::protect(new.span, pages.prot()) }?;
        } else if shape == Shape::Private {
            new.node = numa::prefer(new.span, placement.node);
            if request.large_pages == LargePages::Prefer && large::prefer(new.span) {
                new.traits |= Traits::PREFERS_LARGE;
            }
        }
        if request.write_watch && kind == AllocationKind::Committed {
            transition::advise(new, new.span, pages)?;
            if pages.contains(Pages::ARMED_IN_KERNEL) {
                state::arm_fresh(new.span)?;
            }
        }
        Ok(())
    };
    let mut wanted = Wanted { allocation, pages, contents, object: None };
    // SAFETY: the caller owns any placeholder.
    unsafe { place::place(&mut wanted, placement, finish) }?;
    Ok(state::mapping_of(&wanted.allocation, len))
}

/// Under a limit on data they are closed, so that they count only once they are in place.
#[cold]
fn make_large(len: usize, node: Option<u32>) -> Result<(Scratch, Option<u16>)> {
    let limited = cover::hold_off_others();
    let (scratch, node) = cover::with_addresses(|| large::make(len, node))?;
    if limited.is_some() {
        // SAFETY: the range was made just now, and nobody has been told of it.
        unsafe { memory::protect(scratch.span(), Contents::RESERVED.prot) }?;
    }
    Ok((scratch, node))
}

/// Whether `PLACEMAP_FAST_DECOMMIT` chooses a fast decommit for every allocation.
#[inline]
fn is_always_fast() -> bool {
    static ALWAYS: Probed = Probed::new();
    ALWAYS.get(|| (machine::environment(c"PLACEMAP_FAST_DECOMMIT") == Some(c"1")).into()) == 1
}

/// The calls that `VirtualFree` stands for take no view.
#[inline]
pub fn refuse_view(allocation: &Allocation, address: usize) -> Result<()> {
    if allocation.is_view() {
        return Err(Error::invalid("a view is unmapped, never freed").with_address(address));
    }
    Ok(())
}

/// Checks that `address` is the first page of the claimed allocation, which is no view.
#[inline(always)]
pub fn check_start(claim: &Claim, address: usize) -> Result<()> {
    refuse_view(&claim.allocation(), address)?;
    if claim.span().start != address {
        let why = "the address is not the start of its allocation";
        return Err(Error::new(ErrorKind::InvalidAddress, why).with_address(address));
    }
    Ok(())
}

/// # Safety
/// The caller owns the allocation, and nothing uses it.
pub unsafe fn release(address: usize) -> Result<()> {
    let claim = claims::whole(address)?;
    check_start(&claim, address)?;
    // SAFETY: the claim is the whole allocation, which the caller gives up.
    unsafe { departure::free(claim) }
}

/// Frees the pages up to `end`, or else the allocation that begins at `start`. It counts the bytes.
///
/// # Safety
/// The caller owns the allocation, and nothing uses the pages.
pub unsafe fn release_part(start: usize, end: Option<usize>) -> Result<usize> {
    let claim = claims::whole(start)?;
    let allocation = claim.allocation();
    if end.is_none() {
        check_start(&claim, start)?;
    }
    refuse_view(&allocation, start)?;
    let span = Span::new(start, end.unwrap_or(allocation.span.end));
    if span == allocation.span {
        // SAFETY: the claim is the whole allocation, which the caller gives up.
        return unsafe { departure::free(claim) }.map(|()| span.len());
    }
    if span.end > allocation.span.end {
        return Err(Error::invalid("the range runs past its allocation").with_address(span.end));
    }
    if allocation.shape == Shape::Window {
        return Err(Error::invalid("a window is freed only as a whole").with_address(start));
    }
    if allocation.has(Traits::LARGE) {
        large::check_whole_pages(span)?;
    }
    // SAFETY: the claim is one allocation, neither a view nor a window. The caller gives the span up.
    unsafe { departure::free_part(claim, span) }.map(|()| span.len())
}

/// Frees every allocation that `span` touches. At the mapping limit it frees their RAM at once,
/// and their addresses when it can.
///
/// # Safety
/// The caller owns the allocations, which leave no gap, and nothing uses them.
pub unsafe fn dispose(span: Span) {
    // Only a handler that drops an owner in the midst of its own call is refused.
    if let Ok(claim) = claims::across(span) {
        // SAFETY: the claim is whole allocations, which the caller gives up.
        unsafe { departure::give_up(claim) };
    }
}
