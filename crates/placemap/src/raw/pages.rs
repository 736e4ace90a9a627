//! Calls on the pages of this process.

use super::{covering, query};
use crate::model::{Error, ErrorKind, Kind, PageInfo, Protection, Result, Span};
use crate::sys;
use std::ops::Range;

fn whole_pages(address: usize, len: usize) -> Result<Span> {
    let span = covering(address, len)?;
    if span != Span::at(address, len) {
        return Err(Error::invalid("the address and length must be multiples of a page")
            .with_address(address | len));
    }
    Ok(span)
}

/// The span of whole pages that are all committed as plain read-write.
fn read_write_pages(address: usize, len: usize) -> Result<Span> {
    let span = whole_pages(address, len)?;
    let mut at = span.start;
    while at < span.end {
        let info = query(at)?;
        if info.protection.is_none_or(|now| now.base() != Protection::ReadWrite || now.is_guard()) {
            return Err(
                Error::new(ErrorKind::InvalidAddress, "a page is not read-write").with_address(at)
            );
        }
        at += info.len;
    }
    Ok(span)
}

/// Turns the whole pages of the range into one placeholder. They are placeholders, whole views
/// that replaced one, and private memory that replaced one. Linux does this in one step.
///
/// # Safety
/// The caller owns everything in the range, and nothing borrows it.
pub unsafe fn vacate(address: usize, len: usize) -> Result<()> {
    // SAFETY: the caller owns the range, and nothing borrows it.
    unsafe { sys::vacate(whole_pages(address, len)?) }
}

/// Frees every allocation that the range touches. It frees their RAM even at a limit.
///
/// # Safety
/// The caller owns the allocations, which leave no gap, and nothing uses them.
#[inline]
pub(crate) unsafe fn dispose(address: usize, len: usize) {
    if let Ok(span) = covering(address, len) {
        // SAFETY: the allocations are the caller's, and unused.
        unsafe { sys::dispose(span) }
    }
}

/// Protects the committed pages of any number of allocations, all or none.
///
/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
pub(crate) unsafe fn protect_all(address: usize, len: usize, protection: Protection) -> Result<()> {
    // SAFETY: each borrow keeps its access, as the caller promises.
    unsafe { sys::protect_all(covering(address, len)?, protection) }
}

/// Like [`query`], for pages that are about to be lent.
#[inline]
pub(crate) fn lendable(address: usize) -> Result<crate::Info> {
    sys::lendable(covering(address, 1)?.start)
}

/// Writes the changed pages of a view to its file. A `len` of 0 means the rest of the view.
///
/// Windows does not wait for the disk's cache. Sync the file too, for durability on both systems.
#[doc(alias = "FlushViewOfFile")]
pub fn flush(address: usize, len: usize) -> Result<()> {
    let span = covering(address, len.max(1))?;
    let outline = |at| super::Process::current().outline(at);
    let first = outline(span.start)?;
    let mut end = first.address + first.len;
    while (len == 0 || end < span.end)
        && let Some(next) =
            outline(end).ok().filter(|next| next.allocation_base == first.allocation_base)
    {
        end += next.len;
    }
    if matches!(first.kind, None | Some(Kind::Private)) || end < span.end {
        return Err(Error::new(ErrorKind::InvalidAddress, "the range is not inside one view")
            .with_address(address));
    }
    sys::flush(if len == 0 { Span::new(span.start, end) } else { span })
}

/// Keeps the pages in RAM. Locks do not nest.
#[doc(alias = "VirtualLock")]
pub fn lock(address: usize, len: usize) -> Result<()> {
    sys::lock(covering(address, len)?)
}

/// Unlocks the pages, all of which are locked.
#[doc(alias = "VirtualUnlock")]
pub fn unlock(address: usize, len: usize) -> Result<()> {
    sys::unlock(covering(address, len)?)
}

/// Asks the system to read the pages from their file or from swap, ahead of their use.
#[doc(alias = "PrefetchVirtualMemory")]
pub fn prefetch(address: usize, len: usize) -> Result<()> {
    covering(address, len).map(sys::prefetch)
}

/// Tells where the page that holds `address` is.
#[doc(alias = "QueryWorkingSetEx")]
pub fn page_info(address: usize) -> Result<PageInfo> {
    sys::page_info(covering(address, 1)?.start)
}

/// Frees the RAM of whole read-write pages. They stay committed, with undefined contents.
///
/// # Safety
/// Nothing borrows a page until it has been written.
#[doc(alias = "DiscardVirtualMemory")]
pub unsafe fn discard(address: usize, len: usize) -> Result<()> {
    // SAFETY: nothing borrows the contents, as the caller promises.
    unsafe { sys::discard(read_write_pages(address, len)?) }
}

/// Unlocks and [resets](super::reset) whole read-write pages, and makes them no-access.
///
/// # Safety
/// Nothing borrows the pages until they are [reclaimed](reclaim).
#[doc(alias = "OfferVirtualMemory")]
pub unsafe fn offer(address: usize, len: usize) -> Result<()> {
    let span = read_write_pages(address, len)?;
    sys::check_reset(span)?;
    // SAFETY: the caller gives up the contents and the access.
    unsafe {
        // Data is at risk only once the step that can run out of mappings is done.
        super::protect(address, len, Protection::NoAccess.into())?;
        // Most pages are not locked, and those that stay so simply keep their data.
        sys::unlock(span).unwrap_or(());
        super::reset(address, len).or_else(|error| {
            super::protect(address, len, Protection::ReadWrite.into()).and(Err(error))
        })
    }
}

/// Makes offered pages read-write again. `true` means that their data is intact.
///
/// # Safety
/// The pages were [offered](offer).
#[doc(alias = "ReclaimVirtualMemory")]
pub unsafe fn reclaim(address: usize, len: usize) -> Result<bool> {
    sys::check_reset(whole_pages(address, len)?)?;
    // SAFETY: the pages only gain access, and they were reset.
    unsafe {
        match super::protect(address, len, Protection::ReadWrite.into()) {
            // The view may not write to its section. Its copied pages show as read-write all the same.
            Err(error) if error.kind() == ErrorKind::InvalidParameter => {
                super::protect(address, len, Protection::WriteCopy.into())
            }
            other => other,
        }?;
        super::undo_reset(address, len)
    }
}

/// Gives `receive` the written pages of a watched range, lowest first, and at most `max_pages` of
/// them. With `reset`, exactly those pages become clean, and no concurrent write is lost.
#[doc(alias = "GetWriteWatch", alias = "ResetWriteWatch")]
pub fn written(
    address: usize,
    len: usize,
    reset: bool,
    max_pages: usize,
    mut receive: impl FnMut(Range<usize>),
) -> Result<()> {
    if max_pages == 0 {
        return Err(Error::invalid("there is no room for a result"));
    }
    sys::written(covering(address, len)?, reset, max_pages, &mut |span| {
        receive(span.start..span.end)
    })
}

pub(crate) fn start_flush(address: usize, len: usize) -> Result<()> {
    sys::start_flush(covering(address, len)?)
}
