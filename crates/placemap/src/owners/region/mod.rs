//! Private memory.
#![allow(unsafe_code, reason = "a safe owner over the raw calls")]

mod options;
mod set;

pub use options::RegionOptions;

use crate::owners::range::{self, Extent};
use crate::{
    Advice, Error, ErrorKind, Info, PageInfo, Placeholder, Protection, Rejected, Result, raw,
};
use set::RangeSet;
use std::ops::{Range, RangeBounds};

/// A range of private pages, each of which is reserved or committed. Dropping it frees them.
///
/// Ranges are byte offsets. Calls that keep data act on every page that the range touches; calls
/// that lose data take whole pages only.
///
/// ```
/// use placemap::{Protection, Region};
///
/// let mut region = Region::reserve(1 << 30)?;
/// region.commit(..1 << 16, Protection::ReadWrite)?;
/// region.bytes_mut(..5)?.copy_from_slice(b"hello");
/// region.decommit(..)?;
/// assert!(region.bytes(..5).is_err());
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "VirtualAlloc", alias = "MEM_PRIVATE")]
#[derive(Debug)]
pub struct Region {
    /// Exactly one allocation. Its page states change only through `&mut self`.
    extent: Extent,
    node: Option<u32>,
    large_pages: bool,
    is_watched: bool,
    /// Pages that may turn to zeros at any moment, and so are never lent.
    reset: RangeSet,
    /// The part of `reset` for which an undo has failed.
    lost: RangeSet,
}

impl Region {
    /// Commits `len` bytes of read-write zeros, rounded up to whole pages.
    #[doc(alias = "VirtualAlloc")]
    #[inline]
    pub fn new(len: usize) -> Result<Self> {
        Self::options().commit(len, Protection::ReadWrite)
    }

    /// Reserves `len` bytes, rounded up to whole pages. This takes no RAM.
    #[doc(alias = "MEM_RESERVE")]
    #[inline]
    pub fn reserve(len: usize) -> Result<Self> {
        Self::options().reserve(len)
    }

    /// Starts a region with an address, a node, write watch or large pages.
    #[doc(alias = "VirtualAlloc2", alias = "VirtualAlloc2FromApp")]
    #[inline]
    pub fn options() -> RegionOptions {
        RegionOptions::new()
    }

