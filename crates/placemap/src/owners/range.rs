//! Byte ranges within an owner.

use crate::{Error, ErrorKind, Info, Protection, Result, raw};
use std::ops::{Bound, Range, RangeBounds};

/// Turns `bounds` into a range within `0..len`.
#[inline]
pub(crate) fn resolve(bounds: impl RangeBounds<usize>, len: usize) -> Result<Range<usize>> {
    let start = match bounds.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match bounds.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => len,
    };
    if start > end || end > len {
        let (why, value, limit) = if start > end {
            ("the range starts after its end", start, end)
        } else {
            ("the range is out of bounds", end, len)
        };
        return Err(Error::invalid(why).beyond(value as u64, limit as u64));
    }
    Ok(start..end)
}

/// Like [`resolve`], for calls that would harm the neighbouring bytes if they rounded.
#[inline]
pub(crate) fn whole_pages(bounds: impl RangeBounds<usize>, len: usize) -> Result<Range<usize>> {
    let range = resolve(bounds, len)?;
    if (range.start | range.end) & (crate::page_size() - 1) != 0 {
        return Err(Error::invalid("the range must be whole pages").with_value(
            if range.start.is_multiple_of(crate::page_size()) { range.end } else { range.start },
        ));
    }
    Ok(range)
}

/// The `len` bytes at `address` that an owner stands for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    pub address: usize,
    pub len: usize,
}

impl Extent {
    pub fn as_ptr(self) -> *mut u8 {
        std::ptr::with_exposed_provenance_mut(self.address)
    }

    /// Calls `act` with the address and length of `bounds`, unless they are empty.
    #[inline]
    pub fn with<T>(
        self,
        bounds: impl RangeBounds<usize>,
        act: impl FnOnce(usize, usize) -> Result<T>,
    ) -> Result<()> {
        match resolve(bounds, self.len)? {
            range if range.is_empty() => Ok(()),
            range => act(self.address + range.start, range.len()).map(drop),
        }
    }

    /// The address of the byte at `offset`.
    #[inline]
    pub fn at(self, offset: usize) -> Result<usize> {
        resolve(offset..=offset, self.len).map(|_| self.address + offset)
    }

    /// Runs a fault-safe copy of `len` bytes at `offset`, and counts its fault from our start.
    #[inline]
    pub fn copy(
        self,
        offset: usize,
        len: usize,
        copy: impl FnOnce(usize) -> Result<()>,
    ) -> Result<()> {
        resolve(offset..offset.saturating_add(len), self.len)?;
        copy(self.address + offset).map_err(|error| {
            error.offset().map_or(error, |at| error.with_offset(at + offset as u64))
        })
    }

    /// Frees the allocations in the extent, and their RAM even at a limit.
    ///
    /// # Safety
    /// The caller owns them, and nothing uses them.
    #[allow(unsafe_code, reason = "the end of an owner")]
    #[inline]
    pub unsafe fn dispose(self) {
        // SAFETY: an owner's allocations leave no gap, and the caller is done with them.
        unsafe { raw::dispose(self.address, self.len) }
    }

    /// Describes the runs that `range` touches, as the kernel is sure to treat them.
    #[inline]
    pub fn runs(self, range: Range<usize>) -> impl Iterator<Item = Result<Info>> {
        let (mut at, end) = (self.address + range.start, self.address + range.end);
        std::iter::from_fn(move || {
            let info = (at < end).then(|| raw::lendable(at))?;
            at = info.map_or(end, |info| info.address + info.len);
            Some(info)
        })
    }

    /// Checks that every page of `bounds` is committed, with a protection that `allows` accepts.
    #[inline]
    pub fn check(
        self,
        bounds: impl RangeBounds<usize>,
        allows: fn(Protection) -> bool,
    ) -> Result<Range<usize>> {
        let range = resolve(bounds, self.len)?;
        for info in self.runs(range.clone()) {
            let info = info?;
            if !info.protection.is_some_and(|now| allows(now.base()) && !now.is_guard()) {
                let offset = info.address.saturating_sub(self.address).max(range.start);
                return Err(Error::from(ErrorKind::NoAccess).with_offset(offset as u64));
            }
        }
        Ok(range)
    }
}
