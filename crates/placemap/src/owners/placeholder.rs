//! Address space that is held for later mappings.
#![allow(unsafe_code, reason = "a safe owner over the raw calls")]

use crate::owners::options::placement_methods;
use crate::owners::range::Extent;
use crate::raw::{self, AllocationKind, AllocationRequest, Placement};
use crate::{Error, Protection, Rejected, Result};

/// A range of addresses that nothing else can take. It can be split, joined, and replaced by a
/// [`Region`](crate::Region) or a [`View`](crate::View), and is never free in between.
///
/// ```
/// use placemap::{Placeholder, Section};
///
/// let section = Section::new(1 << 16)?;
/// let (low, high) = Placeholder::reserve(2 << 16)?.split_at(1 << 16)?;
/// let views = (section.view().replace(low)?, section.view().replace(high)?);
/// assert_eq!(views.0.as_ptr().wrapping_add(1 << 16), views.1.as_ptr());
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "MEM_RESERVE_PLACEHOLDER")]
#[derive(Debug)]
pub struct Placeholder(
    /// Exactly one placeholder, which this value owns.
    Extent,
);

/// Where a new [`Placeholder`] goes.
///
/// ```
/// let low = placemap::Placeholder::options().within(0..1 << 31).reserve(1 << 16)?;
/// assert!(low.as_ptr().addr() < 1 << 31);
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "MEM_EXTENDED_PARAMETER")]
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct PlaceholderOptions {
    placement: Placement,
}

impl PlaceholderOptions {
    placement_methods!();

    /// Reserves `len` bytes, rounded up to whole pages.
    #[doc(alias = "VirtualAlloc2")]
    pub fn reserve(self, len: usize) -> Result<Placeholder> {
        let mut request =
            AllocationRequest::new(AllocationKind::Placeholder, len, Protection::NoAccess);
        request.placement = self.placement;
        // SAFETY: the options cannot ask for a replacement.
        let mapping = unsafe { raw::allocate(&request) }?;
        Ok(Placeholder(Extent { address: mapping.address, len: mapping.len }))
    }
}

impl Placeholder {
    /// Reserves `len` bytes anywhere, rounded up to whole pages.
    #[doc(alias = "VirtualAlloc2")]
    pub fn reserve(len: usize) -> Result<Self> {
        Self::options().reserve(len)
    }

    /// Starts a placeholder with requirements on its address.
    #[doc(alias = "ExtendedParameters")]
    pub fn options() -> PlaceholderOptions {
        PlaceholderOptions { placement: Placement::default() }
    }

    /// The first address. Every access faults.
    #[doc(alias = "BaseAddress")]
    pub fn as_ptr(&self) -> *mut u8 {
        self.0.as_ptr()
    }

    /// The length in bytes.
    #[doc(alias = "RegionSize")]
    #[allow(clippy::len_without_is_empty, reason = "a placeholder is never empty")]
    pub fn len(&self) -> usize {
        self.0.len
    }

    /// Cuts it in two at `offset`, a page boundary inside it.
    #[doc(alias = "MEM_PRESERVE_PLACEHOLDER")]
    #[inline]
    pub fn split_at(self, offset: usize) -> Result<(Self, Self), Rejected<Self>> {
        self.consume(|Extent { address, len }| {
            if offset & (crate::page_size() - 1) != 0 || offset >= len {
                return Err(Error::invalid("the offset is not a page boundary inside it")
                    .with_value(offset));
            }
            // SAFETY: the range is part of the placeholder that `self` owns.
            unsafe { raw::split(address, offset) }?;
            Ok((
                Self(Extent { address, len: offset }),
                Self(Extent { address: address + offset, len: len - offset }),
            ))
        })
    }

    /// Joins it with the placeholder that starts where it ends.
    #[doc(alias = "MEM_COALESCE_PLACEHOLDERS")]
    #[inline]
    pub fn coalesce(mut self, next: Self) -> Result<Self, Rejected<(Self, Self)>> {
        let Extent { address, len } = self.0;
        let joined = if address + len == next.0.address {
            // SAFETY: the range is exactly the two placeholders that are owned here.
            unsafe { raw::coalesce(address, len + next.0.len) }
        } else {
            Err(Error::new(crate::ErrorKind::InvalidAddress, "the placeholders are not adjacent"))
        };
        if let Err(error) = joined {
            return Err(Rejected::new(error, (self, next)));
        }
        self.0.len += next.0.len;
        std::mem::forget(next);
        Ok(self)
    }

    /// # Safety
    /// The extent is exactly one placeholder, which has no other owner.
    pub(crate) unsafe fn from_extent(extent: Extent) -> Self {
        Self(extent)
    }

    /// Hands the range to what `replace` makes, or gives the placeholder back.
    #[inline]
    pub(crate) fn consume<T>(
        self,
        replace: impl FnOnce(Extent) -> Result<T>,
    ) -> Result<T, Rejected<Self>> {
        match replace(self.0) {
            Ok(replacement) => {
                std::mem::forget(self);
                Ok(replacement)
            }
            Err(error) => Err(Rejected::new(error, self)),
        }
    }
}

impl Drop for Placeholder {
    fn drop(&mut self) {
        // SAFETY: this value owns the placeholder.
        unsafe { self.0.dispose() };
    }
}