    /// The first address. It never changes.
    #[doc(alias = "AllocationBase")]
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.extent.as_ptr()
    }

    /// The length in bytes, committed or not.
    #[doc(alias = "RegionSize")]
    #[allow(clippy::len_without_is_empty, reason = "a region is never empty")]
    #[inline]
    pub fn len(&self) -> usize {
        self.extent.len
    }

    /// The NUMA node that the system agreed to prefer. A sandbox may forbid a preference.
    #[doc(alias = "nndPreferred")]
    pub fn node(&self) -> Option<u32> {
        self.node
    }

    /// Whether the system agreed to use large pages. [`page_info`](Self::page_info) tells what
    /// each page got.
    #[doc(alias = "MEM_LARGE_PAGES")]
    pub fn has_large_pages(&self) -> bool {
        self.large_pages
    }

    /// Commits pages. New ones are zeros; the others keep their data and get `protection`.
    #[doc(alias = "MEM_COMMIT")]
    #[inline]
    pub fn commit(&mut self, range: impl RangeBounds<usize>, protection: Protection) -> Result<()> {
        raw::check_code_generation(protection)?;
        // SAFETY: the pages are ours, and `&mut self` excludes any borrow.
        self.extent
            .with(range, |address, len| unsafe { raw::commit(address, len, protection.into()) })
    }

    /// Frees the RAM of whole pages, and makes them reserved again.
    #[doc(alias = "MEM_DECOMMIT")]
    #[inline]
    pub fn decommit(&mut self, range: impl RangeBounds<usize>) -> Result<()> {
        let range = range::whole_pages(range, self.len())?;
        // SAFETY: the pages are ours, and `&mut self` excludes any borrow.
        self.extent.with(range.clone(), |address, len| unsafe { raw::decommit(address, len) })?;
        self.settle(range);
        Ok(())
    }

    /// Changes the protection of committed pages.
    #[doc(alias = "VirtualProtect")]
    #[inline]
    pub fn protect(
        &mut self,
        range: impl RangeBounds<usize>,
        protection: Protection,
    ) -> Result<()> {
        raw::check_code_generation(protection)?;
        // SAFETY: the pages are ours, and `&mut self` excludes any borrow.
        self.extent
            .with(range, |address, len| unsafe { raw::protect(address, len, protection.into()) })
    }

    #[inline]
    fn lend(
        &self,
        range: impl RangeBounds<usize>,
        allows: fn(Protection) -> bool,
    ) -> Result<*mut [u8]> {
        let range = self.extent.check(range, allows)?;
        if let Some(reset) = self.reset.within(range.clone()).next() {
            let why = "the page is reset; undo that, or zero it";
            return Err(Error::new(ErrorKind::NoAccess, why).with_offset(reset.start as u64));
        }
        Ok(std::ptr::slice_from_raw_parts_mut(self.as_ptr().wrapping_add(range.start), range.len()))
    }

    /// Borrows bytes that are committed, readable and not reset.
    #[inline]
    pub fn bytes(&self, range: impl RangeBounds<usize>) -> Result<&[u8]> {
        // SAFETY: the bytes are readable and stable, and only `&mut self` can change that.
        self.lend(range, Protection::is_readable).map(|bytes| unsafe { &*bytes })
    }

    /// Borrows bytes that are committed, writable and not reset.
    #[inline]
    pub fn bytes_mut(&mut self, range: impl RangeBounds<usize>) -> Result<&mut [u8]> {
        // SAFETY: the bytes are writable, stable and private, and `self` is borrowed exclusively.
        self.lend(range, Protection::is_writable).map(|bytes| unsafe { &mut *bytes })
    }

    /// Describes the run of pages from `offset` on.
    #[doc(alias = "VirtualQuery")]
    #[inline]
    pub fn query(&self, offset: usize) -> Result<Info> {
        raw::query(self.extent.at(offset)?)
    }

    /// Tells where the page that holds `offset` is.
    #[doc(alias = "QueryWorkingSetEx")]
    pub fn page_info(&self, offset: usize) -> Result<PageInfo> {
        raw::page_info(self.extent.at(offset)?)
    }

    /// Keeps committed, readable pages in RAM.
    #[doc(alias = "VirtualLock")]
    pub fn lock(&self, range: impl RangeBounds<usize>) -> Result<()> {
        self.extent.with(range, raw::lock)
    }

    /// Unlocks pages, all of which are locked.
    #[doc(alias = "VirtualUnlock")]
    pub fn unlock(&self, range: impl RangeBounds<usize>) -> Result<()> {
        self.extent.with(range, raw::unlock)
    }

    /// Lets the system take the RAM of whole pages if it runs short, as a cache would.
    ///
    /// They cannot be borrowed until [`undo_reset`](Self::undo_reset) succeeds, or they are
    /// [zeroed](Self::zero) or decommitted.
    #[doc(alias = "MEM_RESET", alias = "OfferVirtualMemory")]
    pub fn reset(&mut self, range: impl RangeBounds<usize>) -> Result<()> {
        let range = self.extent.check(range::whole_pages(range, self.len())?, |_| true)?;
        // A second reset would hide what the first one lost.
        for part in self.reset.outside(range) {
            // SAFETY: the pages are ours, and are listed as never to be lent before `&mut self` ends.
            self.extent.with(part.clone(), |address, len| unsafe { raw::reset(address, len) })?;
            self.reset.insert(part);
        }
        Ok(())
    }

    /// Takes back the reset of whole pages. `true` means that every byte is intact and can be
    /// borrowed again. After `false`, [`zero`](Self::zero) or decommit them. The answer may be
    /// `false` for pages that were never written.
    #[doc(alias = "MEM_RESET_UNDO", alias = "ReclaimVirtualMemory")]
    pub fn undo_reset(&mut self, range: impl RangeBounds<usize>) -> Result<bool> {
        let range = range::whole_pages(range, self.len())?;
        if self.lost.within(range.clone()).next().is_some() {
            return Ok(false);
        }
        for part in self.reset.within(range).collect::<Vec<_>>() {
            // SAFETY: the pages are ours, and have not been lent since their reset.
            if !unsafe { raw::undo_reset(self.extent.address + part.start, part.len()) }? {
                self.lost.insert(part);
                return Ok(false);
            }
            self.settle(part);
        }
        Ok(true)
    }

    /// Fills whole, writable pages with zeros. Any reset of them is over.
    #[doc(alias = "ZeroMemory")]
    pub fn zero(&mut self, range: impl RangeBounds<usize>) -> Result<()> {
        let range =
            self.extent.check(range::whole_pages(range, self.len())?, Protection::is_writable)?;
        // SAFETY: the pages are writable and not borrowed. A written page is no longer reset.
        unsafe { self.as_ptr().add(range.start).write_bytes(0, range.len()) };
        self.settle(range);
        Ok(())
    }

    /// Says how pages are about to be used. [`Populate`](Advice::Populate) gives writable pages their
    /// RAM, unless a write watch would count that. Pages that are reset stay as they are.
    pub fn advise(&self, range: impl RangeBounds<usize>, advice: Advice) -> Result<()> {
        let range = range::resolve(range, self.len())?;
        let (parts, advice) = match advice {
            // Bringing a reset page back could hide that its contents were lost.
            Advice::Populate if self.is_watched => (self.reset.outside(range), advice),
            Advice::Populate | Advice::PopulateForWriting => {
                (self.reset.outside(range), Advice::PopulateForWriting)
            }
            _ => (vec![range], advice),
        };
        parts.into_iter().try_for_each(|part| {
            // SAFETY: the pages are ours, and `&self` excludes any `&mut` to them.
            self.extent.with(part, |address, len| unsafe { raw::advise(address, len, advice) })
        })
    }

    /// Records that the contents of `range` can no longer change by themselves.
    #[inline]
    fn settle(&mut self, range: Range<usize>) {
        self.reset.remove(range.clone());
        self.lost.remove(range);
    }

    /// The pages that were written since they were committed, or last [taken](Self::take_written).
    /// The region must have been made with [`write_watch`](RegionOptions::write_watch).
    ///
    /// No write is missed. Windows may also list a page whose first touch was a read.
    #[doc(alias = "GetWriteWatch")]
    pub fn written(&self, range: impl RangeBounds<usize>) -> Result<Written> {
        self.collect_written(range, false)
    }

    /// Like [`written`](Self::written), and marks those pages clean. A write that races with this
    /// is reported now or next time.
    #[doc(alias = "WRITE_WATCH_FLAG_RESET", alias = "ResetWriteWatch")]
    pub fn take_written(&self, range: impl RangeBounds<usize>) -> Result<Written> {
        self.collect_written(range, true)
    }

    fn collect_written(&self, range: impl RangeBounds<usize>, reset: bool) -> Result<Written> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        let base = self.extent.address;
        let receive = |pages: Range<usize>| match ranges.last_mut() {
            Some(last) if last.end == pages.start - base => last.end = pages.end - base,
            _ => ranges.push(pages.start - base..pages.end - base),
        };
        self.extent
            .with(range, |address, len| raw::written(address, len, reset, usize::MAX, receive))?;
        Ok(Written(ranges.into_iter()))
    }

    /// Turns a region that [replaced](RegionOptions::replace) a placeholder back into it.
    #[doc(alias = "MEM_PRESERVE_PLACEHOLDER")]
    pub fn into_placeholder(mut self) -> Result<Placeholder, Rejected<Self>> {
        // SAFETY: the allocation is ours, and taking `self` excludes any borrow.
        if let Err(error) = unsafe { raw::split(self.extent.address, self.extent.len) } {
            return Err(Rejected::new(error, self));
        }
        (self.reset, self.lost) = (RangeSet::new(), RangeSet::new());
        // SAFETY: the range is now one placeholder, and the region is not dropped.
        Ok(unsafe { Placeholder::from_extent(std::mem::ManuallyDrop::new(self).extent) })
    }
}

impl Drop for Region {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this value owns the allocation, and no borrow outlives it.
        unsafe { self.extent.dispose() };
    }
}

/// The written parts of a [`Region`]: ascending, separate ranges of whole pages, as offsets.
///
/// ```
/// use placemap::{Protection, Region, page_size};
///
/// let mut heap = Region::options().write_watch().commit(1 << 20, Protection::ReadWrite)?;
/// heap.bytes_mut(..)?[7] = 1;
/// assert!(heap.take_written(..)?.eq([0..page_size()]));
/// assert_eq!(heap.written(..)?.count(), 0);
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "GetWriteWatch")]
#[derive(Clone, Debug)]
pub struct Written(std::vec::IntoIter<Range<usize>>);

impl Iterator for Written {
    type Item = Range<usize>;

    fn next(&mut self) -> Option<Range<usize>> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Written {}
