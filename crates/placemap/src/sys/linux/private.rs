//! The birth and end of private allocations.

use super::book::{Allocation, Marks, Pages, Shape, Traits};
use super::engine::{self, Engine};
use super::kernel::{self, Contents, Hint};
use super::{charge, fault, frames, large, numa, place, watch};
use crate::model::{
    AllocationKind, AllocationRequest, Error, ErrorKind, LargePages, Mapping, Result, Span,
};

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
pub(super) unsafe fn allocate(request: &AllocationRequest) -> Result<Mapping> {
    let AllocationRequest { kind, len, protection, ref placement, .. } = *request;
    let committed = kind == AllocationKind::Committed;
    if protection.is_guard() {
        fault::install()?;
    }
    // Filling large pages is slow, so it is done aside, without the lock.
    let large = match request.large_pages {
        LargePages::Require => Some(large::make(len, placement.node)?),
        _ => None,
    };
    let engine = &mut *engine::write();
    let shape = match kind {
        AllocationKind::Placeholder => Shape::Placeholder,
        AllocationKind::Window => Shape::Window,
        _ => Shape::Private,
    };
    let settled = protection.settled(protection.caching());
    let mut allocation = Allocation::new(Span::new(0, 0), shape, settled);
    let mut pages = Pages::RESERVED;
    allocation.traits.set(Traits::FAST_DECOMMIT, request.fast_decommit && !request.write_watch);
    if request.write_watch {
        allocation.traits |= watch::choose(engine)?;
    }
    if committed {
        charge::check(&engine.ledger, len)?;
        pages = pages.protected(protection, &allocation);
        pages.marks.set(Marks::ARMED, request.write_watch);
    }
    let prot = pages.prot(&allocation);
    let contents = if large.is_some() { Contents::RESERVED } else { Contents::private(prot) };
    // SAFETY: the caller owns any placeholder.
    let placed = unsafe { place::place(engine, len, placement, &contents) }?;
    let span = placed.span;
    allocation.span = span;
    if let Some((scratch, node)) = large {
        // SAFETY: the range was placed just now, and is still empty.
        unsafe { large::move_into(scratch, span, prot) }?;
        allocation.traits |= Traits::LARGE;
        allocation.node = node;
    } else if shape == Shape::Private {
        allocation.node = numa::prefer(span, placement.node);
        if request.large_pages == LargePages::Prefer && large::prefer(span) {
            allocation.traits |= Traits::PREFERS_LARGE;
        }
    }
    if pages.marks.contains(Marks::ARMED) {
        watch::arm(engine, &allocation, span)?;
    }
    placed.record(&mut engine.ledger, allocation, pages);
    Ok(describe(&allocation, len))
}

pub(super) fn describe(allocation: &Allocation, len: usize) -> Mapping {
    Mapping {
        address: allocation.span.start,
        len,
        node: allocation.node.map(u32::from),
        large_pages: allocation.traits.intersects(Traits::LARGE | Traits::PREFERS_LARGE),
    }
}

/// Gives a part of `allocation` that was mapped anew the preferences that it had.
#[inline]
pub(super) fn restore_preferences(allocation: &Allocation, span: Span) {
    numa::prefer(span, allocation.node.map(u32::from));
    if allocation.traits.contains(Traits::PREFERS_LARGE) {
        _ = kernel::hint(span, Hint::HugePage);
    }
}

/// The allocation that holds `address`, for the calls that `VirtualFree` stands for.
#[inline]
pub(super) fn find_to_free(engine: &Engine, address: usize) -> Result<Allocation> {
    let allocation = engine.ledger.allocation(Span::at(address, 0))?;
    if allocation.is_view() {
        return Err(Error::invalid("a view is unmapped, never freed").with_value(address));
    }
    Ok(allocation)
}

/// The allocation whose first page is at `address`.
#[inline]
pub(super) fn find_whole(engine: &Engine, address: usize) -> Result<Allocation> {
    let allocation = find_to_free(engine, address)?;
    if allocation.span.start != address {
        let why = "the address is not the start of its allocation";
        return Err(Error::new(ErrorKind::InvalidAddress, why).with_value(address));
    }
    Ok(allocation)
}

/// # Safety
/// The caller owns the allocation, and nothing uses it.
#[inline]
pub(super) unsafe fn release(address: usize) -> Result<()> {
    let engine = &mut *engine::write();
    let allocation = find_whole(engine, address)?;
    // SAFETY: the caller gives the allocation up.
    unsafe { remove(engine, allocation.span) }?;
    if allocation.shape == Shape::Window {
        frames::forget_window(engine, allocation.span);
    }
    Ok(())
}

/// Makes the span of a whole allocation free.
///
/// # Safety
/// Nothing uses the allocation.
#[inline]
pub(super) unsafe fn remove(engine: &mut Engine, span: Span) -> Result<()> {
    // SAFETY: the range is in the ledger, and the caller gives it up.
    unsafe { kernel::unmap(span) }?;
    engine.ledger.remove(span);
    engine.forget_contents(span);
    engine.cursor.note_release(span);
    Ok(())
}
